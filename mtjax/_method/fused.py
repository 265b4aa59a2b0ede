"""Fast forms of the statistic (18) for a radial u, also under `grad` and `vmap`.

Each equals `mt_statistic`. Where only u's profile moves or varies, the distances and scores are
constants, and one reading of the snapshots serves. Any other gradient takes the plain form.
"""

import functools
import math
from collections.abc import Callable
from typing import Self, TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from mtjax._base import loops
from mtjax._base.arrays import (
    cast_like,
    real_dtype,
)
from mtjax._base.batches import (
    CPU_CHUNK,
    GPU_GAIN,
    TPU_GAIN,
    Load,
    map_chunks,
    map_ranges,
    on_gpu_or_else,
)
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import has_own_code
from mtjax._base.kernels import (
    materialise,
)
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, is_traced, replace, static
from mtjax._base.rows import Windows
from mtjax._base.types import Index, Series, Trial, Trials
from mtjax._method.families import Gaussian, MTFunction, Radial
from mtjax._method.fused_pairs import Subspace, as_subspace, map_pairs
from mtjax._method.fused_steering import means_along_each
from mtjax._method.fused_widths import is_moderate, laws_at_widths, means_at_widths, unguarded_mean
from mtjax._method.laws import Normal
from mtjax._method.scores import Score
from mtjax._method.transform import mt_statistic, pairs_of
from mtjax._method.weighted import (
    Evaluation,
    Pairs,
    WeightedSums,
    effective_size,
    normal_law,
    relative_weights,
    weighted_mean,
)

Result = TypeVar("Result")
# Places among the leaves of u and then the floor.
Moving = tuple[int, ...]
# In array elements: a member's work that is too small for a loop to pay.
_SMALL_MEMBER = 2**14


def plain_statistic(u: MTFunction, score: Score, floor: Array | None, x: Trials) -> Evaluation:
    """The statistic and the effective sample size, for any u and score."""

    def chunk(load: Load) -> Evaluation:
        # Recomputing a chunk in the backward pass keeps a gradient's memory bounded too.
        return jax.checkpoint(lambda: mt_statistic(u, score, load(), floor))()

    return map_chunks(chunk, x)


def _sloped(
    function: Callable[[Radial, Array | None], Result], job: "_Job", *, most_forward: int = 0
) -> tuple[Result, list[list[Array]]]:
    """The function's scalars for the job's u and floor, and the gradient of each in the leaves that
    move. For up to so many real numbers, that is found in forward mode."""
    if not job.moving:
        return function(job.u, job.floor), []
    leaves, tree = jax.tree.flatten((job.u, job.floor))
    values = [jnp.asarray(leaves[place]) for place in job.moving]

    def outputs(values: list[Array]) -> list[Array]:
        moved = dict(enumerate(leaves)) | dict(zip(job.moving, values, strict=True))
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, moved.values())))

    result = function(job.u, job.floor)
    if len(values) <= most_forward and all(not v.ndim and v.dtype.kind == "f" for v in values):
        linear = jax.linearize(outputs, values)[1]
        units = np.eye(len(values)).tolist()
        columns = [linear(list(map(jnp.full_like, values, unit))) for unit in units]
        return result, [list(row) for row in zip(*columns, strict=True)]
    # Each has a pass of its own, so that one which is not used costs nothing.
    places = range(len(jax.tree.leaves(result)))
    return result, [jax.grad(lambda values, k=k: outputs(values)[k])(values) for k in places]


