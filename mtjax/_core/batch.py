"""Evaluating many trials in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._core.arrays import as_array, check_snapshots, to_host, working_dtype
from mtjax._core.pytree import is_traced

# Array elements in one chunk: what stays in a CPU's cache, and what fills an accelerator.
CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**26
_CPU_TRANSFER = 2**21

Load = Callable[[], Array]


def by_platform(run: Callable[[int], Any], total: int, cpu_chunk: int = CPU_CHUNK) -> Any:
    """`run(chunk elements)`, with the chunk chosen when the program is lowered."""
    if total <= cpu_chunk:
        return run(cpu_chunk)
    return lax.platform_dependent(
        cpu=lambda: run(cpu_chunk), default=lambda: run(ACCELERATOR_CHUNK)
    )


def map_ranges(function: Callable[[Any, int], Any], total: int, most: int) -> Any:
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


def map_chunks(function: Callable[[Load], Any], x: Array, cpu_chunk: int = CPU_CHUNK) -> Any:
    """Apply `function` to chunks `(trials, N, p)` of x, and give its results x's leading shape.

    The function gets a loader and not the chunk, so that the slice fuses into each use.
    """
    leading, per_trial = x.shape[:-2], math.prod(x.shape[-2:])
    trials = x.reshape(math.prod(leading), *x.shape[-2:])

    def chunk(start: Any, size: int) -> Any:
        return function(lambda: lax.dynamic_slice_in_dim(trials, start, size))

    def run(elements: int) -> Any:
        return map_ranges(chunk, len(trials), max(1, elements // per_trial))

    results = by_platform(run, x.size, cpu_chunk)
    return jax.tree.map(lambda result: result.reshape(leading + result.shape[1:]), results)


def stream(function: Callable[[Any, Array], Any], shared: Any, x: Any) -> Any:
    """`function(shared, x)`, with a large host array sent to the device a block at a time."""
    x = x if isinstance(x, jax.Array) else to_host(x)
    check_snapshots(x)
    block = _CPU_TRANSFER if jax.default_backend() == "cpu" else ACCELERATOR_CHUNK
    if isinstance(x, jax.Array) or x.ndim == 2 or x.size <= 2 * block or is_traced(shared):
        return function(shared, as_array(x))
    leading, total = x.shape[:-2], math.prod(x.shape[:-2])
    size = min(total, max(1, block // math.prod(x.shape[-2:])))
    x = x.reshape(total, *x.shape[-2:]) if x.flags.c_contiguous else x
    shared = jax.device_put(shared)
    parts: list[Any] = []
    for start in range(0, total, size):
        first = min(start, total - size)
        if x.ndim == 3:
            trials = x[first : first + size]
        else:
            trials = x[np.unravel_index(np.arange(first, first + size), leading)]
        with np.errstate(over="ignore"):
            trials = np.asarray(trials, working_dtype(x.dtype))
        parts.append(function(shared, trials))  # type: ignore[arg-type]
        if is_traced(parts[0]):  # an enclosing jit captures the whole array anyway
            return function(shared, as_array(x).reshape(leading + x.shape[-2:]))
        if len(parts) > 1:  # waiting for the block before last bounds the queue of copies
            parts[-2] = jax.device_get(parts[-2])

    def join(*blocks: Any) -> Array:
        last = np.asarray(blocks[-1])[start - first :]
        joined = np.concatenate([*blocks[:-1], last])
        return jnp.asarray(joined.reshape(leading + joined.shape[1:]))

    return jax.tree.map(join, *parts)
