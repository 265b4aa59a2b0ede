"""Quadratic forms and covariances as products with one real table of each snapshot's features."""

import math
from collections.abc import Sequence

from jax import Array, lax
from jaxtyping import Float, Inexact

from mtjax._base.types import Matrix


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
