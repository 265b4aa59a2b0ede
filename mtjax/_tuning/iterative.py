"""Searches over all of a family's parameters, which train on one part and stop by another."""

import abc
import functools
from dataclasses import KW_ONLY
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base import loops
from mtjax._base.arrays import real_dtype
from mtjax._base.backend import fails, fetch, namespace, select, take, while_loop
from mtjax._base.compiling import quick_jit
from mtjax._base.digests import has_own_code
from mtjax._base.imports import optax
from mtjax._base.options import check_count
from mtjax._base.progress import progress
from mtjax._base.pytree import internal, replace, static
from mtjax._base.types import AnyArray, AnyBool, Index, Params
from mtjax._data.segments import Folds
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs
from mtjax._tuning.check_family import problems_of_fields
from mtjax._tuning.line_search import (
    Search,
    SearchResult,
    SearchSummary,
    admissible,
    best_width,
    params_of,
    with_guards,
)
from mtjax._tuning.loss import (
    Separation,
    TuningProblem,
    candidate,
    for_candidates,
    losses,
    parts_of,
)
from mtjax._tuning.samples import (
    HasWidth,
    Sample,
    Samples,
    Start,
    has_width,
    score_on,
    select_rows,
    with_width,
)
from mtjax._tuning.steppers import CoordinateStepper, Stepper, optax_stepper

# Losing a fifth of the least effective size then costs as much as the whole loss.
_COLLAPSE_PENALTY = 30.0
# More blocks give a surer standard error, and are less independent of each other.
_JACKKNIFE_BLOCKS = 10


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
def _first_walkers(stepper: Stepper, starts: Params, key: PRNGKeyArray, jitter: AnyArray) -> Walker:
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


@functools.partial(quick_jit, static_argnames=("stepper", "batch_size"))
def _round_of_steps(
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

    def step(walker: Walker, index: AnyArray) -> tuple[Walker, Array]:
        loss = _held_out_loss(problem, held_out, u.with_params(walker.params), batch_size)
        best, best_loss = pick(loss < walker.best_loss, (walker.params, loss), walker[2:4])
        batch = _batches(problem.samples, index, batch_size)

        def training_loss(params: Params) -> Array:
            return _guarded_loss(problem, u.with_params(params), batch, batch)

        jitter = jax.tree.map(lambda leaf: leaf * (first == 0), walker.jitter)
        start = jax.tree.map(jnp.add, walker.params, jitter)
        end, state = stepper.step(training_loss, start, walker.state)
        chex.assert_trees_all_equal_shapes(end, start)
        has_nan = jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(end)]).any()
        failures = walker.failures + (has_nan & jnp.isfinite(loss))

        def damped(start: Array, end: Array, own: Array) -> Array:
            return jnp.where(end == start, own, start + walker.damping * (end - start))

        params = jax.tree.map(damped, start, end, walker.params)
        jitter = jax.tree.map(lambda a, b, own: own * (a == b), start, end, jitter)
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(params)]).all()
        finite &= jnp.isfinite(loss) | (index == 0)
        params, state = pick(finite, (params, state), (best, stepper.init(best)))
        damping = jnp.where(finite, jnp.minimum(1.1 * walker.damping, 1), walker.damping / 2)
        return Walker(params, state, best, best_loss, damping, jitter, failures), loss

    indices = first + jnp.arange(stepper.per_round)
    return jax.vmap(lambda walker: loops.scan(step, walker, indices))(walkers)


@quick_jit
def _jackknife(problem: TuningProblem, held_out: Samples, u: MTFunction) -> Separation:
    """Held-out summaries that each leave out one contiguous block, `(blocks,)`."""
    score = score_on(problem.model, u, problem.samples)
    pairs = [sample.pairs(u, score) for sample in held_out]

    def without(block: Array) -> Separation:
        def masked(part: Pairs, sample: Sample) -> Pairs:
            is_out = jnp.arange(len(sample.x)) // -(-sample.size // _JACKKNIFE_BLOCKS) == block
            return part._replace(log_weight=jnp.where(is_out, -jnp.inf, part.log_weight))

        return problem.summarise(list(map(masked, pairs, held_out)), held_out)

    return lax.map(without, jnp.arange(_JACKKNIFE_BLOCKS))


# What each tenth of a recording is for: Training, Validation or Calibration. Each is spread over
# the whole, so that a drift reaches all three.
_ROLES = "TCVTCTCVTC"
# The jackknife needs a validation row in each of its ten blocks.
_FEWEST_SNAPSHOTS = 50
# How far a restart moves each parameter, which is of order one.
_JITTER = 0.5
# Leaving the best width must gain this share of the separation. Smaller gains come from widening
# u up to the nearest outlier in training, which costs more at a small α than they bring.
_LEAST_GAIN = 0.015
# A step that overshoots fails a few times, until its damping holds it.
_MOST_FAILURES = 0.15
_NAN_GRADIENT = (
    "The gradient was NaN where the loss was finite, so the search could not move. One snapshot is "
    "enough: sqrt, log, norm and powers have no slope at zero, and jnp.where passes on the NaN of "
    "the side that it does not take. Add a small number inside them, or use GreedySearch()."
)


