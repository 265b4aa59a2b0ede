"""Whitening by Tyler's scatter, in the directions in which a recording has noise."""

from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.backend import constant, fails, is_tracing, iterate, namespace
from mtjax._base.folds import Folds
from mtjax._base.kernels import median
from mtjax._base.linalg import inverse_root
from mtjax._base.recordings import column_medians, thin, widened
from mtjax._base.types import AnyArray
from mtjax._method.scatter import inverse_norms, tyler, within_reach

# Enough rows to find the rank, and a start that is within a few percent.
_RANK_ROWS = 4096
# An F test: an offset counts as real when its energy is ten times that of its own error, which
# comes from the spread between this many blocks.
_OFFSET_BLOCKS, _OFFSET_EVIDENCE = 16, 10.0


class Whitening(NamedTuple):
    """y = matrix·(x − center), scaled so that ‖y‖² has the median of white noise of unit power.

    A direction in which the recording has no noise, such as a dead channel, has a row of zeros.
    """

    center: AnyArray
    matrix: AnyArray

    @property
    def live(self) -> AnyArray:
        """Which coordinates of y are in use, `(p,)`."""
        return (self.matrix != 0).any(1)

    def __call__(self, x: AnyArray) -> AnyArray:
        """y for each row of x. Being white, it needs only single precision on the host."""
        y = within_reach((x - self.center[None]) @ self.matrix.T)
        if namespace(y) is np:
            return y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
        return y


def _unit_gain(energy: AnyArray, rank: AnyArray, is_complex: bool) -> AnyArray:
    """The factor that gives these energies the median of white noise of unit power."""
    white_median = rank * (1 - 2 / (9 * rank * (1 + is_complex))) ** 3  # Wilson and Hilferty's
    return ((white_median / median(energy)) ** 0.5).astype(energy.dtype)


def rough_whitening(x: AnyArray, precision: float) -> Whitening:
    """A start for `refine`, which finds the rank of data that was rounded to this precision."""
    xp, x = namespace(x), thin(x, _RANK_ROWS)
    center, size = column_medians(x), len(x)
    # Differences have no offset, whose estimate would leave the span of dependent channels.
    steps = x - x[np.random.default_rng(0).permutation(size)]
    typical = median(abs(steps).T)
    scales = xp.where(typical > 0, typical, abs(steps).mean(0))
    inverse = xp.where(scales > 0, 1 / xp.where(scales > 0, scales, 1), 0)
    steps = within_reach(steps * inverse[None])
    steps = steps * xp.maximum(energies(steps) / len(center), 1)[:, None] ** -0.5

    # The SVD has no derivative where channels are dead, so it only chooses coordinates.
    _, values, right = xp.linalg.svd(constant(steps), full_matrices=False)
    rounding = 4 * precision * (1 + (abs(center) * inverse).max()) * size**0.5
    kept = (values > xp.minimum(rounding, values[0] / 100)) & (values > 0)
    axes = xp.where(kept, size**0.5 / xp.where(kept, values, 1), 0)[:, None] * right.conj()
    z = steps @ axes.T
    scatter = z.T @ z.conj() / size + xp.diag(~kept).astype(z.dtype)
    return Whitening(center, inverse_root(scatter) @ axes * kept[:, None] * inverse[None])


def refine(x: AnyArray, start: Whitening, *, centre: AnyArray, **options: int) -> Whitening:
    """Tyler's whitening of x, with `tyler`'s options. With `centre`, that moves too.

    It works on snapshots that `start` has whitened, so a jammer costs no digits.
    """
    xp, live, y = namespace(x), start.live, start(x)
    shift, scatter = tyler(y, xp.ones_like(y[:, 0].real), live, centre=centre, **options)
    root = inverse_root(scatter) * live[:, None]
    energy = energies((y - shift[None]) @ root.T)
    weight = inverse_norms(energy)
    center = start.center + (centre * weight / weight.sum()) @ (x - start.center[None])
    gain = _unit_gain(energy, live.sum(), xp.iscomplexobj(x))
    return Whitening(center, (gain * root @ start.matrix).astype(x.dtype))


def _has_offset(x: AnyArray, whitening: Whitening) -> AnyArray:
    """Whether the centre is clearly not zero, judged by how it varies between blocks."""
    xp, y = namespace(x), whitening(x)
    weight = inverse_norms(energies(y))
    means = Folds.contiguous(min(_OFFSET_BLOCKS, len(x))).means(y * weight[:, None])
    offset = energies(whitening.matrix @ whitening.center) * median(weight) ** 2
    return offset > _OFFSET_EVIDENCE * xp.var(means, 0).sum() / (len(means) - 1)


def learn_whitening(x: AnyArray) -> Whitening:
    """The whitening of a recording of noise. Its centre is zero unless there is an offset.

    An estimated zero would make a level-free statistic change with the level.
    """
    channels, precision = x.shape[1], float(np.finfo(x.dtype).eps)
    if not is_tracing():
        x = widened(x[x.any(1)])  # a gap that was filled with zeros is no noise
    if len(x) < 2 * channels + 2:
        hint = " It looks transposed: snapshots are rows, so pass x0.T." * (channels > len(x))
        raise ValueError(
            f"x0 has too few snapshots for the scatter of {channels} channels: {len(x)} that "
            f"are not zero, where at least {2 * channels + 2} are needed. Record more, or use "
            f"fewer channels.{hint}"
        )
    rough = rough_whitening(x, precision)
    if fails(rough.live.sum() >= 2):
        raise ValueError(
            "x0 has noise in fewer than two independent channels, so no direction can be "
            "told from another. Use more channels, or model=Discriminant() with two recordings."
        )

    def one_pass(state: tuple[Whitening, AnyArray]) -> tuple[tuple[Whitening, AnyArray], AnyArray]:
        found = refine(x, state[0], centre=state[1])
        keeps = state[1] & _has_offset(*constant((x, found)))
        return (found._replace(center=keeps * found.center), np.False_), keeps

    # With a centre; and if that is not clearly there, again without.
    return iterate(one_pass, (rough, np.True_), 2)[0]
