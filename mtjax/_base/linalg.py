"""Orthonormal bases and whitening, for matrices in any units."""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from mtjax._base.arrays import abs2, cast_like, clip_parts, matmul, over_rows, unit_columns
from mtjax._base.sharding import on_any_mesh
from mtjax._base.types import ArrayT, Basis, Matrix, Scalar, Snapshots, Vector


@on_any_mesh
def cholesky(cov: Matrix) -> Matrix:
    """L, where cov = LLᴴ.

    The TPU's compiler of JAX 0.12 crashes on a complex one in a program for several chips. So there
    each entry becomes a real 2×2 block, whose factor has the blocks of L.
    """

    def in_blocks(cov: Matrix) -> Matrix:
        one, turn = np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], cov.real.dtype)
        factor = jnp.linalg.cholesky(jnp.kron(cov.real, one) + jnp.kron(cov.imag, turn))
        return lax.complex(factor[::2, ::2], factor[1::2, ::2])

    if not jnp.iscomplexobj(cov):
        return jnp.linalg.cholesky(cov)
    return lax.platform_dependent(cov, tpu=in_blocks, default=jnp.linalg.cholesky)


def small_svd(matrix: Matrix) -> tuple[Matrix, Array, Matrix]:
    """The thin SVD of a small matrix. Vectors of a singular value that is zero may be anything.

    A TPU's own complex SVD shares the fault of `cholesky`. There it comes from the
    eigenvectors of [[0, M], [Mᴴ, 0]], which lose half as many digits as those of MᴴM.
    """
    rows, count = len(matrix), min(matrix.shape)

    def by_eigh() -> tuple[Matrix, Array, Matrix]:
        upper = jnp.pad(matrix, ((0, matrix.shape[1]), (rows, 0)))
        values, vectors = (
            part[..., ::-1][..., :count] for part in jnp.linalg.eigh(upper + upper.conj().T)
        )
        return unit_columns(vectors[:rows]), abs(values), unit_columns(vectors[rows:]).conj().T

    def usual() -> tuple[Matrix, Array, Matrix]:
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return left, values, right

    return lax.platform_dependent(tpu=by_eigh, default=usual)


def orthonormal_basis(basis: Vector | Basis) -> Basis:
    """Orthonormal columns with the span of `basis`, then zero columns past its rank."""
    chex.assert_rank(basis, {1, 2})
    columns = unit_columns(basis[:, None] if basis.ndim == 1 else basis)
    if columns.shape[1] == 1:
        return columns
    fixed = lax.stop_gradient(columns)
    left, values, right = small_svd(fixed)
    kept = (values > 16 * jnp.finfo(values.dtype).eps * values[0])[None]
    # The SVD has no derivative at repeated values, so the span is moved by hand: to first
    # order in `columns - fixed`, which is zero, then orthonormalised by a Newton step.
    inverse = right.conj().T / jnp.where(kept, values[None], 1)
    moved = jnp.where(kept, left + matmul(columns - fixed, inverse), 0)
    return 1.5 * moved - 0.5 * matmul(moved, matmul(moved.conj().T, moved))


def rank_if_spanning(orthonormal: Array, columns: Array) -> Array:
    """The rank of an `orthonormal_basis` if it spans the columns to rounding, else 0."""
    chex.assert_equal_shape_prefix([orthonormal, columns], 1)
    columns = unit_columns(columns)
    outside = columns - matmul(orthonormal, matmul(orthonormal.conj().T, columns))
    tolerance = 256 * max(jnp.finfo(part.dtype).eps for part in (orthonormal, columns))
    return jnp.where(abs2(outside).sum() < tolerance**2, abs2(orthonormal).sum().round(), 0)


def _reach(x: Array) -> float:
    """The standard deviations at which `clipped_offset` clips, to keep a square finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.5 * 2.0**-20


def clipped_offset(x: Snapshots, mean: ArrayLike, cov: Matrix) -> Snapshots:
    """x − mean, clipped so that it can be whitened and squared."""
    scale = lax.stop_gradient(jnp.sqrt(jnp.diagonal(cast_like(cov, x)).real))
    return clip_parts(x - over_rows(cast_like(mean, x), x), over_rows(scale * _reach(x), x))


def unclipped(distance: Array) -> Array:
    """A whitened squared norm, or ∞ where `clipped_offset` may have clipped the snapshot."""
    return jnp.where(distance > _reach(distance) ** 2 / 2, jnp.inf, distance)


def inverse_root(cov: ArrayT) -> ArrayT:
    """L⁻¹, where cov = LLᴴ, in NumPy or JAX."""
    if isinstance(cov, np.ndarray):
        return np.tril(np.linalg.inv(np.linalg.cholesky(cov)))
    return solve_triangular(cholesky(cov), jnp.eye(len(cov), dtype=cov.dtype), lower=True)


def whitening(cov: Matrix) -> tuple[Matrix, Scalar]:
    """L⁻¹ and log det(cov), where cov = LLᴴ. NaN unless cov is positive definite."""
    chex.assert_shape(cov, (len(cov), len(cov)))
    scale = lax.stop_gradient(jnp.sqrt(jnp.diagonal(cov).real))
    inverse_scale = 1 / scale[None]
    factor = cholesky(cov * inverse_scale * inverse_scale.T)
    inverse = solve_triangular(factor, jnp.eye(len(cov), dtype=cov.dtype), lower=True)
    return inverse * inverse_scale, 2 * jnp.log(jnp.diagonal(factor).real * scale).sum()
