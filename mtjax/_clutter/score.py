"""The score of a snapshot in clutter, and the tests that average it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from mtjax._base.arrays import as_array, cast_like, over_rows
from mtjax._base.batch import CPU_CHUNK, Load, map_chunks
from mtjax._base.kernels import median
from mtjax._base.pytree import Pytree, static
from mtjax._base.types import (
    PerCell,
    PerSnapshot,
    Series,
    Snapshots,
    SnapshotsLike,
    Trials,
)
from mtjax._clutter.space import LEAST_ENERGY, WhitenedSpace
from mtjax._method.families import Constant
from mtjax._method.weighted import Evaluation
from mtjax._statistics.statistic import Test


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


def over_median(level: Series) -> Series:
    """Log energies less their trial's median, which removes the noise level."""
    return level - median(level)[..., None]


class ClutterTest(Test):
    """The mean of a `ClutterScore` over a trial, in the cell where it is largest.

    Attributes:
        score: ψ.
        cfar: whether s is taken over its median in the trial.
        is_scan: whether the user asked for cells, of which there may be just one.
    """

    score: ClutterScore
    cfar: bool = static()
    is_scan: bool = static()

    @property
    def u(self) -> Constant:
        """The profiles do the weighing, so the mean is a plain one."""
        return Constant()

    def cell_count(self) -> int:
        return len(self.score.chance) * self.is_scan

    def evaluate_cells(self, x: Trials) -> PerCell:
        def chunk(load: Load) -> PerCell:
            level, excess = self.score.observe(load())
            return self.score.terms(over_median(level) if self.cfar else level, excess).mean(-2)

        size = CPU_CHUNK // max(1, len(self.score.chance) // x.shape[-1])
        return map_chunks(lambda load: jax.checkpoint(lambda: chunk(load))(), x, size)

    def evaluate(self, x: Trials) -> Evaluation:
        value = self.evaluate_cells(x).max(-1)
        return value, jnp.full_like(value, x.shape[-2])

    def describe(self) -> str:
        """The test in a few words."""
        cells, rank, _ = self.score.space.cells.shape
        where = (
            f"a scan of {cells} cells"
            if self.is_scan
            else "one direction"
            if rank == 1
            else "one subspace"
        )
        return f"adaptive, {where}" + ", CFAR" * self.cfar

    def parts(self) -> dict[str, object]:
        return {"test": self.describe()}
