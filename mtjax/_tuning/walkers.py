"""The restarts of an iterative search, and their steps."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base import loops
from mtjax._base.backend import select
from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import replace
from mtjax._base.types import AnyArray, Index, Params
from mtjax._method.window_test import Test
from mtjax._tuning.loss import Problem
from mtjax._tuning.parameters import with_params
from mtjax._tuning.samples import Samples
from mtjax._tuning.steppers import Stepper


class Walker(NamedTuple):
    """The state of one restart.

    Attributes:
        damping: halved by each step that goes non-finite.
        jitter: where the first round's steps start, from `params`. A coordinate keeps its share
            only once a step has moved it, which a frozen one never does.
        failures: the steps whose gradient was NaN, where the loss was finite.
    """

    params: Params
    state: PyTree[Array]
    best: Params
    best_loss: Array
    damping: Array
    jitter: Params
    failures: Array


@functools.partial(quick_jit, static_argnames=["stepper"])
def first_walkers(stepper: Stepper, starts: Params, key: PRNGKeyArray, jitter: AnyArray) -> Walker:
    """Walkers from stacked parameters, each to be moved at random by its share of `jitter`."""

    # One draw serves all the leaves, since each generator takes a quarter of a second to compile.
    stacked, tree = jax.tree.flatten(starts)
    ends = np.cumsum([leaf[0].size for leaf in stacked], dtype=int)
    dtype = jnp.result_type(jitter, *stacked)
    draws = jax.random.normal(key, (len(jitter), ends.max(initial=0)), dtype)

    def one(leaves: list[Array], draws: Array, amount: AnyArray) -> Walker:
        moves = []
        for leaf, part in zip(leaves, jnp.split(draws, ends[:-1]), strict=False):
            part = part if jnp.iscomplexobj(leaf) else part.real + part.imag
            moves.append(amount / leaf.size**0.5 * part.reshape(leaf.shape))
        params = jax.tree.unflatten(tree, leaves)
        return Walker(
            params=params,
            state=stepper.init(params),
            best=params,
            best_loss=jnp.full_like(amount, jnp.inf),
            damping=jnp.ones_like(amount),
            jitter=jax.tree.unflatten(tree, moves),
            failures=jnp.zeros_like(amount),
        )

    return jax.vmap(one)(stacked, draws, jitter)


def _batches(samples: Samples, step: Index, most: int) -> Samples:
    return samples[0].batch(step, most), samples[1].batch(step, most)


def _all_finite(tree: PyTree[Array]) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


@functools.partial(quick_jit, static_argnames=("stepper", "batch_size"))
def round_of_steps(
    stepper: Stepper,
    problem: Problem,
    held_out: Samples,
    test: Test,
    walkers: Walker,
    first: Index,
    key: PRNGKeyArray,
    batch_size: int,
) -> tuple[Walker, Array]:
    """One round of steps for all restarts, and the held-out losses, `(restarts, steps)`."""

    def loss_on(judged: Samples, step: Index, key: PRNGKeyArray, params: Params) -> Array:
        own = replace(problem, samples=_batches(problem.samples, step, batch_size))
        summary = own.summary(with_params(test, params), _batches(judged, step, batch_size), key)
        return own.penalised_loss(summary)

    def step(walker: Walker, index: Array) -> tuple[Walker, Array]:
        loss = loss_on(held_out, 0, key, walker.params)
        loss = jnp.where(jnp.isfinite(loss), loss, jnp.inf)
        best = select(loss < walker.best_loss, walker.params, walker.best)

        training_loss = functools.partial(
            loss_on, problem.samples, index, jax.random.fold_in(key, index)
        )
        jitter = jax.tree.map(lambda leaf: leaf * (first == 0), walker.jitter)
        start = jax.tree.map(jnp.add, walker.params, jitter)
        end, state = stepper.step(training_loss, start, walker.state)
        chex.assert_trees_all_equal_shapes(end, start)
        has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(end)]).any()

        def damped(start: Array, end: Array, own: Array) -> Array:
            return jnp.where(end == start, own, start + walker.damping * (end - start))

        params = jax.tree.map(damped, start, end, walker.params)
        is_sound = _all_finite(params) & (jnp.isfinite(loss) | (index == 0))
        return Walker(
            params=select(is_sound, params, best),
            state=select(is_sound, state, stepper.init(best)),
            best=best,
            best_loss=jnp.minimum(loss, walker.best_loss),
            damping=jnp.where(is_sound, jnp.minimum(1.1 * walker.damping, 1), walker.damping / 2),
            jitter=jax.tree.map(lambda a, b, own: own * (a == b), start, end, jitter),
            failures=walker.failures + (has_nan & jnp.isfinite(loss)),
        ), loss

    indices = first + jnp.arange(stepper.per_round)
    return jax.vmap(lambda walker: loops.scan(step, walker, indices))(walkers)
