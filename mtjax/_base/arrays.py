"""Dtypes, shapes and the elementary operations that must not overflow."""

import math
from collections.abc import Sequence
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from mtjax._base.backend import namespace
from mtjax._base.compiling import with_own_settings
from mtjax._base.containers import contents_of
from mtjax._base.types import AnyArray, ArrayT

# The CPU backend reads a host array in place if it starts on such a boundary.
ALIGNMENT = 64


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype that input is computed in: its own, with integers and halves widened."""
    if jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.float32 if np.dtype(dtype).itemsize < 4 else np.dtype(dtype).newbyteorder("=")
    elif np.dtype(dtype).kind in "biu":
        dtype = np.float64
    else:
        raise ValueError(
            f"Snapshots must be numbers, but their dtype is {dtype}. "
            "Drop label or text columns, and give every row the same length."
        )
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _holds_masks(x: object) -> TypeGuard[Sequence[npt.ArrayLike]]:
    """Whether it is a list with masked arrays inside, whose masks NumPy would drop."""
    if not isinstance(x, list | tuple):
        return False
    kinds = set(map(type, x))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return not kinds.isdisjoint((list, tuple)) and any(map(_holds_masks, x))


def _missing_as_nan(x: np.ndarray) -> np.ndarray:
    """An array of objects, with NaN for None and for pandas' NA."""
    is_missing = np.frompyfunc(lambda v: v is None or type(v).__name__ == "NAType", 1, 1)
    return np.where(np.asarray(is_missing(x), bool), np.nan, x)


def to_host(x: npt.ArrayLike) -> np.ndarray:
    """Anything array-like as a NumPy array, with masked or missing entries as NaN."""
    x = contents.values if (contents := contents_of(x)) else x
    if isinstance(x, np.ma.MaskedArray):
        return np.ma.filled(x.astype(working_dtype(x.dtype)), np.nan)
    x = np.asarray([to_host(part) for part in x] if _holds_masks(x) else x)
    if x.dtype == object:
        try:
            return np.array(_missing_as_nan(x).tolist())
        except ValueError:
            return x
    return x


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts on a boundary, so that the CPU backend need not copy it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def as_array(x: npt.ArrayLike) -> Array:
    """`x` as a JAX array of its working dtype."""
    if isinstance(x, jax.Array):
        return jnp.asarray(x, working_dtype(x.dtype))
    x = to_host(x)
    # JAX may read a host array after it has returned, when the caller has filled that again.
    own = aligned_empty(x.shape, working_dtype(x.dtype))
    with np.errstate(over="ignore"):
        own[...] = x
    return jnp.asarray(own)


def check_snapshots(x: Array | np.ndarray) -> None:
    """Refuse an array that is not `(..., N, p)` with at least one snapshot and channel."""
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            f"Expected snapshots as rows, of shape (..., N, p), but got {x.shape}. "
            "For one channel, pass x[..., None]."
        )


def check_channels(x: AnyArray, expected: int, owner: str) -> None:
    """Refuse snapshots whose length differs from what `owner` was built for."""
    if x.shape[-1:] != (expected,):
        raise ValueError(
            f"{owner} has {expected} channels, but the snapshots have shape {x.shape}. "
            f"Pass snapshots as rows, (..., {expected}). If vmap has made a stack of tests, call "
            "it under vmap too, or take one out with jax.tree.map."
        )


def one_per_snapshot(name: str, values: Array, x: Array) -> Array:
    """`values`, if they are one real number for each row of x."""
    if values.shape != x.shape[:-1] or values.dtype.kind == "c":
        raise ValueError(
            f"{name} must give one real number for each snapshot, {x.shape[:-1]}, but gave "
            f"{values.dtype}{list(values.shape)}. Reduce over axis=-1 alone, and take .real."
        )
    return values


def real_dtype(x: Array | np.ndarray) -> np.dtype:
    """The real dtype of the same precision as `x`."""
    return jnp.finfo(x.dtype).dtype


def cast_like(value: ArrayLike, x: AnyArray) -> Array:
    """`value` in the precision of `x`; it stays real or complex."""
    dtype = real_dtype(x)
    return jnp.asarray(value, np.result_type(dtype, 1j) if jnp.iscomplexobj(value) else dtype)


def over_rows(vector: ArrayT, x: AnyArray) -> ArrayT:
    """`vector` with the rank of `x`, to be broadcast over its rows."""
    return vector.reshape((1,) * (x.ndim - vector.ndim) + vector.shape)


def abs2(z: ArrayT) -> ArrayT:
    """|z|², with a gradient at zero."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def matmul(a: ArrayT, b: AnyArray) -> ArrayT:
    """`a @ b` for a matrix or vector `b`, in full precision on every platform."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return cast(ArrayT, jnp.tensordot(a, b, 1, precision=lax.Precision.HIGHEST))


def clip_parts(z: Array, limit: Array | float) -> Array:
    """Clip the real and imaginary parts to ±limit. NaN stays NaN."""
    if jnp.iscomplexobj(z):
        return lax.complex(clip_parts(z.real, limit), clip_parts(z.imag, limit))
    return jnp.where(z > limit, limit, jnp.where(z < -limit, -limit, z))


def saturate(x: Array) -> Array:
    """Clip `x` so that sums over its channels stay finite, and ∞ − ∞ cannot arise."""
    return clip_parts(x, float(jnp.finfo(x.dtype).max) * 2.0**-20)


def finite_above(value: Array) -> Array:
    """Replace +∞ by the largest float, so that a zero weight or cotangent gives zero."""
    largest = jnp.finfo(value.dtype).max
    return jnp.where(value > largest, largest, value)


@with_own_settings
def unit_columns(a: Array) -> Array:
    """Scale each column to norm 1, in any units. A zero column stays zero."""
    peak = lax.stop_gradient(jnp.abs(a).max(0, keepdims=True))
    a = a * (1 / jnp.where(peak > 0, peak, 1))
    return a * lax.rsqrt(jnp.where(peak > 0, abs2(a).sum(0, keepdims=True), 1))


def check_vectors(**vectors: ArrayLike) -> None:
    """Refuse anything but vectors of one length."""
    shapes = {name: np.shape(vector) for name, vector in vectors.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        given = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"Expected one entry for each channel, shape (p,), but {given}.")


def real_parts(x: ArrayT) -> ArrayT:
    """(Re x, Im x) along the last axis."""
    return namespace(x).concatenate([x.real, x.imag], -1)


def energies(y: ArrayT) -> ArrayT:
    """‖y‖² over the last axis."""
    return namespace(y).einsum("...p,...p->...", y, y.conj()).real
