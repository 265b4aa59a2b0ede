"""Evaluating many trials in bounded memory, with host arrays read in place."""

import functools
import math
import mmap
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact
from numpy.lib.stride_tricks import as_strided

from mtjax._base.arrays import (
    ALIGNMENT,
    aligned_empty,
    as_array,
    check_snapshots,
    to_host,
    working_dtype,
)
from mtjax._base.backend import is_tracing
from mtjax._base.pytree import Pytree, is_traced, replace, static
from mtjax._base.types import Index, Trials, TrialsLike


class Unaligned(Pytree):
    """Trials that start `offset` elements into an aligned, flat array.

    Only a slice that fuses into its use costs no copy, so `map_chunks` takes this as it is.
    """

    values: Inexact[Array | np.ndarray, " size"]
    offset: Index
    shape: tuple[int, ...] = static()

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, *shape: int) -> "Unaligned":
        """The same values in another shape."""
        return replace(self, shape=shape)

    def trials(self, start: Index, count: int) -> Trials:
        """So many trials, `(count, N, p)`."""
        each = math.prod(self.shape[-2:])
        flat = lax.dynamic_slice_in_dim(self.values, self.offset + start * each, count * each)
        return flat.reshape(count, *self.shape[-2:])


def is_readable_in_place(x: np.ndarray) -> bool:
    """Whether `in_place` applies."""
    is_plain = x.flags.c_contiguous and x.dtype == working_dtype(x.dtype)
    return is_plain and not x.ctypes.data % x.itemsize and jax.default_backend() == "cpu"


