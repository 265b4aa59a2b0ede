"""Gaussian scores for many widths and folds, from one pair of readings of the data.

Moments are sums of each snapshot's features, and the score is linear in the same features. So one
matrix product gives each block's sums at every width, and another gives all the scores.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeGuard, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from mtjax._base import loops
from mtjax._base.arrays import abs2, clip_parts, matmul, real_dtype
from mtjax._base.backend import namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.kernels import as_coefficients, as_matrix
from mtjax._base.linalg import inverse_root, whitening
from mtjax._base.overrides import overrides
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.types import AnyArray, ArrayT, Index, Matrix, Scalar, Trial, Vector
from mtjax._data.segments import Folds
from mtjax._method.families import MTFunction
from mtjax._method.scatter import CLIP_LIMIT, robust_scatter
from mtjax._method.scores import GaussianScore, Score
from mtjax._method.weighted import Moments, Pairs, relative_weights
from mtjax._tuning.alignment import (
    ANCHORS,
    BLOCKS,
    CALIBRATION_FOLDS,
    SEARCH_FOLDS,
    anchor_rows,
    for_both,
    shifts_to_agree,
)
from mtjax._tuning.samples import Sample, Samples
from mtjax._tuning.start import has_width, with_width

# One call serves up to so many members of a family, each with so many folds beside the whole.
_MEMBERS, _FOLDS = 20, SEARCH_FOLDS.number
# Beyond these, the p² features of a block no longer fit a cache, and fold by fold is faster.
_MOST_DIMENSIONS, _MOST_BLOCK_FEATURES = 32, 2**24
# Each member keeps several numbers for every snapshot, so a call takes at most so many of those.
_MOST_HELD = 2**23
# A frame need only be roughly white.
_FRAME_ROWS = 256


@runtime_checkable
class MomentSource(Protocol):
    """A model whose score is Gaussian in a view of the snapshots."""

    def view(self, x: ArrayT) -> ArrayT:
        """What the Gaussian densities are of, `(N, d)`."""

    def gaussian_score(self, moments: Sequence[Moments], sizes: Sequence[Scalar]) -> GaussianScore:
        """The score of the view, from each class's moments and effective size."""

    def viewed(self, score: GaussianScore, x: Trial) -> Score:
        """A score of the view, as a score of snapshots like x."""


def has_block_moments(model: object, samples: Samples) -> TypeGuard[MomentSource]:
    """Whether the model is one of those, with few enough features, and the blocks are even."""
    if not isinstance(model, MomentSource) or overrides(model, "fit_score"):
        return False
    if any(part.trial is not None for part in samples):
        return False
    size = model.view(np.empty((0, samples[0].x.shape[1]), samples[0].x.dtype)).shape[1]
    rows = max(len(sample.x) for sample in samples) // BLOCKS
    return size <= _MOST_DIMENSIONS and rows * size**2 <= _MOST_BLOCK_FEATURES


