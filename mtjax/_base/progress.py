"""A progress bar for long runs, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from mtjax._base.backend import is_tracing

_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Give a function that shows how many of `total` are done. The bar is erased at the end."""
    if not (sys.stderr and sys.stderr.isatty()) or is_tracing():
        yield lambda done: None
        return
    from tqdm import tqdm  # slow to import, and needed only on a terminal

    with tqdm(
        desc=label, total=total, unit=f" {unit}", unit_scale=True, delay=_QUIET_SECONDS, leave=False
    ) as bar:
        yield lambda done: bar.update(min(done, total or done) - bar.n)
