"""Quadratic forms and covariances as products with one real table of each snapshot's features."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from mtjax._base.kernels import short_run, sums_along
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
