"""The Monte Carlo engine: trial i depends on the key and on i alone."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.batches import by_platform, map_ranges
from mtjax._base.compiling import with_own_settings
from mtjax._base.progress import progress
from mtjax._base.pytree import is_traced
from mtjax._base.sharding import auto_sharded
from mtjax._base.types import Index

_CPU_CHUNK = 2**17
# Array elements drawn in one call to the device: about a second of work on a CPU.
_CALL = 2**27


@functools.partial(jax.jit, static_argnames=("count", "elements", "chunk", "mesh"))
def _run_range(
    trial: Callable[[Array], PyTree[Array]],
    key: PRNGKeyArray,
    first: Index,
    *,
    count: int,
    elements: int,
    chunk: int | None,
    mesh: Mesh | None,
) -> PyTree[Array]:
    def local(
        trial: Callable[[Array], PyTree[Array]], key: PRNGKeyArray, first: Index
    ) -> PyTree[Array]:
        if mesh is not None:
            first += jax.lax.axis_index(mesh.axis_names) * count

        def some(start: Index, size: int) -> PyTree[Array]:
            if size == 1:  # under vmap, a trial would take both sides of each branch
                alone = trial(jax.random.fold_in(key, first + start))
                return jax.tree.map(lambda part: part[None], alone)
            indices = first + start + jnp.arange(size)
            return jax.vmap(lambda index: trial(jax.random.fold_in(key, index)))(indices)

        def run(most: int) -> PyTree[Array]:
            return map_ranges(some, count, chunk or max(1, most // elements))

        return by_platform(run, count * elements, _CPU_CHUNK, 32)

    if mesh is None:
        return auto_sharded(local)(trial, key, first)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    parts = jax.shard_map(
        with_own_settings(local), mesh=mesh, in_specs=whole, out_specs=split, check_vma=False
    )
    # The results are small, and every process should see all of them.
    return jax.device_put(parts(trial, key, first), NamedSharding(mesh, whole))


def run_trials(
    key: PRNGKeyArray,
    trial: Callable[[Array], PyTree[Array]],
    trials: int,
    *,
    elements: int,
    passes: int = 1,
    chunk: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree[Array]:
    """Stack `trial(fold_in(key, i))` for i below `trials`.

    Args:
        key: the random key.
        trial: a callable pytree from a key to a pytree of results.
        trials: how many.
        elements: the size of what one trial draws, which sets the chunk.
        passes: about how often a trial draws that much, which sets the steps of progress.
        chunk: trials held in memory at once, in place of that.
        mesh: devices to share the trials.
    """
    devices = 1 if mesh is None else mesh.size
    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever it had
    per_call = _CALL if jax.default_backend() == "cpu" else 32 * _CALL
    traced = is_traced((key, trial))
    work = trials * elements * passes
    calls = 1 if traced else min(trials, math.ceil(work / (devices * per_call)))
    count = math.ceil(trials / (calls * devices))
    run = functools.partial(_run_range, count=count, elements=elements, chunk=chunk, mesh=mesh)
    if calls == 1:
        return jax.tree.map(lambda part: part[:trials], run(trial, key, 0))
    parts = []
    with progress("Simulating", trials, "trials") as show:
        for first in range(0, trials, count * devices):
            parts.append(jax.block_until_ready(run(trial, key, first)))
            show(first + count * devices)
    xp = jnp if is_traced(parts) else np
    return jax.tree.map(lambda *blocks: jnp.asarray(xp.concatenate(blocks)[:trials]), *parts)
