"""The tuned loops over channels. Each has a plain form that the tests hold it to.

XLA fuses a reduction of several operands into one pass over its input, where separate sums or
a narrow matrix product would each read the data again.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._core.arrays import abs2, rows

# How much larger than the distance its subtracted part may be: ten bits lost at the most.
_CANCELLATION = 2.0**10


@jax.custom_jvp
def row_sums(*terms: Array) -> tuple[Array, ...]:
    """Sum each real array over its last axis, in one pass."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), (terms[0].ndim - 1,))


@row_sums.defjvp
def _row_sums_jvp(terms: Sequence[Array], tangents: Sequence[Array]) -> tuple[object, object]:
    return row_sums(*terms), tuple(tangent.sum(-1) for tangent in tangents)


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
    """The median over the last axis of a real array, by bisection on its bits.

    Counting is vectorised where XLA's sort is not. A row with a NaN gives NaN.
    """
    size, width = x.shape[-1], 8 * x.dtype.itemsize
    integer = np.dtype(f"int{width}")
    keys = _ordered_bits(lax.bitcast_convert_type(x, integer))

    def refine(step: Array, lower: Array) -> Array:
        trial = lower + lax.shift_left(np.ones((), integer), (width - 1 - step).astype(integer))
        below = row_sums((keys < trial[..., None]).astype(np.int32))[0]
        return jnp.where(below <= (size - 1) // 2, trial, lower)

    lower = lax.fori_loop(0, width, refine, jnp.full_like(keys[..., 0], jnp.iinfo(integer).min))
    lower = lax.bitcast_convert_type(_ordered_bits(lower), x.dtype)
    above = x > lower[..., None]
    upper = jnp.where(above, x, jnp.inf).min(-1)
    count, missing = row_sums(above.astype(np.int32), jnp.isnan(x).astype(np.int32))
    middle = jnp.where(2 * count == size, lower / 2 + upper / 2, lower)
    return jnp.where(missing > 0, jnp.nan, middle)


@median.defjvp
def _median_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: jnp.median(x, -1), primals, tangents)
