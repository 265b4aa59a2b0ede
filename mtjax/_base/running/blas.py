"""NumPy's matrix products on one thread, where the matrices are small."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# Smaller matrices gain nothing from threads, which spin while they wait on a busy machine.
_SMALL = 256

_libraries = functools.cache(ThreadpoolController)
# The limit can be the whole process's, so only one thread at a time sets and restores it.
_turn = threading.Lock()


@contextlib.contextmanager
def blas_threads_for(size: int) -> Iterator[None]:
    """One thread if the matrices have few columns, and otherwise as many as were set."""
    with contextlib.ExitStack() as stack:
        if size <= _SMALL and _turn.acquire(blocking=False):
            stack.callback(_turn.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield
