"""Adam on a logistic loss over windows."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Inexact, PyTree

from mtjax._base.arrays import abs2
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import Params
from mtjax._discriminant.windows import Windows
from mtjax._method.student_score import StudentScore

STEPS_A_ROUND, ROUNDS = 5, 12
# The pull of the matrices and centres towards their start.
_PULL = 0.05


class Part(NamedTuple):
    """One class's snapshots, their weights, and each short window's share in the loss."""

    x: Inexact[Array | np.ndarray, "N p"]
    weight: Float[Array | np.ndarray, " N"]
    shares: Float[Array | np.ndarray, " windows"]


@functools.partial(quick_jit, static_argnames=["windows"])
def tuning_path(
    score: StudentScore, parts: Sequence[Part], windows: Windows
) -> tuple[Params, list[Float[Array, "rounds windows"]]]:
    """The parameters after each round, and both classes' statistics under them."""

    # The rate rises, so that the first rounds are fine enough for a faint difference.
    optimizer = optax.adam(optax.exponential_decay(1e-3, STEPS_A_ROUND, 2.0, end_value=1e-2))

    def loss(state: Params, unit: Array) -> tuple[Array, tuple[list[Array], Array]]:
        params, (log_slope, bias) = state
        scored = [(part.weight, score.with_params(params)(part.x)) for part in parts]
        values = [windows.shorter().means(*pair) for pair in scored]
        laws = lax.stop_gradient(
            [_mean_and_variance(t, part.shares) for t, part in zip(values, parts, strict=True)]
        )
        first = jnp.stack(
            [(laws[0][0] + laws[1][0]) / 2, jnp.sqrt(laws[0][1] + laws[1][1] + 1e-30)]
        )
        unit = jnp.where(unit[1] > 0, unit, first)
        logits = [(t - unit[0]) * (2**0.5 / unit[1]) * jnp.exp(log_slope) + bias for t in values]
        misses = [jax.nn.softplus(logits[0]), jax.nn.softplus(-logits[1])]
        total = sum((part.shares * miss).sum() for part, miss in zip(parts, misses, strict=True))
        pull = abs2(params["mixing"]).sum() + abs2(params["shift"]).sum()
        return total / 2 + _PULL * pull, ([windows.means(*pair) for pair in scored], unit)

    def step(carry: PyTree[Array], _: None) -> tuple[PyTree[Array], PyTree[Array]]:
        state, moments, unit = carry
        grads, (values, unit) = jax.grad(loss, has_aux=True)(state, unit)
        updates, moments = optimizer.update(jax.tree.map(jnp.conj, grads), moments)
        return (optax.apply_updates(state, updates), moments, unit), (state[0], values)

    zeros = jnp.zeros(2, score.log_dof.dtype)
    start = (score.params, zeros)
    carry = (start, optimizer.init(start), zeros)
    path = lax.scan(step, carry, length=ROUNDS * STEPS_A_ROUND + 1)[1]
    return jax.tree.map(lambda part: part[::STEPS_A_ROUND], path)


def _mean_and_variance(values: Array, shares: Array | np.ndarray) -> tuple[Array, Array]:
    mean = (shares * values).sum()
    return mean, (shares * (values - mean) ** 2).sum()