def member_count(samples: Samples) -> int:
    """The members in one call."""
    return int(np.clip(_MOST_HELD // max(len(sample.x) for sample in samples), 1, _MEMBERS))


class _Blocks(NamedTuple):
    """Where a recording's blocks start, then its end, and its anchors."""

    edges: Int[Array | np.ndarray, " BLOCKS+1"]
    anchors: Int[Array | np.ndarray, " anchors"]

    @classmethod
    def of(cls, size: int) -> "_Blocks":
        edges = CALIBRATION_FOLDS.edges(size).astype(np.int32)
        return cls(edges, anchor_rows(size, min(size, ANCHORS)))

    def part(self, values: Array, block: Index) -> Array:
        """A block's columns, and some after it, of what `_with_spare_columns` has lengthened."""
        start = jnp.asarray(self.edges)[block]
        return lax.dynamic_slice_in_dim(values, start, values.shape[1] // (BLOCKS + 1), 1)


def _with_spare_columns(values: Array) -> Array:
    """A column for each snapshot, and then zeros so that the longest block can start anywhere."""
    size = values.shape[1]
    return jnp.pad(values, [(0, 0), (0, (BLOCKS + 1) * -(-size // BLOCKS) - size)])


class _Frame(NamedTuple):
    """Coordinates z in which a class is roughly white, x = origin + axes·z, so that sums of raw
    products lose no digits."""

    origin: Vector
    axes: Matrix
    inverse: Matrix

    @classmethod
    def of(cls, x: AnyArray) -> "_Frame":
        xp, origin = namespace(x), column_medians(x)
        scatter = robust_scatter(widened(x) - origin[None], xp.ones_like(x[:, 0].real), steps=2)
        inverse = inverse_root(scatter)
        parts = (origin, scatter @ inverse.conj().T, inverse)
        return cls(*(xp.asarray(part, x.dtype) for part in parts))

    def coordinates(self, x: Trial) -> Trial:
        limit = CLIP_LIMIT / jnp.abs(self.inverse).max(0)
        return matmul(clip_parts(x - self.origin[None], limit[None]), self.inverse.T)

    def moments(self, sums: Float[Array, " F"]) -> Moments:
        size, is_complex = len(self.origin), jnp.iscomplexobj(self.axes)
        mean, outer = jnp.split(sums[1:] / sums[0], [size * (1 + is_complex)])
        mean = lax.complex(*jnp.split(mean, 2)) if is_complex else mean
        cov = as_matrix(outer, is_complex=is_complex) - jnp.outer(mean, mean.conj())
        cov = matmul(matmul(self.axes, cov), self.axes.conj().T)
        return Moments(self.origin + matmul(self.axes, mean), (cov + cov.conj().T) / 2)

    def coefficients(self, mean: Vector, white: Matrix) -> Float[Array, " F"]:
        """The coefficients of the features that give ‖white·(x − mean)‖²."""
        matrix, shift = matmul(white, self.axes), matmul(white, self.origin - mean)
        linear = _planes(2 * matmul(matrix.conj().T, shift))
        quadratic = as_coefficients(matmul(matrix.conj().T, matrix))
        return jnp.concatenate([abs2(shift).sum()[None], *linear, quadratic])


def _planes(z: Array) -> list[Array]:
    return [z.real, z.imag] if jnp.iscomplexobj(z) else [z]


class _Whitened(NamedTuple):
    """A class's 1, Re z and any Im z, as rows. Those of a long recording are computed a block at
    a time, which takes twice as long and a third of the memory."""

    x: Trial
    frame: _Frame
    whole: Array | None

    @classmethod
    def of(cls, x: Trial, frame: _Frame) -> "_Whitened":
        is_long = len(x) * _MEMBERS > _MOST_HELD
        return cls(x, frame, None if is_long else _with_spare_columns(cls._rows(x, frame)))

    @staticmethod
    def _rows(x: Trial, frame: _Frame) -> Array:
        planes = _planes(frame.coordinates(x))
        return jnp.hstack([jnp.ones_like(planes[0][:, :1]), *planes]).T

    def at(self, places: AnyArray) -> Array:
        if self.whole is None:
            return self._rows(self.x.take(places, 0, mode="clip"), self.frame)
        return self.whole[:, places]

    def part(self, cut: _Blocks, block: Index) -> Array:
        if self.whole is None:
            return self.at(jnp.asarray(cut.edges)[block] + jnp.arange(-(-len(self.x) // BLOCKS)))
        return cut.part(self.whole, block)


def _features(z: Float[Array, "q N"], *, is_complex: bool) -> list[Float[Array, "_ N"]]:
    """From the rows 1, Re z and any Im z: those, and `outer_features` as rows.

    Joining the two would cost more than all the products.
    """
    a, b = jnp.split(z[1:], 2) if is_complex else (z[1:], None)
    outer = (
        a[:, None] * a[None]
        if b is None
        else (a + b)[:, None] * a[None] + (b - a)[:, None] * b[None]
    )
    return [z, outer.reshape(-1, z.shape[1])]


class _Plan(NamedTuple):
    """For each member: its width; the blocks that each of its scores learns on, of which the last
    takes all; and which of those scores each block gets."""

    widths: Float[AnyArray, " K"] | None
    used: Float[np.ndarray, "K G BLOCKS"]
    picked: Float[np.ndarray, "K G BLOCKS"]
    is_search: bool


def _plan(
    widths: AnyArray | None, folds: Folds | None, first: np.ndarray, samples: Samples
) -> _Plan:
    """Each member leaves out the four folds from its `first` on."""
    fold_of = folds.of_blocks() - first[:, None] if folds else np.full((len(first), BLOCKS), -1)
    fold_of = np.where((fold_of >= 0) & (fold_of < _FOLDS), fold_of, _FOLDS)
    picked = fold_of[:, None] == np.arange(_FOLDS + 1)[:, None]
    used, dtype = ~picked | (np.arange(_FOLDS + 1) == _FOLDS)[:, None], real_dtype(samples[0].x)
    return _Plan(widths, used.astype(dtype), picked.astype(dtype), folds == SEARCH_FOLDS)


def _prepared(model: MomentSource, samples: Samples) -> tuple[list[_Blocks], list[_Frame]]:
    frames = [_Frame.of(model.view(thin(part.unpadded(part.x), _FRAME_ROWS))) for part in samples]
    return [_Blocks.of(int(part.size)) for part in samples], frames


def widths_by_blocks(
    model: MomentSource, u: MTFunction, samples: Samples, folds: Folds | None
) -> Callable[[AnyArray], list[Pairs]]:
    """A function from `member_count` widths to their pairs. There are four folds at the most."""
    prepared = _prepared(model, samples)

    def at(widths: AnyArray) -> list[Pairs]:
        plan = _plan(widths, folds, np.zeros(len(widths), int), samples)
        return _members(model, _without_width(u, plan), samples, *prepared, plan)[1]

    return at


def score_by_blocks(
    model: MomentSource, u: MTFunction, samples: Samples, folds: Folds | None
) -> tuple[Score, list[Pairs]]:
    """The score for one u, and its pairs, on the host. The members share out the folds."""
    count, prepared = member_count(samples), _prepared(model, samples)
    pairs = [np.empty((2, int(part.size)), real_dtype(part.x)) for part in samples]
    widths = np.full(count, u.width, real_dtype(samples[0].x)) if has_width(u) else None
    for first in range(0, folds.number if folds else 1, count * _FOLDS):
        plan = _plan(widths, folds, first + _FOLDS * np.arange(count), samples)
        score, members = _members(model, _without_width(u, plan), samples, *prepared, plan)
        for k, (log_weight, scores) in enumerate(jax.device_get(members)):
            size = int(samples[k].size)
            member = (folds.of_rows(size) - first) // _FOLDS if folds else np.zeros(size, int)
            rows = np.flatnonzero((member >= 0) & (member < count))
            pairs[k][:, rows] = log_weight[0, rows], scores[member[rows], rows]
    return score, [Pairs(*both) for both in pairs]


def _without_width(u: MTFunction, plan: _Plan) -> MTFunction:
    """u with a width of one type, whatever it had, so that nothing compiles again."""
    return u if plan.widths is None else with_width(u, plan.widths[0])


@quick_jit
def _members(
    model: MomentSource,
    u: MTFunction,
    samples: Samples,
    blocks: list[_Blocks],
    frames: list[_Frame],
    plan: _Plan,
) -> tuple[Score, list[Pairs]]:
    def log_weights(sample: Sample) -> Float[Array, "K N"]:
        if plan.widths is None:
            return jnp.tile(sample.weighted(u).log_weight, (len(plan.used), 1))
        return lax.map(lambda width: sample.weighted(with_width(u, width)).log_weight, plan.widths)

    features = functools.partial(_features, is_complex=jnp.iscomplexobj(frames[0].axes))

    def applied(forms: Float[Array, "K F"], z: Array) -> Float[Array, "K N"]:
        linear, outer = features(z)
        return matmul(forms[:, : len(z)], linear) + matmul(forms[:, len(z) :], outer)

    @jax.jit
    def read(sample: Sample, cut: _Blocks, frame: _Frame) -> tuple[_Whitened, Array, Array, Array]:
        z, log_weight = _Whitened.of(model.view(sample.x), frame), log_weights(sample)
        weight = _with_spare_columns(relative_weights(log_weight))

        def sums(block: Array) -> tuple[Array, Array]:
            part = cut.part(weight, block)
            part = jnp.where(jnp.arange(part.shape[1])[None] < jnp.diff(cut.edges)[block], part, 0)
            found = [
                jnp.einsum("kn,fn->kf", part, f, precision="highest")
                for f in features(z.part(cut, block))
            ]
            return jnp.hstack(found), (part**2).sum(1)

        moments, squares = lax.map(sums, jnp.arange(BLOCKS))
        moments = jnp.einsum("kgb,bkf->kgf", plan.used, moments, precision="highest")
        sizes = moments[..., 0] ** 2 / (plan.used * squares.T[:, None]).sum(2)
        return z, log_weight, moments, sizes

    def learn(sums: Array, sizes: Array) -> tuple[GaussianScore, Float[Array, "2 F"]]:
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *frames)
        means, covs = jax.vmap(_Frame.moments)(stacked, sums)
        score = model.gaussian_score([Moments(means[k], covs[k]) for k in (0, 1)], list(sizes))
        whites, log_dets = jax.vmap(whitening)(jnp.stack([score.moments0.cov, score.moments1.cov]))
        forms = jax.vmap(jax.vmap(_Frame.coefficients, (None, 0, 0)), (0, None, None))(
            stacked, means, whites
        )
        ratio = (forms[:, 0] - forms[:, 1]).at[:, 0].add(log_dets[0] - log_dets[1])
        return score, score.density_share(means) * ratio

    def at_anchors(
        z: _Whitened, log_weight: Array, cut: _Blocks, forms: Float[Array, "K G F"]
    ) -> Pairs:
        scores = applied(forms.reshape(-1, forms.shape[2]), z.at(cut.anchors))
        return Pairs(log_weight[:, cut.anchors], scores.reshape(*forms.shape[:2], -1))

    @jax.jit
    def scored(
        z: _Whitened, log_weight: Array, cut: _Blocks, forms: Float[Array, "K G F"]
    ) -> Pairs:
        by_block = jnp.einsum("kgb,kgf->bkf", plan.picked, forms, precision="highest")

        def place(block: Array, whole: Array) -> Array:
            part = applied(by_block[block], z.part(cut, block))
            return lax.dynamic_update_slice_in_dim(whole, part, jnp.asarray(cut.edges)[block], 1)

        room = _with_spare_columns(jnp.zeros_like(log_weight))
        scores = loops.fori_loop(BLOCKS, place, room)
        return Pairs(log_weight, scores[:, : log_weight.shape[1]])

    z, log_weight, sums, sizes = zip(*map(read, samples, blocks, frames), strict=True)
    scores, forms = jax.vmap(jax.vmap(learn))(jnp.stack(sums, 2), jnp.stack(sizes, 2))
    final = model.viewed(jax.tree.map(lambda leaf: leaf[0, -1], scores), samples[0].x)
    classes = [(z[k], log_weight[k], blocks[k]) for k in (0, 1)]
    anchored = [at_anchors(*classes[k], forms[:, :, k]) for k in (0, 1)]
    if len(blocks[0].anchors) == len(blocks[1].anchors):  # medians are slow to compile
        shifts = list(shifts_to_agree(*map(jnp.stack, zip(*anchored, strict=True))))
    else:
        shifts = [shifts_to_agree(*own) for own in anchored]
    shifts = for_both(shifts, plan.is_search)
    return final, [scored(*classes[k], forms[:, :, k].at[..., 0].add(shifts[k])) for k in (0, 1)]