@functools.cache
def _adam() -> "optax.GradientTransformation":
    return optax.adam(0.05)


def _rows(sample: Sample, roles: str) -> np.ndarray:
    tenths = (k for k, role in enumerate(_ROLES) if role in roles)
    return Folds.contiguous(len(_ROLES)).rows(sample.segments(), *tenths)


def _part(problem: TuningProblem, roles: str, share: float | None = None) -> Samples:
    share = share or sum(map(_ROLES.count, roles)) / len(_ROLES)
    first, second = (
        select_rows(sample, _rows(sample, roles), share, problem.n) for sample in problem.samples
    )
    return first, second


def _improves(problem: TuningProblem, old: Separation, new: Separation, least: float) -> AnyArray:
    """Whether jackknife replicates show `new` to be better by more than their noise and `least`."""
    xp = namespace(old, new)

    def loss(problem: TuningProblem, summary: Separation) -> AnyArray:
        return fetch(losses(problem, summary)[0])

    def margin(problem: TuningProblem, errors: float) -> AnyArray:
        gains = loss(problem, old) - loss(problem, new)
        return gains.mean() - errors * gains.std() * (len(gains) - 1) ** 0.5

    has_collapsed = old.collapse.mean() > xp.maximum(new.collapse.mean(), 0.2)
    handicapped = loss(replace(problem, gain=problem.gain * (1 - least)), new)
    is_clear = (handicapped.mean() <= loss(problem, old).mean()) & (margin(problem, 1.0) > 0)
    # Holding the gap fixed trusts the model, so the data gets a veto.
    is_clear &= margin(replace(problem, gap=float("nan")), -3.0) > 0
    return is_clear | has_collapsed | ~xp.isfinite(xp.stack(old)).all()


class _Progress(NamedTuple):
    """The walkers after so many steps, with each one's held-out losses so far and then NaN."""

    walkers: Walker
    paths: AnyArray
    steps: Index
    converged: AnyBool


