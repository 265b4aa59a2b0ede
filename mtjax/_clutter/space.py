"""The whitening and the signal subspaces that a rule keeps."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from mtjax._base.arrays import cast_like, check_channels, clip_parts, matmul, over_rows
from mtjax._base.kernels import mapped_energies, mapped_energy, mapped_planes, row_sums
from mtjax._base.pytree import Pytree
from mtjax._base.types import Matrix, PerCell, PerSnapshot, Snapshots, Vector

# Below this a whitened snapshot has no direction, and counts as showing the share that noise has.
LEAST_ENERGY = 1e-18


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
