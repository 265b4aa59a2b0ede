"""Running on arrays that are spread over devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from mtjax._base.backend import StaticBool
from mtjax._base.batches import CPU_CHUNK, GPU_GAIN, TPU_GAIN, Unaligned, map_ranges
from mtjax._base.compiling import with_own_settings
from mtjax._base.loops import varying_together
from mtjax._base.pytree import is_traced
from mtjax._base.types import Index, Trials

P = ParamSpec("P")
R = TypeVar("R")
Shared = TypeVar("Shared")
Split = TypeVar("Split")


def _mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The mesh of the traced arrays in `tree`, unless they are local to one device."""
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, jax.Array):
            continue
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty and not mesh.are_all_axes_manual:
            return mesh
    return None


def _unfoldable(x: Array) -> Array:
    """Keeps XLA from evaluating data that a `jit` has closed over, slowly, while it compiles."""
    return jax.lax.optimization_barrier(x) if jax.numpy.ndim(x) > 1 else x


def on_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """Leave the partitioning of `function` to the compiler, on explicit meshes too."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        mesh, args = _mesh_of(args), varying_together(args)
        if mesh is None or not mesh.explicit_axes:
            return function(*args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            bound = functools.partial(function, **kwargs)
            options = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
            return jax.sharding.auto_axes(bound, **options)(*args)

    return wrapped


def auto_sharded(function: Callable[P, R]) -> Callable[P, R]:
    """`on_any_mesh` and `with_own_settings`, for the whole of a program that takes data."""

    @functools.wraps(function)
    @with_own_settings
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        return on_any_mesh(function)(*jax.tree.map(_unfoldable, args), **kwargs)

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


def _over_devices(function: Callable[[Shared, Split], R], shared: Shared, split: Split) -> R:
    """`function(shared, split)`, with each device on its own part of the first axis of `split`."""
    shared, split = varying_together((shared, split))
    mesh, leaf = _mesh_of(split), jax.tree.leaves(split)[0]
    if mesh is None:
        return function(shared, split)
    axes = mesh.axis_names
    if mesh.explicit_axes:  # one that the trials do not lie along may be taken by `vmap`
        along = jax.typeof(leaf).sharding.spec[0] or ()
        axes = along if isinstance(along, tuple) else (along,)
    if not axes or mesh.manual_axes or len(leaf) % math.prod(mesh.shape[axis] for axis in axes):
        return auto_sharded(function)(shared, split)
    whole, parts = PartitionSpec(), PartitionSpec(axes)
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            shared = jax.sharding.reshard(shared, NamedSharding(mesh, whole))
            split = jax.sharding.reshard(split, NamedSharding(mesh, parts))
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=(whole, parts), out_specs=parts, check_vma=False
        )
        return mapped(shared, split)


@with_own_settings
def over_trials(function: Callable[[Shared, Trials], R], shared: Shared, x: Trials) -> R:
    """`function(shared, x)`, with each device of x's mesh looping over its own trials."""
    if isinstance(x, Unaligned):
        return function(shared, x)
    if x.ndim < 3 and _mesh_of(x) is not None:
        return auto_sharded(function)(shared, x)
    return _over_devices(function, shared, _unfoldable(x))


def looped_under_vmap(
    function: Callable[..., tuple[R, StaticBool]], *arguments: PyTree, refusal: str
) -> R:
    """The result of `function(*arguments)`, which `vmap` turns into a loop, and `grad` into a
    TypeError.

    Vectorised, every member would take both sides of each branch and as many steps as the slowest,
    and memory would grow with their number. So only an accelerator takes a few at a time, and only
    if the function says, beside its result, that its steps are the same for all.
    """
    # What the function closes over becomes an argument, since `vmap` may run over that too.
    traced, (shapes, is_even) = jax.make_jaxpr(function, return_shape=True)(*arguments)
    given = dict(enumerate(map(jnp.asarray, [*traced.consts, *jax.tree.leaves(arguments)])))
    is_split = _mesh_of(given) is not None and not is_traced(traced.consts)

    def plain(values: dict[int, Array]) -> list[Array]:
        ordered, count = [values[k] for k in range(len(values))], len(traced.consts)
        if is_split:  # a traced program holds its mesh, and cannot run on one device of that
            again = jax.tree.unflatten(jax.tree.structure(arguments), ordered[count:])
            return jax.tree.leaves(function(*again))
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, ordered[:count]))(*ordered[count:])

    def members(shared: dict[int, Array], split: dict[int, Array]) -> list[Array]:
        def in_turn() -> list[Array]:
            return lax.map(lambda own: run(shared | own), split)

        def some(start: Index, size: int) -> list[Array]:
            part = {k: lax.dynamic_slice_in_dim(v, start, size) for k, v in split.items()}
            return jax.vmap(lambda own: plain(shared | own))(part)

        total = len(next(iter(split.values())))
        each = sum(value.size for value in given.values())

        def together(gain: int) -> Callable[[], list[Array]]:
            most = gain * CPU_CHUNK // each
            return functools.partial(map_ranges, some, total, most) if most > 1 else in_turn

        if not is_even or total < 2:
            return in_turn()
        on_gpu = together(GPU_GAIN // 2)
        return lax.platform_dependent(
            cpu=in_turn, cuda=on_gpu, rocm=on_gpu, default=together(TPU_GAIN)
        )

    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def loop(_: int, batched: list[dict[int, bool]], values: dict[int, Array]) -> PyTree:
        shared, split = (
            {k: values[k] for k in values if batched[0][k] == b} for b in (False, True)
        )
        results = _over_devices(members, shared, split) if is_split else members(shared, split)
        return results, [True] * len(results)

    refusing = jax.custom_jvp(lambda values: run(values))

    @refusing.defjvp
    def refuse(*_: object) -> NoReturn:
        raise TypeError(refusal)

    return jax.tree.unflatten(jax.tree.structure(shapes), refusing(given))
