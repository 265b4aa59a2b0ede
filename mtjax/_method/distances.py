"""Squared distances, on which radial MT-functions are built."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.arrays import (
    as_array,
    cast_like,
    check_channels,
    matmul,
    over_rows,
    saturate,
    working_dtype,
)
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import energy, mapped_energy, project
from mtjax._base.linalg import clipped_offset, orthonormal_basis, unclipped, whitening
from mtjax._base.overrides import overrides
from mtjax._base.pytree import Pytree, internal
from mtjax._base.types import Basis, PerSnapshot, Snapshots, SnapshotsLike, Vector


class Residual(Pytree):
    """Squared distance from a subspace, ‖P⊥x‖², as in (33) and (44): `(..., p)` → `(...)`.

    Args:
        basis: a vector `(p,)` or the columns of a `(p, q)` matrix, of any rank and norm.

    Example:
        >>> float(mt.Residual([2.0, 0.0])([5.0, 3.0]))
        9.0
    """

    basis: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.basis) not in (1, 2):
            raise ValueError(
                f"A basis is a vector (p,) or a matrix (p, q), not of shape {np.shape(self.basis)}."
            )

    @internal
    def origin(self) -> Vector:
        """A zero residual, `(p,)`."""
        basis = jnp.asarray(self.basis)
        return jnp.zeros(len(basis), basis.dtype)

    @internal
    def orthonormal_basis(self, x: Snapshots) -> Basis:
        """Orthonormal columns with the basis's span, in the precision of x."""
        basis = jnp.asarray(self.basis)
        check_channels(x, len(basis), "The basis")
        # The rank is judged at the precision that the basis was given in.
        return cast_like(orthonormal_basis(basis), x)

    @with_own_settings
    def residual(self, x: SnapshotsLike) -> Snapshots:
        """P⊥x, `(..., p)`, whose squared norm is the distance."""
        x = saturate(as_array(x))
        basis = self.orthonormal_basis(x)
        if basis.shape[1] > 2:
            return x - matmul(matmul(x, basis.conj()), basis.T)
        return x - sum(project(x, column)[..., None] * over_rows(column, x) for column in basis.T)

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return energy(self.residual(x))


class Mahalanobis(Pytree):
    """(x − c)ᴴS⁻¹(x − c): `(..., p)` → `(...)`.

    Args:
        center: c, `(p,)`.
        scatter: S, `(p, p)`. The distance is NaN unless it is positive definite.
    """

    center: ArrayLike
    scatter: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.center) != 1 or np.shape(self.scatter) != np.shape(self.center) * 2:
            raise ValueError(
                "Mahalanobis needs a center (p,) and a scatter (p, p), but got "
                f"{np.shape(self.center)} and {np.shape(self.scatter)}."
            )

    @internal
    def origin(self) -> Vector:
        """A zero residual, `(p,)`."""
        return jnp.zeros(np.shape(self.center), jnp.result_type(self.center, self.scatter))

    def _whitening(self, x: SnapshotsLike) -> tuple[Array, Array]:
        x, center = as_array(x), jnp.asarray(self.center)
        check_channels(x, len(center), "The center")
        scatter = cast_like(self.scatter, x)
        return clipped_offset(x, center, scatter), whitening(scatter)[0]

    @with_own_settings
    def residual(self, x: SnapshotsLike) -> Snapshots:
        """x − c, whitened by the Cholesky factor of S, `(..., p)`."""
        centred, inverse = self._whitening(x)
        return matmul(centred, inverse.T)

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        if overrides(self, "residual"):
            return energy(self.residual(x))
        return unclipped(mapped_energy(*self._whitening(x)))


def check_residual(distance: Residual) -> None:
    """Refuse a signal subspace that fills the whole space."""
    basis = np.asarray(distance.basis).reshape(np.shape(distance.basis)[0], -1)
    peaks = np.abs(basis).max(0)
    values = np.linalg.svd(basis / np.where(peaks > 0, peaks, 1), compute_uv=False)
    if (values > 16 * np.finfo(working_dtype(basis.dtype)).eps * values[0]).sum() == len(basis):
        raise ValueError(
            f"The signal subspace spans all {len(basis)} channels and leaves no residual to "
            "weigh snapshots by. Use more channels, or model=Learned()."
        )