class IterativeSearch(Search):
    """What `GradientAscent` and `GreedySearch` share."""

    _: KW_ONLY
    steps: int = static(default=400)
    restarts: int = static(default=2)
    batch_size: int = static(default=2**15)

    @internal
    @abc.abstractmethod
    def stepper(self, params: Params) -> Stepper:
        """What takes one step on parameters like these."""

    def run(self, problem: TuningProblem, start: Start, key: PRNGKeyArray) -> SearchResult:
        u, problem = start.u, with_guards(problem, start)
        for name in ("steps", "restarts", "batch_size"):
            check_count(name, getattr(self, name))
        sizes = [int(sample.size) for sample in problem.samples]
        if min(sizes) < _FEWEST_SNAPSHOTS:
            raise ValueError(
                f"Too few samples to tune {type(u).__name__} on held-out data: {min(sizes)}, where "
                f"{_FEWEST_SNAPSHOTS} a class are needed. Use family=Gaussian with LineSearch."
            )
        model, whole = problem.model, for_candidates(problem)
        train, held_out = _part(whole, "T"), _part(whole, "V")
        fallback, starts = u, [u]
        if has_width(u) and not start.has_best_width:
            # Padded as the whole is, this part shares its compiled programs.
            sweep, problem = best_width(replace(problem, samples=_part(problem, "TV", 1)), u)
            # The last width is infinite, and no step could leave it.
            finite = namespace(sweep).minimum(sweep.chosen, sweep.widths[-2])[...]
            chosen: ArrayLike = sweep.chosen
            if start.is_given:
                is_frozen = self.keeps_width(problem, u)
                chosen, finite = select(is_frozen, (u.width, u.width), (chosen, finite))
            fallback, starts = with_width(u, chosen), [with_width(u, finite), u]
        fallback = candidate(model, fallback)
        starts = [candidate(model, member) for member in starts[: 1 + start.is_given]]
        problem = replace(problem, model=whole.model, samples=train)
        before = fetch(_jackknife(problem, held_out, fallback))
        if not has_width(u) or start.has_best_width:
            problem = problem.adapted(before, admissible(before))

        loss, limit = fetch(losses(problem, before))
        end = self._walk(problem, held_out, starts, key, abs(limit - loss).mean() / 10)
        winner = namespace(end.paths).nanmin(end.paths, 1).argmin()
        tuned, path = _with_params(starts[0], take(end.walkers.best, winner)), end.paths[winner]
        after = fetch(_jackknife(problem, held_out, tuned))
        improves = _improves(problem, before, after, _LEAST_GAIN if has_width(u) else 0.0)

        has_failed = fails(end.walkers.failures.mean() < _MOST_FAILURES * end.steps)
        warnings = problems_of_fields(start.u) or [_NAN_GRADIENT] * has_failed

        def summary() -> SearchSummary:
            text = f"{type(self).__name__}, {end.steps} steps"
            reason = (
                "the gradient was NaN" if has_failed else "held-out data showed too little gain"
            )
            text += f"; {reason}, so the start was kept" * (not improves)
            converged = bool(end.converged and np.isfinite(np.asarray(path)[1:]).any())
            return SearchSummary(text, path[: end.steps].tolist(), converged=converged)

        u, score = parts_of(select(improves, tuned, fallback))
        unseen = _rows(whole.samples[0], "C"), _rows(whole.samples[1], "C")
        return SearchResult(u, path, summary, unseen, score, warnings)

    def _walk(
        self,
        problem: TuningProblem,
        held_out: Samples,
        starts: list[MTFunction],
        key: PRNGKeyArray,
        resolution: AnyArray,
    ) -> _Progress:
        """Take rounds of steps until the held-out loss stops falling by more than `resolution`."""
        xp, dtype = namespace(resolution), real_dtype(problem.samples[0].x)
        count = max(self.restarts, len(starts))

        def stack(*leaves: AnyArray) -> AnyArray:
            stacked = xp.stack([leaves[i % len(leaves)] for i in range(count)])
            return stacked.astype(np.result_type(dtype, 1j) if xp.iscomplexobj(stacked) else dtype)

        stacked = jax.tree.map(stack, *fetch([params_of(u) for u in starts]))
        jitter = np.where(np.arange(count) < len(starts), 0, _JITTER).astype(dtype)
        stepper = self.stepper(take(stacked, 0))
        rounds = -(-self.steps // stepper.per_round)
        index = np.arange(rounds * stepper.per_round)[None]

        def advance(state: _Progress) -> _Progress:
            walkers, latest = _round_of_steps(
                stepper, problem, held_out, starts[0], state.walkers, state.steps, self.batch_size
            )
            steps = state.steps + stepper.per_round
            is_latest = (index >= state.steps) & (index < steps)
            paths = xp.where(is_latest, xp.tile(fetch(latest), rounds), state.paths)
            earlier = xp.where(index < steps - stepper.patience, paths, np.inf).min()
            converged = (steps > stepper.patience) & (xp.nanmin(paths) >= earlier - resolution)
            show(cast(int, steps))
            return _Progress(walkers, paths, steps, converged)

        walkers, paths = _first_walkers(stepper, stacked, key, jitter), np.full(index.shape, np.nan)
        first = _Progress(walkers, paths.repeat(count, 0).astype(dtype), np.int32(0), np.False_)
        with progress("Tuning", self.steps, "steps") as show:
            return fetch(
                while_loop(
                    lambda s: xp.logical_and(s.steps < self.steps, xp.logical_not(s.converged)),
                    advance,
                    first,
                )
            )


@quick_jit
def _with_params(u: MTFunction, params: Params) -> MTFunction:
    return u.with_params(params)


@functools.partial(quick_jit, static_argnames=["stepper"])
def _width_stays(stepper: Stepper, u: MTFunction, steps: int) -> Array:
    """Whether steps on a loss that is the log width itself leave that as it is."""

    def log_width(params: Params) -> Array:
        return jnp.log(cast(HasWidth, parts_of(u.with_params(params))[0]).width)

    def step(_: Array, state: tuple[Params, PyTree[Array]]) -> tuple[Params, PyTree[Array]]:
        return stepper.step(log_width, *state)

    start = params_of(u)
    end, _ = loops.fori_loop(steps, step, (start, stepper.init(start)))
    return (log_width(end) == log_width(start)) & jnp.isfinite(log_width(start))


class GradientAscent(IterativeSearch):
    """Tune all of a family's parameters, and those of a score that was given, with optax.

    It trains on 40% of each recording, keeps the iterate that is best on another 20%, and leaves
    the rest for calibration. It starts from the best width, if the family has one, and returns to
    that start unless held-out data shows a clear gain.

    Args:
        optimizer: any optax optimiser, `optax.lbfgs()` too. By default `optax.adam(0.05)`.
        steps: the most steps, rounded up to a multiple of 20. It stops sooner once 40 steps bring
            no held-out gain.
        restarts: how many starts run side by side. All but the first are perturbed.
        batch_size: the most snapshots of each class in one step.
    """

    optimizer: "optax.GradientTransformation | None" = static(default=None)

    def stepper(self, params: Params) -> Stepper:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(f"Pass an optimiser such as optax.adam(0.05), not {self.optimizer!r}.")
        return optax_stepper(self.optimizer or _adam(), params)

    def keeps_width(self, problem: TuningProblem, u: HasWidth) -> AnyBool:
        if self.optimizer is None and not has_own_code(u):
            return np.False_
        tuned = candidate(problem.model, u)
        return fetch(_width_stays(self.stepper(params_of(tuned)), tuned, self.steps))


class GreedySearch(IterativeSearch):
    """Tune a family one coordinate at a time, without derivatives.

    It splits the data and takes the options of `GradientAscent`. A step is a sweep over all the
    coordinates, and it stops once 8 sweeps bring no held-out gain.
    """

    def stepper(self, params: Params) -> Stepper:
        return CoordinateStepper()
