"""Writing a file whole or not at all, or else as it grows."""

import contextlib
import io
import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The real place of an output, whose folder must exist."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it.")
    return target


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    """The number of the open file that a path such as /dev/stdout stands for."""
    place = Path(path).absolute()
    for _ in range(8):
        place = place.parent.resolve() / place.name
        if found := re.fullmatch(
            rf"(?:/dev|/proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", str(place)
        ):
            return int(found[1])
        if not place.is_symlink():
            break
        place = place.parent / place.readlink()
    return None


@contextlib.contextmanager
def _removed_at_the_end(draft: Path) -> Iterator[None]:
    """Also when the process is told to stop, which by default runs no `finally`."""

    def stop(number: int, _: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [k for k in numbers if is_main and signal.getsignal(k) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "wb") -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only if the block ends without an error."""
    with _naming(path), _opened(path, mode, in_place=False) as file:
        yield file


@contextlib.contextmanager
def growing_write(path: str | os.PathLike[str], mode: str) -> Iterator[IO[Any]]:
    """A file that is written in place, so that others can follow it and nothing takes it away."""
    with _naming(path), _opened(path, mode, in_place=True) as file:
        yield file


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name into an error of writing it."""
    try:
        yield
    except OSError as error:
        is_of_another = error.filename and not str(error.filename).endswith(".part")
        if error.errno and not is_of_another:
            raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from error
        raise


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str], mode: str, *, in_place: bool) -> Iterator[IO[Any]]:
    text = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    if (descriptor := _descriptor(path)) is not None:
        # Whatever is behind it is the shell's: it may be a log that is open for appending.
        with open(descriptor, mode, closefd=False, **text) as stream:  # type: ignore[call-overload]
            whole = io.BytesIO()  # an archive's writer seeks, which appending ignores
            yield stream if text else whole
            if not text:
                stream.write(whole.getvalue())
        return
    # A pipe or a device must not be replaced.
    if in_place or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)):
        with open(path, mode, **text) as file:  # type: ignore[call-overload]
            yield file
        return
    target = check_destination(path)
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.part")
    with _removed_at_the_end(draft):
        with open(draft, mode, **text) as file:  # type: ignore[call-overload]
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
