"""The score of a whitened snapshot in clutter, and its mean over a trial in each cell."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from mtjax._base.arrays import as_array, cast_like, check_channels, clip_parts, matmul, over_rows
from mtjax._base.backend import namespace
from mtjax._base.batches import CPU_CHUNK, TPU_GAIN, map_chunks
from mtjax._base.kernels import (
    as_coefficients,
    mapped_energies,
    mapped_energy,
    mapped_planes,
    materialise,
    median,
    row_sums,
    weighted_outer_sums,
)
from mtjax._base.pytree import Pytree, static
from mtjax._base.rows import widened
from mtjax._base.types import (
    AnyArray,
    ArrayT,
    Index,
    Matrix,
    PerSnapshot,
    Snapshots,
    SnapshotsLike,
    Trials,
    Vector,
)
from mtjax._method.families import Constant
from mtjax._method.window_test import Traits
from mtjax._models.clutter.scanning import CellTest, PerCell

# Below this a whitened snapshot has no direction, and counts as showing the share that noise has.
LEAST_ENERGY = 1e-18


class Observed(NamedTuple):
    """All that a clutter test uses of a whitened snapshot.

    Attributes:
        level: the logarithm of its energy s, `(...)`.
        excess: the share β of that energy in each cell, less β's mean c under H0, `(..., K)`.
    """

    level: AnyArray
    excess: AnyArray

    @classmethod
    def of(cls, energy: AnyArray, along: AnyArray, null_share: AnyArray) -> "Observed":
        """From s, `(...)`, the part of it in each cell, `(..., K)`, and c, `(K,)`."""
        xp = namespace(energy, along)
        held, usual = xp.maximum(energy, LEAST_ENERGY), over_rows(null_share, along)
        return cls(xp.log(held), (along - energy[..., None] * usual) * (1 / held[..., None]))

    def in_cell(self, cell: Index) -> "Observed":
        """The same snapshots, `(N,)`, in that one cell."""
        return Observed(self.level, self.excess[:, cell][:, None])


class WhitenedSpace(Pytree):
    """Measures snapshots after whitening.

    Attributes:
        center: subtracted from each snapshot, `(p,)`.
        matrix: whitens what is left, `(p, p)`.
        cells: orthonormal rows that span each whitened subspace, `(K, q, p)`.
    """

    center: Vector
    matrix: Matrix
    cells: Inexact[Array, "K q p"]

    def signals(self) -> Inexact[np.ndarray, "p q"]:
        """Columns that span the first cell in the data's own coordinates, on the host."""
        return np.linalg.pinv(widened(np.asarray(self.matrix))) @ np.asarray(self.cells)[0].T

    def centred(self, x: Snapshots) -> Snapshots:
        """x less the centre, clipped so that it can be whitened and squared."""
        check_channels(x, len(self.center), "The test")
        gain = lax.stop_gradient(jnp.abs(cast_like(self.matrix, x)).max(0))
        limit = float(jnp.finfo(x.dtype).max) ** 0.5 * 2.0**-12 / jnp.where(gain > 0, gain, 1)
        return clip_parts(x - over_rows(cast_like(self.center, x), x), over_rows(limit, x))

    def whitened(self, x: Snapshots) -> list[Float[Array, "*batch p"]]:
        """The real, and for complex data the imaginary, part of the whitened snapshots."""
        x, matrix = self.centred(x), cast_like(self.matrix, x)
        return mapped_planes(x.astype(jnp.result_type(x, matrix)), matrix)

    def energies(self, x: Snapshots) -> tuple[PerSnapshot, PerCell]:
        """Each whitened snapshot's energy s, and the part of it in each cell."""
        cells = cast_like(self.cells, x)
        if cells.dtype.kind != "c" or cells[..., 0].size > 2:
            x, matrix = self.centred(x), cast_like(self.matrix, x)
            return mapped_energy(x, matrix), mapped_energies(x, matmul(cells.conj(), matrix))
        a, b = self.whitened(x)
        rows = [over_rows(row, a) for row in cells.reshape(-1, a.shape[-1])]
        products = [
            term for v in rows for term in (a * v.real + b * v.imag, b * v.real - a * v.imag)
        ]
        total, *parts = row_sums(a**2 + b**2, *products)
        along = jnp.stack(
            [real**2 + imag**2 for real, imag in zip(parts[::2], parts[1::2], strict=True)], -1
        )
        return total, along.reshape(*total.shape, *cells.shape[:2]).sum(-1)


