"""The tuned loops. Each has a plain form that the tests hold it to.

XLA fuses a reduction of several operands into one pass over its input, where separate sums or
a narrow matrix product would each read the data again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, PyTree

from mtjax._base import loops
from mtjax._base.arrays import abs2, matmul, over_rows, real_parts, saturate
from mtjax._base.types import ArrayT, Matrix, PerSnapshot, Snapshots, Vector

# How much larger than the distance its subtracted part may be: ten bits lost at the most.
_CANCELLATION = 2.0**10
# The longest sum that LLVM unrolls, and so vectorises across its neighbours.
_UNROLLED = 10

Out = TypeVar("Out")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sums_along(terms: Sequence[Array], axis: int) -> tuple[Array, ...]:
    """Sum each real array over this axis, in one pass."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis,))


@sums_along.defjvp
def _sums_jvp(
    axis: int, primals: Sequence[Sequence[Array]], tangents: Sequence[Sequence[Array]]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return sums_along(primals[0], axis), tuple(tangent.sum(axis) for tangent in tangents[0])


def row_sums(*terms: Array) -> tuple[Array, ...]:
    """Sum each real array over its last axis, in one pass."""
    return sums_along(terms, terms[0].ndim - 1)


def short_run(size: int) -> int:
    """The longest divisor of `size` over which a sum is vectorised."""
    return next(run for run in range(_UNROLLED, 0, -1) if not size % run)


def fold(values: Array, fill: float) -> Array:
    """Trials `(T, N)` as a few long rows, padded with `fill`, for `folded_sums`."""
    padded = jnp.pad(values, ((0, 0), (0, -values.shape[1] % _UNROLLED)), constant_values=fill)
    return padded.T.reshape(_UNROLLED, -1)


def folded_sums(trials: int, *terms: Array) -> tuple[Array, ...]:
    """Each trial's sums, `(T,)`, of elementwise functions of folded arrays.

    An exponential that is fused into a sum along a trial stays scalar. Down the rows it does not.
    """
    return tuple(part.reshape(-1, trials).sum(0) for part in sums_along(terms, 0))


@functools.partial(jax.jit, inline=True)  # so that each shape is traced once
def materialise(values: PyTree[Array]) -> PyTree[Array]:
    """`values`, which on a CPU are computed once into memory.

    XLA's CPU backend otherwise fuses a long computation into its use, where it may no longer
    vectorise. It sees through `optimization_barrier`, but not through a loop.
    """

    def twice_negated(values: PyTree[Array]) -> PyTree[Array]:
        return loops.fori_loop(2, lambda _, tree: jax.tree.map(lax.neg, tree), values)

    return lax.platform_dependent(values, cpu=twice_negated, default=lambda values: values)


def apart_on_gpu(values: Array) -> Array:
    """`values`, which a GPU computes in a kernel of their own.

    Fused with a row's maximum, the weights would be written to memory and read back for their sums.
    """
    apart = lax.optimization_barrier
    return lax.platform_dependent(values, cuda=apart, rocm=apart, default=lambda values: values)


def _product_terms(x: Snapshots, vector: Vector) -> list[Array]:
    """The real, and if there is one the imaginary, part of conj(vector)·x."""
    v = over_rows(vector, x)
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(v):
        return [x.real * v.real + x.imag * v.imag, x.imag * v.real - x.real * v.imag]
    return [x * v]


def _join(parts: Sequence[Array]) -> Array:
    return lax.complex(*parts) if len(parts) == 2 else parts[0]


def project(x: Snapshots, vector: Vector) -> Array:
    """vᴴx for each row x."""
    chex.assert_shape(vector, x.shape[-1:])
    return _join(row_sums(*_product_terms(x, vector)))


def energy(x: Snapshots) -> PerSnapshot:
    """‖x‖² for each row x."""
    return row_sums(abs2(x))[0]


def _flat_on_cpu(function: Callable[[Snapshots], Out], x: Snapshots) -> Out:
    """A function of each row of x. A CPU vectorises it best with all the rows on one axis, where a
    TPU would have to move every element to get that layout."""

    def flat(x: Snapshots) -> Out:
        results = function(x.reshape(-1, x.shape[-1]))
        return jax.tree.map(lambda part: part.reshape(x.shape[:-1] + part.shape[1:]), results)

    return flat(x) if x.ndim < 3 else lax.platform_dependent(x, cpu=flat, default=function)


def _real_terms(x: Array, matrix: Array) -> list[tuple[Array, Array]]:
    """Real factors whose products add up to (Re Mx, Im Mx) for each row x."""
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(matrix):
        real, imag = matrix.real.T, matrix.imag.T
        return [(x.real, jnp.hstack([real, imag])), (x.imag, jnp.hstack([-imag, real]))]
    return [(x, matrix.T)]


def _mapped(x: Array, matrix: Array) -> Array:
    """(Re Mx, Im Mx) for each row x. In real arithmetic, XLA hands the products and a sum after
    them to one vectorised routine. A complex product is several times slower."""
    return functools.reduce(jnp.add, (matmul(*pair) for pair in _real_terms(x, matrix)))


def mapped_energy(x: Array, matrix: Array, term: Callable[[Array], Array] = jnp.square) -> Array:
    """‖Mx‖² for each row x, or the sum of another `term` of (Re Mx, Im Mx)."""
    chex.assert_shape(matrix, (None, x.shape[-1]))
    return _flat_on_cpu(lambda x: term(_mapped(x, matrix)).sum(-1), x)


def mapped_energies(x: Snapshots, matrices: Inexact[Array, "K q p"]) -> Float[Array, "*batch K"]:
    """`mapped_energy` for each of several matrices."""
    count, _, channels = matrices.shape

    def energies(x: Snapshots) -> Array:
        mapped = _mapped(x, matrices.swapaxes(0, 1).reshape(-1, channels))
        return functools.reduce(jnp.add, jnp.split(mapped**2, mapped.shape[-1] // count, -1))

    return _flat_on_cpu(energies, x)


def two_forms(
    x: Array, matrices: Sequence[Array], terms: Sequence[Sequence[Callable[[Array, slice], Array]]]
) -> list[Array]:
    """`mapped_energy` for two matrices, and each of their terms.

    A term gets some coordinates of (Re Mx, Im Mx), and which they are. With few channels, one fused
    loop beats the matrix products.
    """
    size, pairs = x.shape[-1], [(k, term) for k in (0, 1) for term in terms[k]]
    if size > _UNROLLED:
        return [mapped_energy(x, matrices[k], _of_all(term)) for k, term in pairs]
    count = 1 + any(map(jnp.iscomplexobj, (x, *matrices)))
    parts = [slice(j * size, (j + 1) * size) for j in range(count)]

    def forms(x: Snapshots) -> list[Array]:
        products = [
            functools.reduce(
                jnp.add,
                (
                    a[..., None] * over_rows(b[:, at], a[..., None])
                    for a, b in _real_terms(x, matrix)
                ),
            )
            for matrix in matrices
            for at in parts
        ]
        mapped = sums_along(products, x.ndim - 1)
        values = (
            functools.reduce(
                jnp.add, (term(mapped[k * count + j], at) for j, at in enumerate(parts))
            )
            for k, term in pairs
        )
        return list(row_sums(*values))

    return _flat_on_cpu(forms, x)


def _of_all(term: Callable[[Array, slice], Array]) -> Callable[[Array], Array]:
    return lambda y: term(y, slice(None))


def mapped_planes(x: Snapshots, matrix: Matrix) -> list[Float[Array, "*batch p"]]:
    """The real, and if there is one the imaginary, part of Mx for each row x."""
    if not jnp.iscomplexobj(x):
        return [matmul(x, matrix.T)]

    def planes(x: Snapshots) -> list[Array]:
        if x.shape[-1] > _UNROLLED:
            return jnp.split(_mapped(x, matrix), 2, -1)
        x, rows = x[..., None], over_rows(matrix.T, x[..., None])
        real, imag = (
            x.real * rows.real - x.imag * rows.imag,
            x.real * rows.imag + x.imag * rows.real,
        )
        return list(sums_along([real, imag], x.ndim - 2))

    return _flat_on_cpu(planes, x)


def _energy_and_coordinates(x: Array, basis: Array) -> tuple[Array, list[Array]]:
    terms = [_product_terms(x, column) for column in basis.T]
    total, *sums = row_sums(abs2(x), *(term for parts in terms for term in parts))
    step = len(terms[0])
    return total, [_join(sums[i : i + step]) for i in range(0, len(sums), step)]


def coordinates_and_distance(x: Array, basis: Array, floor: Array) -> tuple[list[Array], Array]:
    """Qᴴx and ‖x‖² − ‖Qᴴx‖² for the orthonormal columns Q, reading x once.

    The difference is NaN where rounding has spoilt it, judged against the larger of itself and
    `floor`, so that the caller can fall back on the explicit residual.
    """
    chex.assert_shape(basis, (x.shape[-1], None))
    total, coordinates = _energy_and_coordinates(x, basis)
    along = functools.reduce(jnp.add, map(abs2, coordinates))
    return coordinates, _difference(total, along, floor)


def _difference(total: Array, along: Array, floor: Array) -> Array:
    distance = total - along
    accurate = along <= _CANCELLATION * jnp.maximum(distance, floor)
    distance = jnp.where(accurate, jnp.maximum(distance, 0), jnp.nan)
    return jnp.where(total == jnp.inf, jnp.inf, distance)


def coordinates_along_each(
    x: Inexact[Array, "T N p"],
    energies: Float[Array, "T N"],
    vectors: Inexact[Array, "K p"],
    floors: Float[Array, " K"],
) -> tuple[Inexact[Array, "K T N"], Float[Array, "K T N"]]:
    """`coordinates_and_distance` for each of many unit vectors, by real matrix products."""
    rows, factors = x.reshape(-1, x.shape[-1]), [vectors]
    if jnp.iscomplexobj(x) or jnp.iscomplexobj(vectors):
        rows, factors = real_parts(rows), [real_parts(vectors), real_parts(1j * vectors)]
    parts = [matmul(factor, rows.T).reshape(-1, *x.shape[:-1]) for factor in factors]
    along = functools.reduce(jnp.add, map(jnp.square, parts))
    return _join(parts), _difference(energies[None], along, floors[:, None, None])


def coordinates_and_residual(x: Array, basis: Array) -> tuple[list[Array], Array]:
    """Qᴴx and ‖x − QQᴴx‖² in two readings of x, so that a loud signal costs no digits."""
    total, coordinates = _energy_and_coordinates(x, basis)
    rest = [x.real, x.imag]
    for along, column in zip(coordinates, basis.T, strict=True):
        c, v = along[..., None], over_rows(column, x)
        rest = [
            rest[0] - c.real * v.real + c.imag * v.imag,
            rest[1] - c.real * v.imag - c.imag * v.real,
        ]
    distance = jnp.add(*row_sums(rest[0] ** 2, rest[1] ** 2))
    return coordinates, jnp.where(total == jnp.inf, jnp.nan, distance)


def residual_and_projection(x: Snapshots, basis: Array, vector: Vector) -> tuple[Array, Array]:
    """‖x − QQᴴx‖² and vᴴx, with the channels written out.

    A GPU then holds each snapshot in registers, and so reads x once without losing a digit.
    """
    x = saturate(x)
    channels = [x[..., k] for k in range(x.shape[-1])]

    def along(column: Vector) -> Array:
        return functools.reduce(jnp.add, (column[k].conj() * own for k, own in enumerate(channels)))

    rest = channels
    for column in basis.T:
        coordinate = along(column)
        rest = [own - coordinate * column[k] for k, own in enumerate(rest)]
    return functools.reduce(jnp.add, map(abs2, rest)), along(vector)


def _ordered_bits(bits: Array) -> Array:
    """Map a float's bits to an integer of the same order. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def median(x: ArrayT) -> ArrayT:
    """The median over the last axis of a real array, in NumPy or JAX. A NaN in a row gives NaN."""
    return _counted_median(x) if isinstance(x, jax.Array) else np.median(x, -1)


@jax.custom_jvp
def _counted_median(x: Array) -> Array:
    """Found two bits at a time by counting, which is vectorised where XLA's sort is not."""
    size, width = x.shape[-1], 8 * x.dtype.itemsize
    integer = np.dtype(f"int{width}")
    keys = _ordered_bits(lax.bitcast_convert_type(x, integer))

    def refine(step: Array, lower: Array) -> Array:
        stride = lax.shift_left(np.ones((), integer), (width - 2 * (step + 1)).astype(integer))
        below = [(keys < (lower + k * stride)[..., None]).astype(np.int32) for k in (1, 2, 3)]
        passed = sum((count <= (size - 1) // 2).astype(integer) for count in row_sums(*below))
        return lower + stride * passed

    lowest = jnp.full_like(keys[..., 0], jnp.iinfo(integer).min)
    lower = loops.fori_loop(width // 2, refine, lowest)
    lower = lax.bitcast_convert_type(_ordered_bits(lower), x.dtype)
    above = x > lower[..., None]
    upper = jnp.where(above, x, jnp.inf).min(-1)
    count, missing = row_sums(above.astype(np.int32), jnp.isnan(x).astype(np.int32))
    middle = jnp.where(2 * count == size, lower / 2 + upper / 2, lower)
    return jnp.where(missing > 0, jnp.nan, middle)


@_counted_median.defjvp
def _median_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (x,), (tangent,), middle = primals, tangents, _counted_median(primals[0])
    known, at = lax.stop_gradient(x), lax.stop_gradient(middle)[..., None]
    lower = jnp.where(known <= at, known, -jnp.inf).argmax(-1, keepdims=True)
    upper = jnp.where(known >= at, known, jnp.inf).argmin(-1, keepdims=True)
    return middle, jnp.take_along_axis(tangent, jnp.concatenate([lower, upper], -1), -1).mean(-1)


def count_below(table: Float[Array, " K"], x: Array) -> Array:
    """`searchsorted` in a short, increasing table. Counting vectorises, and bisection not."""
    is_few = isinstance(x.size, int) and x.size < 1024
    if len(table) > 8 * _UNROLLED:
        return jnp.searchsorted(table, x)
    if len(table) % 8 or is_few:
        return jnp.searchsorted(table, x, method="compare_all")
    below = [(part[:, None] < x.reshape(1, -1)).astype(np.int32) for part in table.reshape(8, -1)]
    return functools.reduce(jnp.add, sums_along(below, 0)).reshape(x.shape)


def outer_features(planes: Sequence[Float[Array, "*batch p"]]) -> Float[Array, "*batch pp"]:
    """zzᴴ as p² reals, from z's real and any imaginary part: the sum of its own two parts.

    One of them is symmetric and the other skew, so nothing is lost.
    """
    a, b = planes[0], planes[-1]
    if len(planes) == 1:
        outer = a[..., :, None] * a[..., None, :]
    else:
        outer = (a + b)[..., :, None] * a[..., None, :] + (b - a)[..., :, None] * b[..., None, :]
    return outer.reshape(*a.shape[:-1], -1)


def as_coefficients(form: Inexact[Array, "*batch p p"]) -> Float[Array, "*batch pp"]:
    """What `outer_features` are multiplied by to give zᴴQz, for a Hermitian Q."""
    return (form.real + form.imag).reshape(*form.shape[:-2], -1)


def as_matrix(features: Float[Array, " pp"], *, is_complex: bool) -> Matrix:
    """The inverse of `outer_features`, for their sums too."""
    both = features.reshape(math.isqrt(len(features)), -1)
    return lax.complex(both + both.T, both - both.T) / 2 if is_complex else both


def weighted_outer_sums(
    planes: Sequence[Float[Array, "T N p"]], weights: Float[Array, "R T N"]
) -> Float[Array, "T R*pp"]:
    """Each trial's sum of `outer_features` under each weighting."""
    count, (trials, size, channels) = len(weights), planes[0].shape
    run = short_run(size)
    if not 1 < count <= 4 or run < 4:
        sums = jnp.einsum("rtn,tnf->trf", weights, outer_features(planes), precision="highest")
        return sums.reshape(trials, -1)
    # For a few weightings, short sums that never store the features beat a matrix product.
    outer = outer_features([plane.reshape(-1, run, channels) for plane in planes])
    outer = outer.reshape(-1, run, channels, channels)
    parts = sums_along([outer * weight.reshape(-1, run, 1, 1) for weight in weights], 1)
    return jnp.hstack([part.reshape(trials, size // run, -1).sum(1) for part in parts])


def cos_and_sin_within_pi(angle: Array) -> tuple[Array, Array]:
    """For |angle| ≤ π, to rounding, by series that vectorise where XLA's own functions do not."""
    half, terms = angle / 2, 7 if angle.dtype == np.float32 else 12
    cos = sin = jnp.ones_like(half)
    for k in range(2 * terms - 2, 0, -2):
        cos, sin = 1 - cos * half**2 * (1 / (k * (k - 1))), 1 - sin * half**2 * (1 / (k * (k + 1)))
    return 1 - 2 * (sin * half) ** 2, 2 * sin * half * cos


@jax.custom_jvp
def cos_and_sin(angle: Array) -> tuple[Array, Array]:
    """The same for any angle, to the rounding of that."""
    reduced = angle - 2 * np.pi * jnp.floor(angle * (0.5 / np.pi) + 0.5)
    return cos_and_sin_within_pi(reduced.clip(-np.pi, np.pi))


@cos_and_sin.defjvp
def _turn(
    angles: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_and_sin(*angles)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
