"""NumPy's matrix products on one thread, where the matrices are small."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# Smaller matrices gain nothing from threads, which spin while they wait on a busy machine.
_SMALL = 256

_libraries = functools.cache(ThreadpoolController)
# The limit is the whole process's, so the first thread to come sets it and the last one lifts it.
_lock, _users, _limit = threading.Lock(), list[object](), contextlib.ExitStack()


@contextlib.contextmanager
def blas_threads_for(size: int) -> Iterator[None]:
    """One thread if the matrices have few columns, and otherwise as many as were set."""
    if size > _SMALL:
        yield
        return
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
