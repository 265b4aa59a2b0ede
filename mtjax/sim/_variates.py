"""Random variates in the forms that XLA draws fastest: flat, and without a loop an element."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from mtjax._base import loops
from mtjax._base.imports import special
from mtjax._base.kernels import cos_and_sin_within_pi, materialise
from mtjax._base.sharding import on_any_mesh


def _fused(key: PRNGKeyArray) -> Array:
    """A Threefry-4×32 key that follows from any key. Its rounds fuse into one loop on a CPU.

    Philox is as fast, but JAX 0.10 cannot partition its multiplication over devices.
    """
    return jax.random.wrap_key_data(jnp.resize(jax.random.key_data(key), (4,)), impl="threefry4x32")


def uniform(key: PRNGKeyArray, size: int, dtype: DTypeLike = float) -> Array:
    """Uniform on [0, 1), `(size,)`."""
    return materialise(jax.random.uniform(_fused(key), (size,), dtype))


def normal(key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
    """N(0, 1), `(size,)`."""
    return materialise(jax.random.normal(_fused(key), (size,), dtype))


def complex_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """CN(0, 1) by Box and Muller's method, for a real `dtype` of the precision wanted."""
    size = math.prod(shape)
    draws = uniform(key, 2 * size, dtype)
    radius = jnp.sqrt(-jnp.log(1 - draws[:size]))
    cos, sin = cos_and_sin_within_pi(2 * math.pi * (draws[size:] - 0.5))
    return lax.complex(*materialise((radius * cos, radius * sin))).reshape(shape)


def log_gamma(key: PRNGKeyArray, shape: Array, size: int) -> Array:
    """The logarithm of Gamma(shape) variates, `(size,)`, which cannot underflow.

    They are Gamma(shape + 1) variates times U^(1/shape), and differentiable in the shape.
    """
    d = shape + 2 / 3
    boost = jnp.log1p(-uniform(jax.random.fold_in(key, 0), size, d.dtype)) / shape
    draw = on_any_mesh(lambda key, d: _log_gamma_over_d(key, d, size))
    return jnp.log(d) + draw(key, d) + boost


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_gamma_over_d(key: PRNGKeyArray, d: Array, size: int) -> Array:
    """log(G/d) for G ~ Gamma(d + ⅓), by Marsaglia and Tsang's rejection on the whole vector."""

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, values, accepted = state
        keys = jax.random.split(jax.random.fold_in(key, attempt))
        x = normal(keys[0], size, d.dtype)
        log_v = 3 * jnp.log1p(x * lax.rsqrt(9 * d))
        bound = x**2 / 2 + d * (log_v - jnp.expm1(log_v))
        good = jnp.log(uniform(keys[1], size, d.dtype)) < bound
        return attempt + 1, jnp.where(accepted, values, log_v), accepted | good

    # Each round accepts 95% or more; the cap only ends the loop for a shape that is NaN.
    start = (jnp.ones((), int), jnp.zeros(size, d.dtype), jnp.zeros(size, bool))
    return loops.while_loop(lambda state: ~state[2].all() & (state[0] < 32), propose, start)[1]


def _with_any_derivative(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function whose open loop allows only forward mode, for reverse mode too."""
    wrapped = jax.custom_jvp(lambda *values: function(*values))

    def partial(k: int, *values: Array) -> Array:
        unit = tuple(jnp.full_like(value, j == k) for j, value in enumerate(values))
        return jax.jvp(function, values, unit)[1]

    @wrapped.defjvp
    def jvp(values: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        slopes = [_with_any_derivative(functools.partial(partial, k)) for k in range(len(values))]
        terms = [slope(*values) * tangent for slope, tangent in zip(slopes, tangents, strict=True)]
        return wrapped(*values), functools.reduce(jnp.add, terms)

    return wrapped


@_log_gamma_over_d.defjvp
def _implicit_derivative(
    size: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """How a variate moves if its place in the distribution stays fixed (Figurnov et al., 2018)."""
    key, d = primals
    log_v = _log_gamma_over_d(key, d, size)
    # At a large shape JAX's series is slow and loses its digits, and the proposal is all but exact.
    moderate = jnp.minimum(d, 200)
    variate = moderate * jnp.exp(log_v)
    series = _with_any_derivative(lax.random_gamma_grad)(
        jnp.full_like(variate, moderate + 1 / 3), variate
    )
    slope = jnp.where(d < 200, series / variate - 1 / d, 1.5 * jnp.expm1(-log_v / 3) / d)
    return log_v, slope * tangents[1]


@functools.cache
def _log_quantile_series(shape: int, single: bool) -> np.polynomial.Chebyshev:
    """log F⁻¹(Φ(z)) for Gamma(shape), to rounding, over all z that a draw can give."""

    def log_quantile(z: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(z))
        return np.log(
            np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        )

    degree, reach = (24, 5.5) if single else (72, 8.5)
    series = np.polynomial.Chebyshev.interpolate(log_quantile, degree, (-reach, reach))
    return series.trim(1e-7 if single else 1e-15)


def gamma_of_normal(z: Array, shape: int) -> Array:
    """Gamma(shape) variates from standard normal ones: the energy of `shape` CN(0, 1) channels."""
    series = _log_quantile_series(shape, z.dtype == np.float32)
    t, (constant, *others) = (z / float(series.domain[1])).clip(-1, 1), series.coef.tolist()
    near = far = jnp.zeros_like(t)
    for coefficient in reversed(others):  # Clenshaw's recurrence
        near, far = coefficient + 2 * t * near - far, near
    return jnp.exp(constant + t * near - far)
