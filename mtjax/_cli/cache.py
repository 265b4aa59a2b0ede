"""JAX's compiled programs, kept between runs in the user's cache folder."""

import contextlib
import os
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**28


def open_cache() -> Path | None:
    """Have JAX keep its programs, unless the user has a cache of their own or none can be made."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    try:
        folder = platformdirs.user_cache_path("mtjax") / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        return None
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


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
