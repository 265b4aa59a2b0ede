"""One step of each iterative search."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from mtjax._base.types import Params, Scalar

Loss = Callable[[Params], Scalar]


def _fingerprint(value: Any, depth: int = 0) -> Any:
    """Equal for optax optimisers built from the same settings; otherwise by identity."""
    if isinstance(value, tuple | list):
        return type(value), *(_fingerprint(part, depth) for part in value)
    if isinstance(value, dict):
        return dict, _fingerprint(list(value.items()), depth)
    if isinstance(value, functools.partial):
        return _fingerprint((value.func, value.args, value.keywords), depth)
    if isinstance(value, FunctionType) and value.__module__.startswith("optax.") and depth < 12:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, _fingerprint((cells, value.__defaults__), depth + 1)
    return (type(value), value) if isinstance(value, int | float | str | None) else id(value)


@dataclasses.dataclass(frozen=True)
class OptaxStepper:
    """A gradient step. Two of the same settings are equal, so `jit` compiles them once."""

    optimizer: optax.GradientTransformation = dataclasses.field(compare=False)
    fingerprint: Hashable = dataclasses.field(init=False)
    per_round = 20
    patience = 40

    def __post_init__(self) -> None:
        vars(self)["fingerprint"] = _fingerprint(self.optimizer)

    def init(self, params: Params) -> PyTree[Array]:
        """The optimiser's state."""
        return self.optimizer.init(params)

    def step(
        self, loss: Loss, params: Params, state: PyTree[Array]
    ) -> tuple[Params, PyTree[Array]]:
        """The next parameters and state."""
        value, grads = jax.value_and_grad(loss)(params)
        grads = jax.tree.map(jnp.conj, grads)  # JAX gives the conjugate of the steepest ascent
        update = optax.with_extra_args_support(self.optimizer).update
        updates, state = update(grads, state, params, value=value, grad=grads, value_fn=loss)
        return optax.apply_updates(params, updates), state


@dataclasses.dataclass(frozen=True)
class CoordinateStepper:
    """A sweep that tries a step each way in each real coordinate, and keeps what helps."""

    per_round = 2
    patience = 8

    def init(self, params: Params) -> Array:
        """Each coordinate's step."""
        return jnp.full_like(_as_real_vector(params)[0], 0.5)

    def step(self, loss: Loss, params: Params, state: Array) -> tuple[Params, Array]:
        """The next parameters and steps."""
        vector, restore = _as_real_vector(params)

        def coordinate(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            vector, steps, current = carry
            moves = jnp.stack([0 * steps[i], steps[i], -steps[i]])
            tried = lax.map(lambda move: loss(restore(vector.at[i].add(move))), moves[1:])
            values = jnp.nan_to_num(jnp.append(current, tried), nan=jnp.inf)
            best = jnp.argmin(values)
            steps = steps.at[i].multiply(jnp.where(best > 0, 1.5, 0.5))
            return vector.at[i].add(moves[best]), steps, values[best]

        vector, state, _ = lax.fori_loop(0, len(vector), coordinate, (vector, state, loss(params)))
        return restore(vector), state


def _as_real_vector(params: Params) -> tuple[Array, Callable[[Array], Params]]:
    leaves, tree = jax.tree.flatten(params)
    parts = [(v.real, v.imag) if jnp.iscomplexobj(v) else (v,) for v in leaves]
    vector, unravel = ravel_pytree(parts)

    def restore(vector: Array) -> Params:
        return jax.tree.unflatten(
            tree, [lax.complex(*v) if len(v) == 2 else v[0] for v in unravel(vector)]
        )

    return vector, restore


Stepper = OptaxStepper | CoordinateStepper
