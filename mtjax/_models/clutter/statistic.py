"""The mean of a clutter score over a trial, in each cell."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from mtjax._base.arrays import cast_like, matmul
from mtjax._base.backend import namespace
from mtjax._base.batches import CPU_CHUNK, map_chunks
from mtjax._base.kernels import as_coefficients, materialise, median, row_sums, weighted_outer_sums
from mtjax._base.pytree import replace, static
from mtjax._base.rows import Windows
from mtjax._base.types import PerCell, Series, Trials
from mtjax._method.families import Constant
from mtjax._method.statistic import Test, Traits
from mtjax._method.weighted import Evaluation
from mtjax._models.clutter.learning import MOST_SQUARED_CELLS
from mtjax._models.clutter.profiles import MOST_KNOTS
from mtjax._models.clutter.score import LEAST_ENERGY, ClutterScore, with_knots


def over_median(level: Series) -> Series:
    """Log energies less their trial's median, which removes the noise level."""
    return level - median(level)[..., None]


class ClutterTest(Test):
    """The mean of a `ClutterScore` over a trial, in the cell where it is largest.

    Attributes:
        score: ψ.
        cfar: whether s is taken over its median in the trial.
        is_scan: whether the user asked for cells, of which there may be just one.
        shapes: of how many profiles all the cells' g₁ are mixtures.
    """

    score: ClutterScore
    cfar: bool = static()
    is_scan: bool = static()
    shapes: int = static()

    @property
    def u(self) -> Constant:
        """The profiles do the weighing, so the mean is a plain one."""
        return Constant()

    def traits(self) -> Traits:
        cells = len(self.score.chance) * self.is_scan
        return Traits(cells, can_slide=not self.cfar, ignores_level=self.cfar, has_steering=True)

    def signals(self) -> Inexact[np.ndarray, "p q"] | None:
        return None if self.is_scan else self.score.space.signals()

    def _by_snapshot(self, x: Trials) -> PerCell:
        level, excess = self.score.observe(x)
        return materialise(
            self.score.terms(over_median(level) if self.cfar else level, excess)
        ).mean(-2)

    def _by_covariance(
        self, x: Trials, shapes: Float[Array, "J R"], coefficients: Float[Array, "R*pp K"]
    ) -> PerCell:
        """Where ψ is linear in β, a covariance for each shape of profile serves every cell."""
        planes = self.score.space.whitened(x)
        squares = row_sums(*(plane**2 for plane in planes))
        energy = jnp.maximum(functools.reduce(jnp.add, squares), LEAST_ENERGY)
        level, inverse = materialise((jnp.log(energy), 1 / energy))
        level = over_median(level) if self.cfar else level
        knots = cast_like(self.score.knots, x)
        starts, rates = jnp.append(-jnp.inf, knots[:-1]), jnp.append(1, 1 / jnp.diff(knots))
        ramps = jnp.clip((level[None] - starts[:, None, None]) * rates[:, None, None], 0, 1)
        sums = weighted_outer_sums(planes, matmul(shapes.T, ramps) * inverse[None])
        offsets = matmul(ramps.sum(2).T, self._rises(x)[0])
        return (matmul(sums, coefficients) + offsets) / x.shape[1]

    def _covariance_form(self, x: Trials) -> Callable[[Trials], PerCell]:
        cells, chance = cast_like(self.score.space.cells, x), cast_like(self.score.chance, x)
        forms = jnp.einsum("kqa,kqb->kab", cells, cells.conj(), precision="highest")
        forms -= chance[:, None, None] * jnp.eye(x.shape[-1], dtype=chance.dtype)[None]
        rises = self._rises(x)[1]
        shapes = jnp.linalg.svd(lax.stop_gradient(rises), full_matrices=False)[0][:, : self.shapes]
        coefficients = matmul(shapes.T, rises)[:, None] * as_coefficients(forms).T[None]
        return lambda x: self._by_covariance(x, shapes, coefficients.reshape(-1, len(chance)))

    def _rises(self, x: Trials) -> Float[Array, "D J K"]:
        return jnp.diff(cast_like(self.score.gains, x), axis=1, prepend=0)

    def evaluate_cells(self, x: Trials) -> PerCell:
        (degrees, knots, count), (n, channels) = self.score.gains.shape, x.shape[-2:]
        # Multiplications a snapshot, of which those in a matrix product cost about a third.
        shared = channels**2 * (3 + self.shapes * (1 + count / n) / 3)
        apart = count * (2 * channels * self.score.space.cells.shape[1] + 4 * knots)
        evaluate: Callable[[Trials], PerCell] = self._by_snapshot
        size = CPU_CHUNK // max(1, count // channels)
        if degrees == 2 and shared < apart:
            evaluate, size = self._covariance_form(x), 2 * CPU_CHUNK // channels
        return map_chunks(lambda load: jax.checkpoint(lambda: evaluate(load()))(), x, size)

    def evaluate(self, x: Trials) -> Evaluation:
        value = self.evaluate_cells(x).max(-1)
        return value, jnp.full_like(value, x.shape[-2])

    def of_one_shape(self) -> "ClutterTest":
        knots, gains = with_knots(self.score.knots, self.score.gains, MOST_KNOTS + 1)
        extra = (3 if gains.shape[2] <= MOST_SQUARED_CELLS else 2) - len(gains)
        gains = namespace(gains).pad(gains, [(0, extra), (0, 0), (0, 0)])
        return replace(
            self, score=replace(self.score, knots=knots, gains=gains), shapes=min(gains.shape[1:])
        )

    def slide(self, x: Trials, layout: Windows) -> tuple[Evaluation, PerCell | None]:
        cells = layout.sums(self.evaluate_cells(layout.cut(x))) / layout.segments
        size = jnp.full_like(cells[:, 0], layout.rows)
        return (cells.max(-1), size), cells if self.is_scan else None

    def describe(self) -> str:
        """The test in a few words."""
        cells, rank, _ = self.score.space.cells.shape
        where = (
            f"a scan of {cells} steering vectors"
            if self.is_scan
            else "one direction"
            if rank == 1
            else "one subspace"
        )
        return f"adaptive, {where}" + ", CFAR" * self.cfar

    def parts(self) -> dict[str, object]:
        return {"test": self.describe()}
