"""Runs a command, and turns its warnings and errors into single lines."""

import contextlib
import errno
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence

from mtjax._cli.cache import is_cache_fault, open_cache, trim
from mtjax._cli.messages import say
from mtjax._cli.parser import make_parser

# Where each command is defined. Importing that starts JAX, which `--help` does without.
_MODULES = {
    **dict.fromkeys(("fit", "calibrate", "compare", "demo"), "training"),
    **{name: name for name in ("apply", "detect", "reproduce")},
}


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Importing makes many objects and no garbage, so looking for some only costs time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    options = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    # A program that calls this with arguments keeps its own settings.
    owns_process, cache = argv is None, None
    faults: list[object] = []
    if owns_process:  # JAX would otherwise take three quarters of a GPU's memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    def show(message: object, *_: object, **__: object) -> None:
        if cache and is_cache_fault(message):
            faults.append(message)
        else:
            say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            with _without_collection() if owns_process else contextlib.nullcontext():
                cache = open_cache(is_wanted=not options.no_cache) if owns_process else None
                module = importlib.import_module(f"mtjax._cli.{_MODULES[options.command]}")
            getattr(module, options.command)(options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if getattr(error, "strerror", None) == os.strerror(errno.ENOSPC):  # it names no file
            error = OSError(f"Cannot write to standard output: {error}")
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        say("error", str(error) or type(error).__name__)
        return 1
    finally:
        if cache:
            trim(cache, is_damaged=bool(faults))
        if owns_process:
            gc.freeze()  # spares the interpreter a last collection
    return 0
