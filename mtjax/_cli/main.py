"""Runs a command, and turns its warnings and errors into single lines."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence

from mtjax._cli.parser import make_parser

# The library's messages name Python's keywords; here they are flags.
_FLAGS = {
    r"variable=NAME": "FILE:NAME",
    r"variable=": "FILE:NAME",
    r"columns=": "--columns",
    r"decimal=": "--decimal ",
    r"pass \w+\.T": "pass --channels-as-rows",
    r"\bx([01])\b": r"H\1",
}


def say(kind: str, message: object) -> None:
    """One line on standard error."""
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(rf"(?<![/.]){pattern}(?!\.\w)", flag, text)
    print(f"mtjax: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    options = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")

    def show(message: object, *_: object, **__: object) -> None:
        say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            importlib.import_module(f"mtjax._cli.{options.command}").run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        say("error", str(error) or type(error).__name__)
        return 1
    return 0
