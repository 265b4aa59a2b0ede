"""Whitening by Tyler's scatter, in the directions in which a recording has noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import abs2, energies
from mtjax._base.backend import branch, constant, fails, iterate, map_over, namespace
from mtjax._base.kernels import median
from mtjax._base.linalg import inverse_root
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.types import AnyArray, AnyBool, ArrayT
from mtjax._data.converters import dithered, rounding_variances
from mtjax._data.segments import Folds
from mtjax._method.scatter import RIDGE, clipped_rows, inverse_norms, m_step, shrinkage_share, tyler

# Enough rows to find the rank, and a start that is within a few percent.
_RANK_ROWS = 4096
# A converter is coarse if more than this share of the snapshots is its resting value. Noise of 0.6
# steps does that in 8 channels.
COARSE = 0.015
# An F test: an offset counts as real when its energy is ten times that of its own error, which
# comes from the spread between this many blocks.
_OFFSET_BLOCKS, _OFFSET_EVIDENCE = 16, 10.0

# A direction holds only rounding if it has under so many times its power, and all the others have
# `_APART` times more. Truncating towards zero has four times the power of rounding.
_ROUNDED, _TRUNCATED, _APART = 1.5, 5.0, 25.0


class Whitening(NamedTuple):
    """y = matrix·(x − center), scaled so that ‖y‖² has the median of white noise of unit power.

    A direction in which the recording has no noise, such as a dead channel, has a row of zeros.
    For several frequency bins, the fields and x have a first axis of bins.
    """

    center: AnyArray
    matrix: AnyArray

    @property
    def live(self) -> AnyArray:
        """Which coordinates of y are in use, `(p,)`."""
        return (self.matrix != 0).any(-1)

    def __call__(self, x: ArrayT) -> ArrayT:
        """y for each row of x. Being white, it needs only single precision on the host."""
        y = clipped_rows((x - self.center[..., None, :]) @ self.matrix.swapaxes(-1, -2))
        if namespace(y) is np:
            return y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
        return y


def _unit_gain(energy: AnyArray, rank: AnyArray, is_complex: bool) -> AnyArray:
    """The factor that gives these energies the median of white noise of unit power."""
    white_median = rank * (1 - 2 / (9 * rank * (1 + is_complex))) ** 3  # Wilson and Hilferty's
    xp, middle = namespace(energy), median(energy)
    # A coarse converter can leave most snapshots at the centre.
    return ((white_median / xp.where(middle > 0, middle, energy.mean())) ** 0.5).astype(
        energy.dtype
    )


def _holds_only_rounding(
    powers: AnyArray, rounding: AnyArray, if_truncated: Callable[[], AnyArray]
) -> AnyArray:
    """Which axes, strongest first, have no more power than their rounding, and far less than all
    the others. That is what is left of a direction that was removed before the data was saved.

    `if_truncated()` gives the powers once each value is moved half a step away from zero.
    """
    xp, is_near = (
        namespace(powers),
        (powers > _ROUNDED * rounding) & (powers < _TRUNCATED * rounding),
    )
    weak = (
        branch(is_near.any(), lambda: xp.minimum(powers, if_truncated()), lambda: powers)
        < _ROUNDED * rounding
    )
    weakest = xp.where(weak, np.inf, powers).min()
    # One loud source over a quiet converter looks like that too, and one axis serves no test.
    has_enough = (~weak).sum() >= xp.minimum(weak.sum(), 2)
    return weak & has_enough & (weakest > _APART * xp.where(weak, powers, 0).max())


def _projection_off(rows: AnyArray) -> AnyArray:
    """The orthogonal projection onto the snapshots x for which rows·x = 0. Rows may be zero."""
    xp = namespace(rows)
    sizes = constant(xp.abs(rows)).max(1)
    rows = rows / xp.where(sizes > 0, sizes, 1)[:, None]
    gram = rows @ rows.conj().T + xp.diag(xp.where(sizes > 0, 1e-7, 1)).astype(rows.dtype)
    basis = inverse_root(gram) @ rows
    return xp.eye(len(rows), dtype=rows.dtype) - basis.conj().T @ basis


def rough_whitening(x: AnyArray, precision: float) -> Whitening:
    """A start for `refine`, which finds the rank of data that was rounded to this precision."""
    xp, x = namespace(x), thin(x, _RANK_ROWS)
    center, size = column_medians(x), len(x)
    # Differences have no offset, whose estimate would leave the span of dependent channels.
    order = np.random.default_rng(0).permutation(size)
    steps = x - x[order]
    typical = median(xp.abs(steps).T)
    scales = xp.where(typical > 0, typical, xp.abs(steps).mean(0))
    inverse = xp.where(scales > 0, 1 / xp.where(scales > 0, scales, 1), 0)
    steps = clipped_rows(steps * inverse[None])
    damping = xp.maximum(energies(steps) / len(center), 1) ** -0.5
    steps = steps * damping[:, None]

    # The SVD has no derivative where channels are dead, so it only chooses coordinates.
    _, values, right = xp.linalg.svd(constant(steps), full_matrices=False)
    kept = values > xp.minimum(
        4 * precision * (1 + (abs(center) * inverse).max()) * size**0.5, values[0] / 100
    )
    variances = constant(rounding_variances(constant(x)) * inverse**2)

    def if_truncated() -> AnyArray:
        signs = (
            (xp.sign(x.real) + 1j * xp.sign(x.imag)) / 2**0.5 if xp.iscomplexobj(x) else xp.sign(x)
        )
        moves = (signs - signs[order]) * (3 * variances[None]) ** 0.5 * damping[:, None]
        return xp.linalg.svd(constant(steps + moves), compute_uv=False) ** 2

    # A difference holds the rounding of two snapshots, scaled down as the difference was.
    rounding = abs2(right) @ (2 * variances * constant(damping**2).sum())
    kept &= (values > 0) & ~_holds_only_rounding(values**2, rounding, if_truncated)
    axes = xp.where(kept, size**0.5 / xp.where(kept, values, 1), 0)[:, None] * right.conj()
    z = steps @ axes.T
    matrix = inverse_root(z.T @ z.conj() / size + xp.diag(~kept).astype(z.dtype)) @ axes

    # What a steering vector has along a lost direction was taken out of the data, so it is taken
    # out of the vector. Channels with no part in that direction are left alone, in any units.
    lost = right.conj() * ~kept[:, None]
    lost = lost - (steps @ lost.T).T @ (steps @ matrix.T).conj() @ matrix / size
    lost = xp.where(abs(constant(lost)) > 1e-3, lost, 0) * inverse[None]
    return Whitening(center, matrix * kept[:, None] * inverse[None] @ _projection_off(lost))


def refine(x: AnyArray, start: Whitening, *, centre: AnyBool, **options: int) -> Whitening:
    """Tyler's whitening of x, with `tyler`'s options. With `centre`, that moves too.

    It works on snapshots that `start` has whitened, so a jammer costs no digits.
    """
    xp, live, y = namespace(x), start.live, start(dithered(x))
    shift, scatter = tyler(y, xp.ones_like(y[:, 0].real), live, centre=centre, **options)
    root = inverse_root(scatter) * live[:, None]
    energy = energies((y - shift[None]) @ root.T)
    weight = inverse_norms(energy)
    center = start.center + (centre * weight / weight.sum()) @ (x - start.center[None])
    gain = _unit_gain(energy, live.sum(), xp.iscomplexobj(x))
    return Whitening(center, (gain * root @ start.matrix).astype(x.dtype))


def reweighted(x: AnyArray, tyler: Whitening, cutoff: AnyArray) -> Whitening:
    """The whitening by the covariance of x under the weights (1 + s/(cutoff·p))⁻², with s the
    energy under `tyler`.

    Tyler's scatter hardly sees an interferer that is often silent. A covariance does, and nulls it.
    """
    xp, live, y = namespace(x), tyler.live, tyler(dithered(x))
    rank = live.sum().astype(y.real.dtype)
    # `m_step` applies the weights once more. Their square makes a glitch count for nothing.
    weight = 1 / (1 + energies(y) / (cutoff * rank))
    scatter = m_step(y, energies(y), weight, cutoff * rank).cov
    loading = (RIDGE + shrinkage_share(rank, len(y))) * median(energies(y)) / rank
    root = inverse_root(widened(scatter) + xp.diag(xp.where(live, loading, 1))) * live[:, None]
    gain = _unit_gain(energies(y @ root.T), live.sum(), xp.iscomplexobj(x))
    return tyler._replace(matrix=(gain * root @ tyler.matrix).astype(tyler.matrix.dtype))


def _has_offset(x: AnyArray, whitening: Whitening) -> AnyArray:
    """Whether the centre is clearly not zero, judged by how it varies between blocks."""
    xp, y = namespace(x), whitening(x)
    weight = inverse_norms(energies(y))
    means = Folds.contiguous(min(_OFFSET_BLOCKS, len(x))).means(y * weight[:, None])
    offset = energies(whitening.matrix @ whitening.center) * median(weight) ** 2
    return offset > _OFFSET_EVIDENCE * xp.var(means, 0).sum() / (len(means) - 1)


def share_at_rest(x: AnyArray, center: AnyArray) -> AnyArray:
    """The share of the snapshots that equal the centre in every channel."""
    return namespace(x).mean((x == center[None]).all(1))


def check_rank(whitening: Whitening, least: int, remedy: str) -> None:
    """Refuse noise in fewer independent channels than one, or than the two that directions need."""
    if fails(whitening.live.sum() >= least):
        raise ValueError(
            "x0 has noise in fewer than two independent channels, so no direction can be told from "
            f"another. {remedy}"
            if least > 1
            else "x0 is constant, so it shows no noise. Record with more gain."
        )


def learn_whitening(x: AnyArray, least_rank: int = 2) -> Whitening:
    """The whitening of a recording of noise. Its centre is zero unless there is an offset.

    An estimated zero would make a level-free statistic change with the level.
    """
    channels, precision = x.shape[1], float(np.finfo(x.dtype).eps)
    x = widened(x)
    if len(x) < 2 * channels + 2:
        hint = " It looks transposed: snapshots are rows, so pass x0.T." * (channels > len(x))
        raise ValueError(
            f"x0 has too few snapshots for the scatter of {channels} channels: {len(x)}, "
            f"where at least {2 * channels + 2} are needed. Record more, or use fewer channels."
            + hint
        )
    rough = rough_whitening(x, precision)
    # A coarse converter's resting value is the centre exactly. An estimate would lie just beside
    # it, and give all the snapshots at rest one false direction.
    is_fixed = share_at_rest(x, rough.center) > max(COARSE, 2 / len(x))
    remedy = "Use more channels or finer quantisation, or model=Discriminant() with two recordings."
    check_rank(rough, least_rank, remedy)

    def one_pass(state: tuple[Whitening, AnyBool]) -> tuple[tuple[Whitening, AnyBool], AnyBool]:
        found = refine(x, state[0], centre=state[1])
        keeps = is_fixed | state[1] & _has_offset(*constant((x, found)))
        return (found._replace(center=keeps * found.center), np.False_), keeps

    # With a centre; and if that is not clearly there, again without.
    start: tuple[Whitening, AnyBool] = (rough, ~is_fixed)
    return iterate(one_pass, start, 2)[0]


def whitening_of_bins(x: AnyArray, unit: AnyArray, spectra: AnyArray, least_rank: int) -> Whitening:
    """Tyler's whitening of each bin of the spectra of x ÷ unit, without the directions in which x
    holds only rounding."""
    rough = rough_whitening(widened(x), float(np.finfo(x.dtype).eps))
    check_rank(rough, least_rank, "Use more sensors.")
    matrices = namespace(x).stack([rough.matrix * unit[None] + 0j] * len(spectra))
    start = Whitening(0 * matrices[:, 0], matrices)
    return each_bin(lambda x, start: refine(widened(x), start, centre=False), spectra, start)


def each_bin(
    function: Callable[[AnyArray, Whitening], Whitening], x: AnyArray, start: Whitening
) -> Whitening:
    """The function's whitening of snapshots `(N, p)`, or of each bin of `(B, N, p)`."""
    return function(x, start) if x.ndim == 2 else map_over(lambda own: function(*own), (x, start))
