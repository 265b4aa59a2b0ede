"""JAX's compiled programs, kept between runs in the user's cache folder."""

import contextlib
import os
import stat
from pathlib import Path

from mtjax._base.warn import warn

_MOST_BYTES = 2**28


def _is_private(folder: Path) -> bool:
    """Whether the user owns it, and nobody else can write to it or put another in its place."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private
        return True
    own, *above = (path.stat() for path in (folder.resolve(), *folder.resolve().parents))

    def is_open(status: os.stat_result) -> bool:
        others = stat.S_IWOTH | stat.S_IWGRP * (status.st_gid != os.getgid())
        is_shared = status.st_mode & others and not status.st_mode & stat.S_ISVTX
        return bool(is_shared or status.st_uid not in (0, os.getuid()))

    is_closed = not own.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return own.st_uid == os.getuid() and is_closed and not any(map(is_open, above))


def _is_usable(folder: Path) -> bool:
    try:
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
    except OSError:
        return False
    if not (is_private := _is_private(folder)):
        warn(
            f"Compiled programs are not kept, since others could put code in {folder}. It must be "
            "yours, and writable by you alone, as must the folders above it. Or pass --no-cache."
        )
    return is_private and os.access(folder, os.R_OK | os.X_OK)


def open_cache(*, is_wanted: bool) -> Path | None:
    """Have JAX keep its programs where that is safe. Gives the folder, if it is mtjax's own."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_compilation_cache", False)
    if not is_wanted or os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in (
        "0",
        "false",
    ):
        return None
    if (given := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is not None:
        is_safe = bool(given) and ("://" in given or _is_usable(Path(given)))
        jax.config.update("jax_enable_compilation_cache", is_safe)
        return None
    with contextlib.suppress(RuntimeError):  # the user has no home
        if _is_usable(folder := platformdirs.user_cache_path("mtjax") / "compiled"):
            jax.config.update("jax_enable_compilation_cache", True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            return folder
    return None


def is_cache_fault(message: object) -> bool:
    """Whether a warning is JAX's, that it could not use an entry and has compiled anew."""
    return "persistent compilation cache" in str(message)


def trim(folder: Path, *, is_damaged: bool) -> None:
    """Remove the entries that were least recently used, or all, since JAX would mend none."""
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(
            entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)
        ):
            total += status.st_size
            if is_damaged or total > _MOST_BYTES:
                path.unlink(missing_ok=True)
