"""The score of a snapshot in clutter."""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from mtjax._base.arrays import as_array, cast_like, over_rows
from mtjax._base.pytree import Pytree
from mtjax._base.types import (
    PerCell,
    PerSnapshot,
    Snapshots,
    SnapshotsLike,
)
from mtjax._clutter.space import LEAST_ENERGY, WhitenedSpace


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

    def observe(self, x: Snapshots) -> tuple[PerSnapshot, PerCell]:
        """log s, and β − c in each cell."""
        total, along = self.space.energies(x)
        held = jnp.maximum(total, LEAST_ENERGY)
        chance = over_rows(cast_like(self.chance, x), along)
        return jnp.log(held), (along - total[..., None] * chance) * (1 / held[..., None])

    def ramps(self, level: PerSnapshot) -> list[PerSnapshot]:
        """How far each level has gone, from 0 to 1, between each pair of neighbouring knots."""
        knots = cast_like(self.knots, level)
        rates = 1 / jnp.diff(knots)
        return [jnp.clip((level - knots[j]) * rates[j], 0, 1) for j in range(len(rates))]

    def terms(self, level: PerSnapshot, excess: PerCell) -> PerCell:
        """ψ in each cell."""
        chex.assert_shape(excess, (*level.shape, len(self.chance)))
        gains, ramps = cast_like(self.gains, level), self.ramps(level)
        rises, total = jnp.diff(gains, axis=1), jnp.zeros_like(excess)
        for d in reversed(range(len(gains))):
            steps = (
                ramp[..., None] * over_rows(rises[d, j], excess) for j, ramp in enumerate(ramps)
            )
            total = total * excess + sum(steps, over_rows(gains[d, 0], excess))
        return total

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self.terms(*self.observe(as_array(x)))[..., 0]