def hat_functions(level: AnyArray, knots: AnyArray) -> AnyArray:
    """Each knot's weight in a linear interpolation at these levels: `(N,)` → `(N, J)`."""
    xp, knots = namespace(level, knots), knots.astype(level.dtype)
    # The lesser of a rising and a falling line compiles far sooner than a search of the knots.
    rates = 1 / xp.diff(knots)
    offsets = xp.clip(level, knots[0], knots[-1])[:, None] - knots[None]
    rising, falling = offsets * xp.pad(rates, (1, 0))[None], -offsets * xp.pad(rates, (0, 1))[None]
    return xp.maximum(1 + xp.where(offsets < 0, rising, falling), 0)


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
        null_share: c, the mean of β in each cell under H0, which is q/p in spherical noise, `(K,)`.
        knots: the increasing log s between which the profiles are linear, `(J,)`.
        gains: g_d at each knot, in each cell, `(D, J, K)`.
    """

    space: WhitenedSpace
    null_share: Float[Array | np.ndarray, " K"]
    knots: Float[Array | np.ndarray, " J"]
    gains: Float[Array | np.ndarray, "D J K"]

    @property
    def chance(self) -> AnyArray:
        """`null_share`, under the name that saved files and earlier programs use."""
        return self.null_share

    def observe(self, x: Snapshots) -> Observed:
        """log s, and β − c in each cell."""
        return Observed.of(*self.space.energies(x), cast_like(self.null_share, x))

    def terms(self, level: AnyArray, excess: AnyArray) -> PerCell:
        """ψ in each cell."""
        knots, gains = (cast_like(v, level) for v in (self.knots, self.gains))
        return jnp.asarray(terms(Observed(level, excess), knots, gains))

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self.terms(*self.observe(as_array(x)))[..., 0]


def over_median(level: ArrayT) -> ArrayT:
    """Log energies less their trial's median, which removes the noise level."""
    return level - median(level)[..., None]


class ClutterTest(CellTest):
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

    def scanned_cells(self) -> int:
        return len(self.score.null_share) * self.is_scan

    def traits(self) -> Traits:
        return Traits(can_slide=not self.cfar, ignores_level=self.cfar, has_steering=True)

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
        cells, null_share = (
            cast_like(self.score.space.cells, x),
            cast_like(self.score.null_share, x),
        )
        forms = jnp.einsum("kqa,kqb->kab", cells, cells.conj(), precision="highest")
        forms -= null_share[:, None, None] * jnp.eye(x.shape[-1], dtype=null_share.dtype)[None]
        rises = self._rises(x)[1]
        shapes = jnp.linalg.svd(lax.stop_gradient(rises), full_matrices=False)[0][:, : self.shapes]
        coefficients = matmul(shapes.T, rises)[:, None] * as_coefficients(forms).T[None]
        return lambda x: self._by_covariance(x, shapes, coefficients.reshape(-1, len(null_share)))

    def _rises(self, x: Trials) -> Float[Array, "D J K"]:
        return jnp.diff(cast_like(self.score.gains, x), axis=1, prepend=0)

    def evaluate_cells(self, x: Trials) -> PerCell:
        (degrees, knots, count), (n, channels) = self.score.gains.shape, x.shape[-2:]
        # Multiplications a snapshot, of which those in a matrix product cost about a third.
        shared = channels**2 * (3 + self.shapes * (1 + count / n) / 3)
        apart = count * (2 * channels * self.score.space.cells.shape[1] + 4 * knots)
        evaluate: Callable[[Trials], PerCell] = self._by_snapshot
        size = CPU_CHUNK // max(1, count // channels)
        gain = TPU_GAIN
        if degrees == 2 and shared < apart:  # its outer products take twenty times a chunk
            evaluate, size, gain = self._covariance_form(x), 2 * CPU_CHUNK // channels, 2
        return map_chunks(lambda load: jax.checkpoint(lambda: evaluate(load()))(), x, size, gain)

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
