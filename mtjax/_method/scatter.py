"""Robust location and scatter: one weighted M-estimator, and how its estimates are regularised.

The estimator is the fixed point of

    μ = Σ wₙxₙ / Σ wₙ,   S = Σ wₙ(xₙ − μ)(xₙ − μ)ᴴ / Σ wₙ,   wₙ = uₙ / (ν + dₙ),

where dₙ is the squared Mahalanobis distance under (μ, S), and uₙ is the row's own weight. That is
the likeliest t law with ν degrees of freedom (Kent, Tyler and Vardi, 1994), and at ν = 0 Tyler's
scatter (1987).
"""

from collections.abc import Sequence
from typing import cast

from jax import Array

from mtjax._base.arrays import energies
from mtjax._base.backend import constant, iterate, namespace
from mtjax._base.linalg import inverse_root
from mtjax._base.rows import channel_scales, quantile_where, thin
from mtjax._base.types import AnyArray, AnyBool, AnyNumber, ArrayT
from mtjax._method.weighted import Moments

# This share of the diagonal lets float32 factor the scatter of duplicated channels.
RIDGE = 1e-5
# Standardised snapshots are held below this, so that their squares stay finite in float32.
CLIP_LIMIT = 1e15
# The tolerance is a twentieth of the sampling error of 2¹⁶ rows, the most that any model uses.
_MOST_STEPS, _TOLERANCE = 30, 2e-4


def shrinkage_share(channels: AnyNumber, size: AnyNumber) -> AnyNumber:
    """(p/(p + N))²: a quarter where a scatter is barely invertible, and soon nothing beyond."""
    return (channels / (channels + size)) ** 2


def blend(scatter: ArrayT, target: ArrayT, share: AnyNumber) -> ArrayT:
    """The scatter, moved this share of the way to the target."""
    return cast(ArrayT, (1 - share) * scatter + share * target)


def clipped_rows(y: ArrayT) -> ArrayT:
    """The rows, with any that is too large to square scaled down to `CLIP_LIMIT`."""
    xp = namespace(y)
    return y * (1 / xp.maximum(constant(xp.abs(y)).max(-1, keepdims=True) / CLIP_LIMIT, 1))


def squared_distances(residuals: AnyArray, scatter: AnyArray) -> AnyArray:
    """rᴴS⁻¹r for each row r."""
    return energies(residuals @ inverse_root(scatter).T)


def inverse_norms(distances: AnyArray) -> AnyArray:
    """1/√d, or zero for a row that has no direction or is beyond `CLIP_LIMIT`."""
    xp, has_direction = namespace(distances), (distances > 1e-20) & (distances < CLIP_LIMIT**2)
    return xp.where(has_direction, xp.where(has_direction, distances, 1) ** -0.5, 0)


def m_step(
    residuals: AnyArray, distances: AnyArray, weight: AnyArray, dof: AnyArray | None
) -> Moments:
    """One step of the estimator: the centre's move, and the new scatter.

    Args:
        residuals: the rows less the last centre, `(N, p)`.
        distances: their squared distances under the last estimate, `(N,)`.
        weight: u, `(N,)`.
        dof: ν, or None for Tyler's scatter. Its centre would stick to a single row, so it takes
            the spatial median's instead (Hettmansperger and Randles, 2002).
    """
    if dof is None:
        pull = weight * (inverse := inverse_norms(distances))
        weight = pull * inverse
    else:
        pull = weight = weight / (1 + distances / dof)
    shift = pull @ residuals / (pull.sum() + 1e-30)
    centred = residuals if dof is None else residuals - shift[None]
    scatter = (centred * (weight / (weight.sum() + 1e-30))[:, None]).T @ centred.conj()
    return Moments(cast(Array, shift), cast(Array, scatter))


def tyler(
    y: AnyArray, weight: AnyArray, live: AnyArray, *, centre: AnyBool, steps: int = _MOST_STEPS
) -> Moments:
    """Tyler's scatter of roughly standardised rows, with their centre if `centre` and else zero.

    It is shrunk towards the identity, which keeps it invertible however few the rows are (Chen,
    Wiesel and Hero, 2011). Only the coordinates that are `live`, `(p,)`, are estimated.
    """
    xp, rank = namespace(y, live), live.sum().astype(y.real.dtype)
    identity, share = xp.eye(len(live), dtype=y.dtype), RIDGE + shrinkage_share(rank, len(y))

    def step(last: Moments) -> tuple[Moments, AnyBool]:
        residuals, root = y - last.mean[None], inverse_root(last.cov)
        shift, shape = m_step(residuals, energies(residuals @ root.T), weight, None)
        shape = blend(shape * (rank / (xp.trace(shape).real + 1e-30)), identity, share)
        scatter, shift = xp.where(live[None] & live[:, None], shape, identity), shift * centre
        moved = xp.maximum(abs(root @ scatter @ root.conj().T - identity), abs(shift)[None])
        return Moments(last.mean + shift, scatter), moved.max() < _TOLERANCE

    return iterate(step, Moments(xp.zeros_like(y[0]), identity), steps)


def robust_scatter(centred: AnyArray, weight: AnyArray, *, steps: int = _MOST_STEPS) -> AnyArray:
    """Tyler's scatter of centred rows in any units, scaled so that the median distance is p."""
    xp, scales, channels = namespace(centred), channel_scales(thin(centred, 512)), centred.shape[1]
    y = clipped_rows(centred * (1 / scales[None]))
    shape = tyler(y, weight, xp.ones(channels, bool), centre=False, steps=steps).cov
    distances = squared_distances(y, shape)
    level = quantile_where(distances, distances > 0, 0.5, empty=channels) / channels
    return (shape + shape.conj().T) * (level / 2) * xp.outer(scales, scales)


def regularised(
    scatters: Sequence[ArrayT],
    sizes: Sequence[AnyArray],
    *,
    levels: Sequence[AnyNumber] | AnyArray = (1, 1),
    pooling: AnyNumber = 0,
) -> list[ArrayT]:
    """Two classes' scatters, each drawn towards the shape that they share, and that towards its
    diagonal, by the `shrinkage_share` of their effective sizes.

    Args:
        scatters: `(p, p)` each.
        sizes: their effective sample sizes.
        levels: the scale of each, relative to the shared shape.
        pooling: the least share by which each moves to that shape.
    """
    xp, channels, total = namespace(scatters), len(scatters[0]), sizes[0] + sizes[1]
    pooled = blend(scatters[0] / levels[0], scatters[1] / levels[1], sizes[1] / total)
    diagonal, stand_in = diagonal_target(pooled)
    target = blend(pooled, diagonal, shrinkage_share(channels, total))
    return [
        blend(
            scatter,
            xp.multiply(level, target),
            xp.maximum(shrinkage_share(channels, size), pooling),
        )
        + xp.multiply(RIDGE * level, diagonal)
        + stand_in
        for scatter, size, level in zip(scatters, sizes, levels, strict=True)
    ]


def diagonal_target(scatter: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The scatter's diagonal, and variances to stand in for its constant channels, as matrices."""
    xp = namespace(scatter)
    variances = xp.diagonal(scatter).real
    largest = variances.max()
    stand_in = xp.where(variances > 0, 0, xp.where(largest > 0, largest, 1))
    return xp.diag(variances).astype(scatter.dtype), xp.diag(stand_in).astype(scatter.dtype)
