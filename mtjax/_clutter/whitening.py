"""Tyler's scatter with a robust centre, as a whitening of the snapshots.

Each step works on snapshots that the last one whitened, so a jammer costs no digits.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mtjax._base.arrays import energies
from mtjax._base.backend import namespace
from mtjax._base.recordings import column_medians, widened
from mtjax._base.types import AnyArray, HostRecording

_MOST_ITERATIONS, _TOLERANCE = 30, 2e-4
_RANK_ROWS, _OFFSET_BLOCKS = 4096, 16
# An offset counts as real when its energy is this many times that of its own error.
_OFFSET_EVIDENCE = 10.0
# Whitened coordinates are held below this, so that their squares stay finite in float32.
_REACH = 1e15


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
        xp = namespace(x, self.matrix)
        y = (x - self.center[None]) @ self.matrix.T
        return y * (1 / xp.maximum(abs(y).max(1, keepdims=True) / _REACH, 1))


def _inverse_norms(energy: AnyArray) -> AnyArray:
    xp = namespace(energy)
    return xp.where((energy > 0) & (energy < _REACH**2), xp.maximum(energy, 1e-20) ** -0.5, 0)


def _unit_gain(energy: AnyArray, rank: AnyArray, is_complex: bool) -> AnyArray:
    """The factor that gives these energies the median of white noise of unit power."""
    white_median = rank * (1 - 2 / (9 * rank * (1 + is_complex))) ** 3
    return ((white_median / namespace(energy).median(energy)) ** 0.5).astype(energy.dtype)


def rough_whitening(x: AnyArray, precision: float) -> Whitening:
    """A start for `refine`, which finds the rank of data that was rounded to this precision."""
    xp, size = namespace(x), min(len(x), _RANK_ROWS)
    x = x[np.linspace(0, len(x) - 1, size).astype(int)]
    center = column_medians(x)
    # Differences have no offset, whose estimate would leave the span of dependent channels.
    steps = x - x[np.random.default_rng(0).permutation(size)]
    typical = xp.median(abs(steps), 0)
    scales = xp.where(typical > 0, typical, abs(steps).mean(0))
    inverse = xp.where(scales > 0, 1 / xp.where(scales > 0, scales, 1), 0)
    steps = steps * inverse[None]
    steps = steps * (1 / xp.maximum(abs(steps).max(1, keepdims=True), 1))
    _, values, right = xp.linalg.svd(steps, full_matrices=False)
    rounding = 4 * precision * (1 + (abs(center) * inverse).max()) * size**0.5
    kept = (values > xp.minimum(rounding, values[0] / 100)) & (values > 0)
    gains = xp.where(kept, size**0.5 / xp.where(kept, values, 1), 0)
    return Whitening(center, gains[:, None] * right.conj() * inverse[None])


def _step(
    y: AnyArray, live: AnyArray, state: Whitening, *, centre: bool
) -> tuple[Whitening, AnyArray]:
    """One round of Hettmansperger and Randles' iteration, and how far it moved."""
    xp, rank = namespace(y), live.sum().astype(y.real.dtype)
    z = (y - state.center[None]) @ state.matrix.T
    energy = energies(z)
    weight = _inverse_norms(energy)
    signs = z * weight[:, None]
    shape = signs.T @ signs.conj() * (rank / (weight > 0).sum().astype(rank.dtype))
    # With few snapshots the scatter is drawn towards the start's, which keeps it invertible.
    share, identity = (rank / (rank + len(y))) ** 2, xp.eye(len(live), dtype=y.dtype)
    start = state.matrix @ state.matrix.conj().T
    start = start * (rank / (xp.diagonal(start).real * live).sum())
    shape = xp.where(live[None] & live[:, None], (1 - share) * shape + share * start, identity)
    shift = xp.linalg.solve(state.matrix, signs.sum(0) / weight.sum()) if centre else 0
    matrix = xp.linalg.solve(xp.linalg.cholesky(shape), state.matrix)
    moved = xp.maximum(abs(shape - identity).max(), centre * abs(signs.mean(0)).max())
    return Whitening(state.center + shift, matrix), moved


def refine(
    x: AnyArray, start: Whitening, *, centre: bool, steps: int = _MOST_ITERATIONS
) -> Whitening:
    """Tyler's whitening of x, iterated from `start`. With `centre`, that moves too."""
    xp, live = namespace(x), start.live
    y = start(x)
    if xp is np:
        y = y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
    state = Whitening(xp.zeros_like(y[0]), xp.eye(len(live), dtype=y.dtype))
    step = functools.partial(_step, y, live, centre=centre)
    if xp is jnp:
        state = lax.fori_loop(0, steps, lambda _, state: step(state)[0], state)
    for _ in range(steps if xp is np else 0):
        state, moved = step(state)
        if moved < _TOLERANCE:
            break
    matrix, center = (state.matrix @ start.matrix).astype(x.dtype), start.center
    energy = energies(state(y))
    if centre:
        weight = _inverse_norms(energy)
        center = center + (weight / weight.sum()) @ (x - center[None])
    return Whitening(center, matrix * _unit_gain(energy, live.sum(), xp.iscomplexobj(x)))


def has_offset(x: HostRecording, whitening: Whitening) -> bool:
    """Whether the centre is clearly not zero, judged by how it varies between blocks."""
    y = whitening(x)
    weight = _inverse_norms(energies(y))
    blocks = np.array_split(y * weight[:, None], min(_OFFSET_BLOCKS, len(x)))
    error = np.var([block.mean(0) for block in blocks], 0).sum() / (len(blocks) - 1)
    offset = energies(whitening.matrix @ whitening.center) * np.median(weight) ** 2
    return bool(offset > _OFFSET_EVIDENCE * error)


def learn_whitening(x: HostRecording, name: str = "x0") -> Whitening:
    """The whitening of a recording, in float64. Its centre is zero unless there is an offset.

    An estimated zero would make a level-free statistic change with the level.
    """
    size, channels = x.shape
    precision = float(np.finfo(x.dtype).eps)
    x = widened(x[x.any(1)])  # a gap that was filled with zeros is no noise
    if len(x) < 2 * channels + 2:
        hint = f" It looks transposed: snapshots are rows, so pass {name}.T." * (channels > size)
        raise ValueError(
            f"{name} has too few snapshots for the scatter of {channels} channels: {len(x)} that "
            f"are not zero, where at least {2 * channels + 2} are needed. Record more, or use "
            f"fewer channels.{hint}"
        )
    rough = rough_whitening(x, precision)
    if rough.live.sum() < 2:
        raise ValueError(
            f"{name} has noise in fewer than two independent channels, so no direction can be "
            "told from another. Use more channels, or model=Discriminant() with two recordings."
        )
    whitening = refine(x, rough, centre=True)
    if has_offset(x, whitening):
        return whitening
    return refine(x, whitening._replace(center=0 * whitening.center), centre=False)
