"""The tuned loops over channels. Each has a plain form that the tests hold it to.

XLA fuses a reduction of several operands into one pass over its input, where separate sums or
a narrow matrix product would each read the data again.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._core.arrays import abs2, matmul, rows

# How much larger than the distance its subtracted part may be: ten bits lost at the most.
_CANCELLATION = 2.0**10


@jax.custom_jvp
def row_sums(*terms: Array) -> tuple[Array, ...]:
    """Sum each real array over its last axis, in one pass."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (terms[0].ndim - 1,))


@row_sums.defjvp
def _row_sums_jvp(terms: Sequence[Array], tangents: Sequence[Array]) -> tuple[Any, Any]:
    return row_sums(*terms), tuple(tangent.sum(-1) for tangent in tangents)


def materialise(values: Any) -> Any:
    """`values`, computed once into memory.

    XLA's CPU backend otherwise fuses a long computation into its use, where it may no longer
    vectorise. It sees through `optimization_barrier`, but not through a loop.
    """
    return lax.fori_loop(0, 2, lambda _, tree: jax.tree.map(lax.neg, tree), values)


def _product_terms(x: Array, vector: Array) -> list[Array]:
    """The real, and if there is one the imaginary, part of conj(vector)·x."""
    v = rows(vector, x)
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(v):
        return [x.real * v.real + x.imag * v.imag, x.imag * v.real - x.real * v.imag]
    return [x * v]


def _join(parts: Sequence[Array]) -> Array:
    return lax.complex(*parts) if len(parts) == 2 else parts[0]


def project(x: Array, vector: Array) -> Array:
    """vᴴx for each row x."""
    return _join(row_sums(*_product_terms(x, vector)))


def energy(x: Array) -> Array:
    """‖x‖² for each row x."""
    return row_sums(abs2(x))[0]


def mapped_energy(x: Array, matrix: Array) -> Array:
    """‖Mx‖² for each row x.

    In real arithmetic on two-dimensional planes, XLA hands the products and the sum of squares
    to one vectorised routine. A complex product is several times slower.
    """
    flat = x.reshape(-1, x.shape[-1])
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(matrix):
        real, imag = matrix.real.T, matrix.imag.T
        mapped = matmul(flat.real, jnp.hstack([real, imag]))
        mapped += matmul(flat.imag, jnp.hstack([-imag, real]))
    else:
        mapped = matmul(flat, matrix.T)
    return (mapped * mapped).sum(-1).reshape(x.shape[:-1])


def coordinates_and_distance(x: Array, basis: Array, floor: Array) -> tuple[list[Array], Array]:
    """Qᴴx and ‖x‖² − ‖Qᴴx‖² for the orthonormal columns Q, reading x once.

    The difference is NaN where rounding has spoilt it, judged against the larger of itself and
    `floor`, so that the caller can fall back on the explicit residual.
    """
    terms = [_product_terms(x, column) for column in basis.T]
    total, *sums = row_sums(abs2(x), *(term for parts in terms for term in parts))
    step = len(terms[0])
    coordinates = [_join(sums[i : i + step]) for i in range(0, len(sums), step)]
    along = sum(part**2 for part in sums)
    distance = total - along
    accurate = along <= _CANCELLATION * jnp.maximum(distance, floor)
    distance = jnp.where(accurate, jnp.maximum(distance, 0), jnp.nan)
    return coordinates, jnp.where(total == jnp.inf, jnp.inf, distance)


def _ordered_bits(bits: Array) -> Array:
    """Map a float's bits to an integer of the same order. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


@jax.custom_jvp
def median(x: Array) -> Array:
    """The median over the last axis of a real array, found two bits at a time by counting.

    Counting is vectorised where XLA's sort is not. A row with a NaN gives NaN.
    """
    size, width = x.shape[-1], 8 * x.dtype.itemsize
    integer = np.dtype(f"int{width}")
    keys = _ordered_bits(lax.bitcast_convert_type(x, integer))

    def refine(step: Array, lower: Array) -> Array:
        stride = lax.shift_left(np.ones((), integer), (width - 2 * (step + 1)).astype(integer))
        below = [(keys < (lower + k * stride)[..., None]).astype(np.int32) for k in (1, 2, 3)]
        passed = sum((count <= (size - 1) // 2).astype(integer) for count in row_sums(*below))
        return lower + stride * passed

    lowest = jnp.full_like(keys[..., 0], jnp.iinfo(integer).min)
    lower = lax.fori_loop(0, width // 2, refine, lowest)
    lower = lax.bitcast_convert_type(_ordered_bits(lower), x.dtype)
    above = x > lower[..., None]
    upper = jnp.where(above, x, jnp.inf).min(-1)
    count, missing = row_sums(above.astype(np.int32), jnp.isnan(x).astype(np.int32))
    middle = jnp.where(2 * count == size, lower / 2 + upper / 2, lower)
    return jnp.where(missing > 0, jnp.nan, middle)


@median.defjvp
def _median_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: jnp.median(x, -1), primals, tangents)
