"""The compiled loop of an iterative search: train on one part, judge on another."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.compiling import quick_jit
from mtjax._base.types import AnyArray, Index, Params
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs
from mtjax._search.guarded_loss import Separation, TuningProblem
from mtjax._search.samples import Sample, Samples, score_on
from mtjax._search.stepping.steppers import Stepper

# Losing a fifth of the least effective size then costs as much as the whole loss.
_COLLAPSE_PENALTY = 30.0
# More blocks give a surer standard error, and are less independent of each other.
_JACKKNIFE_BLOCKS = 10


class Walker(NamedTuple):
    """The state of one restart."""

    params: Params
    state: PyTree[Array]
    best: Params
    best_loss: Array
    damping: Array  # halved by each step that goes non-finite


def _batch(sample: Sample, step: Index, most: int) -> Sample:
    """A contiguous run of at most `most` rows, moving on with the step."""
    if len(sample.x) <= most:
        return sample
    size = jnp.minimum(sample.size, most)
    start = jnp.minimum(step % -(-sample.size // most) * most, sample.size - size)
    return jax.tree.map(
        lambda v: lax.dynamic_slice_in_dim(v, start, most) if jnp.ndim(v) else size, sample
    )


def _batches(samples: Samples, step: Index, most: int) -> Samples:
    return _batch(samples[0], step, most), _batch(samples[1], step, most)


def _guarded_loss(problem: TuningProblem, u: MTFunction, train: Samples, test: Samples) -> Array:
    score = score_on(problem.model, u, train)
    summary = problem.summarise([sample.pairs(u, score) for sample in test], test)
    loss = problem.loss(summary).astype(summary.gap.dtype)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(loss), 1))
    penalty = _COLLAPSE_PENALTY * unit * jnp.maximum(summary.collapse, 0) ** 2
    return loss + penalty.astype(loss.dtype)


def _held_out_loss(problem: TuningProblem, held_out: Samples, u: MTFunction, most: int) -> Array:
    loss = _guarded_loss(
        problem, u, _batches(problem.samples, 0, most), _batches(held_out, 0, most)
    )
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


@functools.partial(quick_jit, static_argnames=["stepper"])
def start(stepper: Stepper, starts: Params, key: PRNGKeyArray, jitter: AnyArray) -> Walker:
    """Walkers from stacked parameters, each moved at random by its share of `jitter`."""

    def one(params: Params, key: PRNGKeyArray, amount: Array) -> Walker:
        leaves, tree = jax.tree.flatten(params)
        moved = [
            leaf + amount / leaf.size**0.5 * jax.random.normal(part, leaf.shape, leaf.dtype)
            for leaf, part in zip(leaves, jax.random.split(key, len(leaves)), strict=True)
        ]
        params = jax.tree.unflatten(tree, moved)
        unknown = jnp.full_like(amount, jnp.inf)
        return Walker(params, stepper.init(params), params, unknown, jnp.ones_like(amount))

    return jax.vmap(one)(starts, jax.random.split(key, len(jitter)), jitter)


@functools.partial(quick_jit, static_argnames=("stepper", "batch_size"))
def advance(
    stepper: Stepper,
    problem: TuningProblem,
    held_out: Samples,
    u: MTFunction,
    walkers: Walker,
    first: Index,
    batch_size: int,
) -> tuple[Walker, Array]:
    """One round of steps for all restarts, and the held-out losses, `(restarts, steps)`."""

    def pick(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

    def step(walker: Walker, index: Array) -> tuple[Walker, Array]:
        loss = _held_out_loss(problem, held_out, u.with_params(walker.params), batch_size)
        best, best_loss = pick(loss < walker.best_loss, (walker.params, loss), walker[2:4])
        batch = _batches(problem.samples, index, batch_size)

        def training_loss(params: Params) -> Array:
            return _guarded_loss(problem, u.with_params(params), batch, batch)

        params, state = stepper.step(training_loss, walker.params, walker.state)
        chex.assert_trees_all_equal_shapes(params, walker.params)
        params = jax.tree.map(lambda a, b: a + walker.damping * (b - a), walker.params, params)
        leaves = [loss, *jax.tree.leaves(params)]
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()
        params, state = pick(finite, (params, state), (best, stepper.init(best)))
        damping = jnp.where(finite, jnp.minimum(1.1 * walker.damping, 1), walker.damping / 2)
        return Walker(params, state, best, best_loss, damping), loss

    indices = first + jnp.arange(stepper.per_round)
    return jax.vmap(lambda walker: lax.scan(step, walker, indices))(walkers)


@quick_jit
def jackknife(problem: TuningProblem, held_out: Samples, u: MTFunction) -> Separation:
    """Held-out summaries that each leave out one contiguous block, `(blocks,)`."""
    score = score_on(problem.model, u, problem.samples)
    pairs = [sample.pairs(u, score) for sample in held_out]

    def without(block: Array) -> Separation:
        def masked(part: Pairs, sample: Sample) -> Pairs:
            is_out = jnp.arange(len(sample.x)) // -(-sample.size // _JACKKNIFE_BLOCKS) == block
            return part._replace(log_weight=jnp.where(is_out, -jnp.inf, part.log_weight))

        return problem.summarise(list(map(masked, pairs, held_out)), held_out)

    return lax.map(without, jnp.arange(_JACKKNIFE_BLOCKS))
