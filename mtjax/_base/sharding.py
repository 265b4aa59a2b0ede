"""Running on arrays that are spread over devices."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from mtjax._base.batches import Unaligned
from mtjax._base.compiling import with_own_settings
from mtjax._base.types import Trials

P = ParamSpec("P")
R = TypeVar("R")
Shared = TypeVar("Shared")


def _mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The mesh of the traced arrays in `tree`, unless they are local to one device."""
    for leaf in jax.tree.leaves(tree):
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty and AxisType.Manual not in mesh.axis_types:
            return mesh
    return None


def _unfoldable(x: Array) -> Array:
    """Keeps XLA from evaluating data that a `jit` has closed over, slowly, while it compiles."""
    return jax.lax.optimization_barrier(x) if jax.numpy.ndim(x) > 1 else x


def auto_sharded(function: Callable[P, R]) -> Callable[P, R]:
    """Leave the partitioning of `function` to the compiler, on explicit meshes too."""

    @functools.wraps(function)
    @with_own_settings
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        mesh, args = _mesh_of(args), jax.tree.map(_unfoldable, args)
        if mesh is None or AxisType.Explicit not in mesh.axis_types:
            return function(*args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            bound = functools.partial(function, **kwargs)
            return jax.sharding.auto_axes(bound, out_sharding=PartitionSpec())(*args)

    return wrapped


def on_automatic_axes(x: Array) -> Array:
    """The same shards on a mesh with automatic axes, where an eager `grad` needs no `set_mesh`."""
    sharding = None if isinstance(x, jax.core.Tracer) else x.sharding
    if not isinstance(sharding, NamedSharding) or not jax.sharding.get_abstract_mesh().empty:
        return x
    mesh: Any = sharding.mesh
    automatic = NamedSharding(Mesh(mesh.devices, mesh.axis_names), sharding.spec)
    with jax.ensure_compile_time_eval():
        return jax.device_put(x, automatic)


@with_own_settings
def over_trials(function: Callable[[Shared, Trials], R], shared: Shared, x: Trials) -> R:
    """`function(shared, x)`, with each device of x's mesh looping over its own trials."""
    if isinstance(x, Unaligned):
        return function(shared, x)
    mesh, x = _mesh_of(x), _unfoldable(x)
    if mesh is None:
        return function(shared, x)
    if x.ndim < 3 or len(x) % mesh.size:
        return auto_sharded(function)(shared, x)
    specs = (PartitionSpec(), PartitionSpec(mesh.axis_names))
    with jax.sharding.use_abstract_mesh(mesh):
        if all(kind == AxisType.Explicit for kind in mesh.axis_types):
            shared = jax.sharding.reshard(shared, NamedSharding(mesh, specs[0]))
            x = jax.sharding.reshard(x, NamedSharding(mesh, specs[1]))
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )
        return mapped(shared, x)
