"""One step of each iterative search."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from mtjax._base import loops
from mtjax._base.arrays import abs2
from mtjax._base.digests import digest
from mtjax._base.imports import optax
from mtjax._base.types import Params, Scalar

Loss = Callable[[Params], Scalar]


@dataclasses.dataclass(frozen=True)
class OptaxStepper:
    """A gradient step. Two with the same program are equal, so `jit` compiles them once."""

    optimizer: "optax.GradientTransformation" = dataclasses.field(compare=False)
    program: bytes
    per_round = 20
    patience = 40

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


def optax_stepper(optimizer: "optax.GradientTransformation", params: Params) -> OptaxStepper:
    """The stepper for parameters like these, if the optimiser can step on them."""
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params)
    try:
        return OptaxStepper(optimizer, digest(functools.partial(_two_steps, optimizer), shapes))
    except Exception as error:  # optax has no one kind for this
        raise ValueError(
            "This optimiser cannot tune these parameters. It gets them as a plain pytree, with the "
            "loss and its gradient, and nothing else; some also take no scalars or complex "
            f"numbers. Use another, such as optax.adam(0.05). It said: {error}".partition("\n")[0]
        ) from error


def _two_steps(optimizer: "optax.GradientTransformation", params: Params) -> PyTree[Array]:
    """A program that holds all of the optimiser's settings."""
    stepper = OptaxStepper(optimizer, b"")

    def loss(params: Params) -> Scalar:
        return jnp.stack([abs2(leaf).sum() for leaf in jax.tree.leaves(params)]).sum()

    start = (params, stepper.init(params))
    return jax.tree.leaves(loops.fori_loop(2, lambda _, at: stepper.step(loss, *at), start))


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

        first: tuple[Array, ...] = (vector, state, loss(params))
        vector, state, _ = loops.fori_loop(len(vector), coordinate, first)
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
