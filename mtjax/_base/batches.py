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


# Array elements in one chunk, which stay in a CPU's cache. A TPU needs so many times more to be
# busy, and gains only working memory and compile time from any beyond.
CPU_CHUNK, TPU_GAIN = 2**19, 8
# A GPU pays for each launch, so it takes as many as fit into about a gigabyte of working memory.
GPU_GAIN = 64
# Array elements that are copied to the device at a time.
_ACCELERATOR_TRANSFER = 2**26
_CPU_TRANSFER = 2**20
# Array elements that one call reads in place: far below what an int32 can index.
_IN_PLACE = 2**28

Shared = TypeVar("Shared")
# A pytree of arrays with one entry for each trial.
Out = TypeVar("Out")
Load = Callable[[], Array]


def on_gpu_or_else(on_gpu: Callable[[], Out], elsewhere: Callable[[], Out]) -> Out:
    """One of two forms, chosen when the program is lowered."""
    return lax.platform_dependent(cuda=on_gpu, rocm=on_gpu, default=elsewhere)


def by_platform(
    run: Callable[[int], Out],
    total: int,
    cpu_chunk: int = CPU_CHUNK,
    tpu_gain: float = TPU_GAIN,
    on_gpu: Callable[[int], Out] | None = None,
) -> Out:
    """`run(chunk elements)`, or `on_gpu` on a GPU, as chosen when the program is lowered."""
    # Past half a gigabyte of input, the working memory may grow with it.
    gpu_chunk = GPU_GAIN * cpu_chunk * max(1, total // 2**27)

    @functools.cache  # so that platforms which take the same form share its tracing
    def branch(form: Callable[[int], Out], chunk: int) -> Callable[[], Out]:
        return lambda: form(chunk)

    forms = zip(
        (run, run, on_gpu or run), (cpu_chunk, tpu_gain * cpu_chunk, gpu_chunk), strict=True
    )
    cpu, tpu, gpu = (branch(form, int(min(chunk, max(total, 1)))) for form, chunk in forms)
    if cpu is tpu is gpu:
        return cpu()
    return lax.platform_dependent(cpu=cpu, cuda=gpu, rocm=gpu, default=tpu)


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
    tpu_gain: float = TPU_GAIN,
    on_gpu: Callable[[Load], Out] | None = None,
) -> Out:
    """Apply `function` to chunks `(trials, N, p)` of x, and give its results x's leading shape.

    The function gets a loader and not the chunk, so that the slice fuses into each use. A GPU takes
    `on_gpu` in its place, if there is one.
    """
    leading, per_trial = x.shape[:-2], math.prod(x.shape[-2:])
    if isinstance(x, Unaligned):
        load = x.trials
    else:
        load = functools.partial(
            lax.dynamic_slice_in_dim, x.reshape(math.prod(leading), *x.shape[-2:])
        )

    def run(form: Callable[[Load], Out], elements: int) -> Out:
        def chunk(start: Index, size: int) -> Out:
            return form(lambda: load(start, size))

        return map_ranges(chunk, math.prod(leading), max(1, elements // per_trial))

    if isinstance(x.size, int):
        other = None if on_gpu is None else functools.partial(run, on_gpu)
        results = by_platform(functools.partial(run, function), x.size, cpu_chunk, tpu_gain, other)
    else:  # a batch whose size is symbolic, as `jax.export` allows, is taken whole
        results = function(lambda: load(0, math.prod(leading)))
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
