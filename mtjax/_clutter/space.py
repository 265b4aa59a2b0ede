"""The whitening and the signal subspaces that a rule keeps."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from mtjax._base.arrays import cast_like, check_channels, clip_parts, matmul, over_rows
from mtjax._base.kernels import mapped_energies, mapped_energy
from mtjax._base.pytree import Pytree
from mtjax._base.types import Matrix, PerCell, PerSnapshot, Snapshots, Vector

# Below this a whitened snapshot has no direction, and counts as showing the chance share.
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

    def energies(self, x: Snapshots) -> tuple[PerSnapshot, PerCell]:
        """Each whitened snapshot's energy s, and the part of it in each cell."""
        x, matrix = self.centred(x), cast_like(self.matrix, x)
        forms = matmul(cast_like(self.cells, x).conj(), matrix)
        return mapped_energy(x, matrix), mapped_energies(x, forms)