def in_place(x: np.ndarray) -> Any:
    """x, to pass to a compiled function whose result is awaited before x can change.

    NumPy's arrays mostly start 16 bytes past a boundary. The view is widened to the boundaries on
    both sides, which lie in the same pages, and what it gains is never used.
    """
    before = x.ctypes.data % ALIGNMENT // x.itemsize
    if not before:
        return x
    start = as_strided(x.reshape(-1), (before + 1,), (-x.itemsize,), writeable=False)[before:]
    size = before + x.size + -(before + x.size) % (ALIGNMENT // x.itemsize)
    return Unaligned(as_strided(start, (size,), (x.itemsize,), writeable=False), before, x.shape)


def release_pages(x: object) -> None:
    """Drop what was read of a large read-only memory map, so that the process stays small."""
    while x is not None and not isinstance(getattr(x, "base", None), mmap.mmap):
        x = getattr(x, "base", None)
    is_large = isinstance(x, np.memmap) and x.mode == "r" and x.nbytes > 2**28
    if is_large and hasattr(mmap, "MADV_DONTNEED"):
        cast(Any, x).base.madvise(mmap.MADV_DONTNEED)


# Array elements in one chunk, which stay in a CPU's cache. An accelerator needs so many times
# more to be busy, and gains only working memory and compile time from any beyond.
CPU_CHUNK, ACCELERATOR_GAIN = 2**19, 8
# Array elements that are copied to the device at a time.
_ACCELERATOR_TRANSFER = 2**26
_CPU_TRANSFER = 2**20
# Array elements that one call reads in place: far below what an int32 can index.
_IN_PLACE = 2**28

Shared = TypeVar("Shared")
# A pytree of arrays with one entry for each trial.
Out = TypeVar("Out")
Load = Callable[[], Array]


def by_platform(
    run: Callable[[int], Out],
    total: int,
    cpu_chunk: int = CPU_CHUNK,
    gain: float = ACCELERATOR_GAIN,
) -> Out:
    """`run(chunk elements)`, with the chunk chosen when the program is lowered."""
    if total <= cpu_chunk:
        return run(cpu_chunk)
    return lax.platform_dependent(
        cpu=lambda: run(cpu_chunk), default=lambda: run(int(gain * cpu_chunk))
    )


def map_ranges(function: Callable[[Index, int], Out], total: int, most: int) -> Out:
    """Join `function(start, size)` over equal ranges that cover `total` items."""
    if total <= most:
        return function(0, total)
    count = -(-total // most)
    size = -(-total // count)
    # The last range overlaps its neighbour, so that nothing is padded or compiled twice.
    starts = np.minimum(np.arange(count) * size, total - size)
    fresh = total - (count - 1) * size

    def join(parts: Array) -> Array:
        return jnp.concatenate([parts[:-1].reshape(-1, *parts.shape[2:]), parts[-1, -fresh:]])

    return jax.tree.map(join, lax.map(lambda start: function(start, size), starts))


def map_chunks(
    function: Callable[[Load], Out],
    x: Trials,
    cpu_chunk: int = CPU_CHUNK,
    gain: float = ACCELERATOR_GAIN,
) -> Out:
    """Apply `function` to chunks `(trials, N, p)` of x, and give its results x's leading shape.

    The function gets a loader and not the chunk, so that the slice fuses into each use.
    """
    leading, per_trial = x.shape[:-2], math.prod(x.shape[-2:])
    if isinstance(x, Unaligned):
        load = x.trials
    else:
        load = functools.partial(
            lax.dynamic_slice_in_dim, x.reshape(math.prod(leading), *x.shape[-2:])
        )

    def chunk(start: Index, size: int) -> Out:
        return function(lambda: load(start, size))

    def run(elements: int) -> Out:
        return map_ranges(chunk, math.prod(leading), max(1, elements // per_trial))

    # A batch whose size is symbolic, as `jax.export` allows, is taken whole.
    is_whole = not isinstance(x.size, int)
    results = (
        chunk(0, math.prod(leading)) if is_whole else by_platform(run, x.size, cpu_chunk, gain)
    )
    return jax.tree.map(lambda result: result.reshape(leading + result.shape[1:]), results)


def stream(function: Callable[[Shared, Trials], Out], shared: Shared, x: TrialsLike) -> Out:
    """`function(shared, x)`, with a large host array read in place, or copied a block at a time.

    The function must reach the trials through `map_chunks`.
    """
    x = x if isinstance(x, jax.Array) else to_host(x)
    check_snapshots(x)
    block = _CPU_TRANSFER if jax.default_backend() == "cpu" else _ACCELERATOR_TRANSFER
    if isinstance(x, jax.Array) or x.ndim == 2 or x.size <= block // 4 or is_traced(shared):
        return function(shared, as_array(x))
    is_direct = is_readable_in_place(x) and math.prod(x.shape[-2:]) <= _IN_PLACE
    if is_tracing() or (x.size <= 2 * block and not is_direct):
        return function(shared, as_array(x))  # an enclosing jit captures the whole array anyway
    if is_direct and x.size <= _IN_PLACE:
        return jax.block_until_ready(function(shared, in_place(x)))
    return _in_blocks(
        function, jax.device_put(shared), x, _IN_PLACE if is_direct else block, is_direct
    )


def _in_blocks(
    function: Callable[[Shared, Trials], Out],
    shared: Shared,
    x: np.ndarray,
    block: int,
    is_direct: bool,
) -> Out:
    leading, total, trial = x.shape[:-2], math.prod(x.shape[:-2]), x.shape[-2:]
    size = min(total, max(1, block // math.prod(trial)))
    trials = x.reshape(total, *trial) if x.flags.c_contiguous else x
    # One buffer is filled while the other is read.
    buffers: list[Any] = [
        aligned_empty((size, *trial), working_dtype(x.dtype)) for _ in range(2 * (not is_direct))
    ]

    def launch(index: int) -> tuple[slice, Out]:
        first = min(index * size, total - size)
        place = slice(first, first + size)
        if is_direct:
            return place, function(shared, in_place(trials[place]))
        picked = place if trials.ndim == 3 else np.unravel_index(np.r_[place], leading)
        with np.errstate(over="ignore"):
            buffers[index % 2][...] = trials[picked]
        return place, function(shared, buffers[index % 2])

    running = launch(0)
    results = jax.tree.map(lambda r: np.empty((total, *r.shape[1:]), r.dtype), running[1])
    for index in range(1, -(-total // size) + 1):
        place, finished = running
        if index * size < total:
            running = launch(index)
        for whole, part in zip(*map(jax.tree.leaves, (results, finished)), strict=True):
            whole[place] = part
    return jax.tree.map(
        lambda whole: jnp.asarray(whole.reshape(leading + whole.shape[1:])), results
    )