class _Job(Pytree):
    """What is computed for a radial u: a pair of its results and, for each of those, a list of its
    gradients in the leaves that move.

    `batched` is always a job of the same form, whose leaves say which ones `vmap` runs over.
    """

    u: Radial
    floor: Array | None
    data: tuple[PyTree, ...]
    moving: Moving = static(default=())

    def plain(self) -> PyTree:
        """In the form that any derivative can pass through."""
        raise NotImplementedError

    def fast(self) -> PyTree:
        """The same values."""
        raise NotImplementedError

    def for_members(self, size: int, batched: Self) -> PyTree:
        """`fast` for each member along the first axis of the leaves that are batched."""
        raise NotImplementedError

    def most_slopes(self) -> int:
        """The most numbers that may move, if their gradients are to take little memory."""
        raise NotImplementedError

    def member(self, batched: Self, index: Index) -> Self:
        return jax.tree.map(lambda mapped, leaf: leaf[index] if mapped else leaf, batched, self)

    def in_turn(self, size: int, batched: Self) -> PyTree:
        """One member at a time stays in the cache, and memory does not grow with them."""
        return lax.map(lambda index: _batchable(self.member(batched, index)), jnp.arange(size))

    def in_groups(
        self, form: Callable[[Self], PyTree], size: int, batched: Self, each: int
    ) -> PyTree:
        """As many members at once as a GPU's memory allows, at so many elements each."""

        def some(start: Index, count: int) -> PyTree:
            def cut(mapped: bool, leaf: Array) -> Array:
                return lax.dynamic_slice_in_dim(leaf, start, count) if mapped else leaf

            return jax.vmap(form, (_axes(batched),))(jax.tree.map(cut, batched, self))

        if not isinstance(each, int):  # a batch of symbolic size is taken whole
            return some(0, size)
        # A profile with many numbers, such as a network, has inner arrays as wide.
        numbers = sum(
            map(jnp.size, jax.tree.leaves(replace(self.member(batched, 0).u, distance=None)))
        )
        return map_ranges(
            some, size, max(1, GPU_GAIN * CPU_CHUNK // max(each * (1 + numbers // 4), 1))
        )


def _axes(batched: PyTree) -> PyTree:
    return jax.tree.map(lambda mapped: 0 if mapped else None, batched)


def _any(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


class _Statistic(_Job):
    """The statistic of each trial, and its effective sample size. The data are ψ and x."""

    def finish(self, distances: Series, scores: Series) -> PyTree:
        def of_trials(distances: Series, scores: Series) -> PyTree:
            def mean(u: Radial, floor: Array | None) -> Evaluation:
                return weighted_mean(Pairs(u.log_weight_at(distances), scores), floor)

            return _sloped(mean, self)

        return (jax.vmap(of_trials) if self.moving else of_trials)(distances, scores)

    def plain(self) -> PyTree:
        score, x = self.data
        if not self.moving:
            return plain_statistic(self.u, score, self.floor, x), []

        def chunk(load: Load) -> PyTree:
            return jax.checkpoint(lambda: self.finish(self.u.distance(load()), score(load())))()

        return map_chunks(chunk, x)

    def fast(self) -> PyTree:
        score, x = self.data
        return map_pairs(self.finish, self.u.distance, score, jnp.asarray(self.u.width), x)

    def branch_free(self) -> PyTree:
        score, x = self.data
        subspace = as_subspace(self.u.distance, score)
        if subspace is None:
            return self.plain()
        return map_chunks(lambda load: self.finish(*subspace.branch_free(load())), x)

    def most_slopes(self) -> int:
        return max(16, math.prod(self.data[1].shape[-2:]) // 16)

    def for_members(self, size: int, batched: Self) -> PyTree:
        x, (score_batched, x_batched) = self.data[1], batched.data
        if not _any((batched.u, batched.floor, score_batched)):
            return _batchable(self)
        if not _any((batched.u.distance, batched.data)):
            return self.for_profiles(size, batched)
        each = x.size // size if _any(x_batched) else x.size
        if not isinstance(each, int) or each < _SMALL_MEMBER:
            return jax.vmap(_Statistic.plain, (_axes(batched),))(self)

        def elsewhere() -> PyTree:
            one = self.member(batched, 0)
            subspace = as_subspace(one.u.distance, one.data[0])
            is_vector = subspace is not None and jnp.size(subspace.distance.basis) == x.shape[-1]
            is_vector &= size * x.shape[-2] <= TPU_GAIN * CPU_CHUNK  # a chunk holds them all
            if _any(x_batched) or self.moving or self.floor is not None or not is_vector:
                return self.in_turn(size, batched)
            return self.for_steering(size, batched)

        return on_gpu_or_else(
            lambda: self.in_groups(_Statistic.branch_free, size, batched, each // 2), elsewhere
        )

    def for_steering(self, size: int, batched: Self) -> PyTree:
        """The members look along vectors of their own, in the same snapshots."""
        score, x = self.data
        axes = _axes((batched.u, batched.data[0]))
        found = means_along_each(self.u, score, axes, size, x)
        return _members_first((found, []), x)

    def for_profiles(self, size: int, batched: Self) -> PyTree:
        """Each chunk is read once, and its distances serve every member."""
        (score, x), narrowest = self.data, jnp.min(jnp.abs(self.u.width))
        parts, flags = replace(self, data=()), replace(batched, data=())

        def finish(distances: Series, scores: Series) -> PyTree:
            def each(form: Callable[[_Statistic], PyTree]) -> PyTree:
                return lax.map(lambda index: form(parts.member(flags, index)), jnp.arange(size))

            def guarded(own: _Statistic) -> PyTree:
                return own.finish(distances, scores)

            def elsewhere() -> PyTree:
                if self.floor is not None or self.moving:
                    return each(guarded)
                if has_fast_form(self.u, Gaussian):
                    return means_at_widths(self.u, distances, scores), []
                return loops.cond(
                    is_moderate(distances / cast_like(narrowest, distances) ** 2, scores),
                    lambda: each(lambda own: (unguarded_mean(own.u, distances, scores), [])),
                    lambda: each(guarded),
                )

            def on_gpu() -> PyTree:
                return parts.in_groups(guarded, size, flags, distances.size)

            return _trials_first(on_gpu_or_else(on_gpu, elsewhere))

        return _members_first(map_pairs(finish, self.u.distance, score, narrowest, x), x)


def _trials_first(results: PyTree) -> PyTree:
    return jax.tree.map(lambda part: part.swapaxes(0, 1), results)


def _members_first(results: PyTree, x: Trials) -> PyTree:
    return jax.tree.map(lambda part: jnp.moveaxis(part, x.ndim - 2, 0), results)


class _Law(_Job):
    """`normal_law` and the weights' effective size. The data are the distances, scores and n."""

    def plain(self) -> PyTree:
        distances, scores, n = self.data

        def law(u: Radial, _: Array | None) -> tuple[Normal, Array]:
            log_weight = u.log_weight_at(distances)
            size = effective_size(relative_weights(log_weight))
            return normal_law(Pairs(log_weight, scores), n), size

        return _sloped(law, self, most_forward=3)

    def fast(self) -> PyTree:
        return self.plain()

    def most_slopes(self) -> int:
        return self.data[0].size

    def for_members(self, size: int, batched: Self) -> PyTree:
        is_sweep = has_fast_form(self.u, Gaussian) and batched.u.width and not _any(batched.data)
        if is_sweep and not self.moving:
            return laws_at_widths(cast(Gaussian, self.u), *self.data), []
        each = self.data[0].shape[-1]
        return on_gpu_or_else(
            lambda: self.in_groups(_Law.plain, size, batched, each),
            lambda: self.in_turn(size, batched),
        )


@jax.custom_batching.custom_vmap
def _batchable(job: _Job) -> PyTree:
    return job.fast()


@_batchable.def_vmap
@with_own_settings
def _vmap_rule(size: int, batched: list[_Job], job: _Job) -> PyTree:
    if size:
        results = job.for_members(size, batched[0])
    else:
        results = jax.vmap(type(job).plain, (_axes(batched[0]),))(job)
    return results, jax.tree.map(lambda _: True, results)


def _moving(tangents: PyTree) -> dict[int, Array]:
    leaves = enumerate(jax.tree.leaves(tangents))
    return {place: leaf for place, leaf in leaves if type(leaf) is not SymbolicZero}


def _plain_jvp(plain: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """`jax.jvp` in the leaves that move."""
    leaves, tree = jax.tree.flatten(primals)
    moving = _moving(tangents)

    def of_moving(values: dict[int, Array]) -> PyTree:
        return plain(jax.tree.unflatten(tree, (dict(enumerate(leaves)) | values).values()))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))


@jax.custom_jvp
def _run(job: _Job) -> PyTree:
    return _batchable(job)


@functools.partial(_run.defjvp, symbolic_zeros=True)
@with_own_settings
def _run_jvp(primals: tuple[_Job], tangents: tuple[_Job]) -> PyTree:
    (job,), (tangent,) = primals, tangents
    moving = _moving((tangent.u, tangent.floor))
    is_few = sum(leaf.size for leaf in moving.values()) <= job.most_slopes()
    if job.moving or not moving or not is_few or _moving((tangent.u.distance, tangent.data)):
        return _plain_jvp(type(job).plain, job, tangent)
    results, slopes = _run(replace(job, moving=tuple(moving)))

    def change(result: Array, own: list[Array]) -> Array:
        products = (
            jnp.tensordot(slope, step, jnp.ndim(step), precision="highest").real
            for slope, step in zip(own, moving.values(), strict=True)
        )
        return functools.reduce(jnp.add, products).astype(result.dtype)

    leaves, tree = jax.tree.flatten(results)
    return (results, []), (jax.tree.unflatten(tree, map(change, leaves, slopes)), [])


def fused_statistic(u: MTFunction, score: Score, floor: Array | None, x: Trials) -> Evaluation:
    """`plain_statistic`, where `can_fuse` says so."""
    return _run(_Statistic(cast(Radial, u), floor, (score, x)))[0]


def radial_law(u: Radial, distances: Array, scores: Array, n: Array) -> tuple[Normal, Array]:
    """`normal_law`, and the effective size of the weights."""
    return _run(_Law(u, None, (distances, scores, n)))[0]


@jax.custom_jvp
def recording_pairs(subspace: Subspace, x: Trial) -> tuple[Series, Series]:
    """The distance and the score at each snapshot."""
    return subspace.of_recording(x)


@functools.partial(recording_pairs.defjvp, symbolic_zeros=True)
@with_own_settings
def _recording_jvp(primals: tuple[Subspace, Trial], tangents: PyTree) -> PyTree:
    return _plain_jvp(lambda both: Subspace.plain(*both), primals, tangents)


def can_fuse(u: MTFunction, score: Score | None, x: Trials) -> TypeGuard[Radial]:
    """Whether these paths apply. Their own rules for `vmap` and `grad` would not see a traced value
    that the user's code closes over."""
    if not has_fast_form(u, Radial):
        return False
    if not has_own_code((u, score)):
        return True
    trial = jax.ShapeDtypeStruct(x.shape[-2:], x.dtype)
    program = jax.make_jaxpr(
        lambda u, score, x: (u.log_weight(x), None if score is None else score(x))
    )
    # The gradient's mode is chosen here, and a loop or a custom_vjp allows only one.
    distances = jax.ShapeDtypeStruct(x.shape[-2:-1], real_dtype(x))
    profile = str(jax.make_jaxpr(type(u).log_weight_at)(u, distances))
    has_both_modes = "while[" not in profile and "custom_vjp" not in profile
    return has_both_modes and not is_traced(program(u, score, trial).consts)


# On one scale for all the windows, the least mass at which a window's sums have lost nothing.
_LEAST_MASS = 1e-12


def _segment_sums(pairs: Pairs, length: int) -> WeightedSums:
    sums = WeightedSums.of(*materialise([part.reshape(-1, length) for part in pairs]))
    return jax.tree.map(lambda part: part.reshape(len(pairs.score), -1), sums)


def sliding_mean(
    u: MTFunction, score: Score, floor: Array | None, x: Trials, windows: Windows
) -> Evaluation:
    """The statistic (18) on each window of a recording, cut into trials of whole segments."""
    if can_fuse(u, score, x):

        def finish(distance: Array, scores: Array) -> WeightedSums:
            return _segment_sums(Pairs(u.log_weight_at(distance), scores), windows.length)

        sums = map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)
    else:
        sums = map_chunks(lambda load: _segment_sums(pairs_of(u, score, load()), windows.length), x)
    sums = jax.tree.map(jnp.ravel, sums)
    top = jnp.nanmax(sums.top)
    total, mass, square = map(windows.sums, materialise(sums.on_scale(top)[:3]))
    shared = WeightedSums(total, mass, square, jnp.full_like(mass, top))
    is_faint = (mass < _LEAST_MASS).any()
    sums = loops.cond(is_faint, lambda: windows.reduce(sums, WeightedSums.merge), lambda: shared)
    return sums.mean(floor, windows.rows)
