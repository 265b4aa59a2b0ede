"""The score of a snapshot in clutter."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from mtjax._base.arrays import as_array, cast_like, matmul, over_rows
from mtjax._base.backend import namespace
from mtjax._base.pytree import Pytree
from mtjax._base.types import AnyArray, PerCell, PerSnapshot, Snapshots, SnapshotsLike
from mtjax._clutter.cells import Observed
from mtjax._clutter.space import WhitenedSpace


def hat_functions(level: AnyArray, knots: AnyArray) -> AnyArray:
    """Each knot's weight in a linear interpolation at these levels: `(N,)` → `(N, J)`."""
    xp, index = namespace(level, knots), np.arange(len(knots), dtype=level.dtype)
    position = xp.interp(level, knots, index).astype(level.dtype)
    return xp.maximum(1 - abs(position[:, None] - index[None]), 0)


def _interpolated(level: AnyArray, knots: AnyArray, gains: AnyArray) -> list[AnyArray]:
    """Each profile at each level, `(..., K)`: on one recording a matrix product, and on a batch
    of trials a sum, which XLA fuses with the rest of the statistic."""
    if level.ndim == 1:
        hats = hat_functions(level, knots)
        return [matmul(hats, gain) for gain in gains]
    rates, rises = 1 / jnp.diff(knots), jnp.diff(gains, axis=1)
    ramps = [jnp.clip((level - knots[j]) * rates[j], 0, 1)[..., None] for j in range(len(rates))]
    return [
        sum(
            (ramp * over_rows(rises[d, j], ramp) for j, ramp in enumerate(ramps)),
            over_rows(gains[d, 0], ramps[0]),
        )
        for d in range(len(gains))
    ]


def terms(seen: Observed, knots: AnyArray, gains: AnyArray) -> AnyArray:
    """ψ for each snapshot and cell, `(..., K)`, from the profiles' values `gains`, `(D, J, K)`."""
    *lower, total = _interpolated(seen.level, knots, gains)
    for profile in reversed(lower):
        total = total * seen.excess + profile
    return total


def with_knots(knots: AnyArray, gains: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """The same profiles on so many knots, of which the last change nothing."""
    xp, extra = namespace(knots, gains), count - len(knots)
    more = knots[-1] + np.arange(1, extra + 1, dtype=np.float32)
    return xp.append(knots, more), xp.pad(gains, [(0, 0), (0, extra), (0, 0)], "edge")


class ClutterScore(Pytree):
    """ψ = Σ g_d(log s)·(β − c)^d: `(..., p)` → `(...)`, in the first of its cells.

    s is the whitened snapshot's energy, and β the share of it in a cell's subspace.

    Attributes:
        space: the whitening and the cells.
        chance: c, the mean of β in each cell under H0, which is q/p in spherical noise, `(K,)`.
        knots: the increasing log s between which the profiles are linear, `(J,)`.
        gains: g_d at each knot, in each cell, `(D, J, K)`.
    """

    space: WhitenedSpace
    chance: Float[Array | np.ndarray, " K"]
    knots: Float[Array | np.ndarray, " J"]
    gains: Float[Array | np.ndarray, "D J K"]

    def observe(self, x: Snapshots) -> Observed:
        """log s, and β − c in each cell."""
        return Observed.of(*self.space.energies(x), cast_like(self.chance, x))

    def terms(self, level: PerSnapshot, excess: PerCell) -> PerCell:
        """ψ in each cell."""
        return terms(
            Observed(level, excess), *(cast_like(v, level) for v in (self.knots, self.gains))
        )

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self.terms(*self.observe(as_array(x)))[..., 0]
