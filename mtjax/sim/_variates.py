"""Random variates in the forms that XLA draws fastest: flat, and without a loop an element."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# A product of this many uniforms underflows float32 with probability 10⁻²⁰.
_LONGEST_PRODUCT = 16


def complex_normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """CN(0, 1), for a real `dtype` of the precision wanted."""
    size = math.prod(shape)
    parts = jax.random.normal(key, (2 * size,), dtype) * 0.5**0.5
    return lax.complex(parts[:size], parts[size:]).reshape(shape)


def log_gamma(key: Array, shape: Array, size: int) -> Array:
    """The logarithm of Gamma(shape) variates, `(size,)`, which cannot underflow.

    Marsaglia and Tsang's rejection for shape + 1, on the whole vector until all are accepted,
    then times U^(1/shape).
    """
    d = shape + 2 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, values, accepted = state
        keys = jax.random.split(jax.random.fold_in(key, attempt))
        x = jax.random.normal(keys[0], (size,), d.dtype)
        log_v = 3 * jnp.log1p(x * lax.rsqrt(9 * d))
        bound = x**2 / 2 + d * (log_v - jnp.expm1(log_v))
        good = jnp.log(jax.random.uniform(keys[1], (size,), d.dtype)) < bound
        return attempt + 1, jnp.where(accepted, values, log_v), accepted | good

    # Each round accepts 95% or more; the cap only ends the loop for a shape that is NaN.
    start = (jnp.ones((), int), jnp.zeros(size, d.dtype), jnp.zeros(size, bool))
    _, log_v, _ = lax.while_loop(lambda state: ~state[2].all() & (state[0] < 32), propose, start)
    uniform = jax.random.uniform(jax.random.fold_in(key, 0), (size,), d.dtype)
    return jnp.log(d) + log_v + jnp.log1p(-uniform) / shape


def whole_gamma(key: Array, shape: int, size: int, dtype: Any) -> Array:
    """Gamma variates of a whole shape, `(size,)`: the energy of that many CN(0, 1) channels."""
    if shape > _LONGEST_PRODUCT:
        return jnp.exp(log_gamma(key, jnp.asarray(shape, dtype), size))
    uniforms = 1 - jax.random.uniform(key, (shape * size,), dtype)
    product = jnp.ones(size, dtype)
    for k in range(shape):
        product *= uniforms[k * size : (k + 1) * size]
    return -jnp.log(product)
