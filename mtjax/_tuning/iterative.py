"""Searches over all of a test's parameters, which train on one part and stop by another."""

import abc
import functools
from dataclasses import KW_ONLY
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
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
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.window_test import Test
from mtjax._tuning.check_family import problems_of_fields
from mtjax._tuning.line_search import best_width
from mtjax._tuning.loss import Problem, SnapshotProblem, Summary, losses
from mtjax._tuning.parameters import compiled_with_params, params_of
from mtjax._tuning.samples import Sample, Samples, select_rows
from mtjax._tuning.search import Search, SearchResult, SearchSummary, with_guards
from mtjax._tuning.start import HasWidth, Start, at_width, can_sweep
from mtjax._tuning.steppers import CoordinateStepper, OptaxStepper, Stepper, optax_stepper
from mtjax._tuning.walkers import Walker, first_walkers, round_of_steps

# What each tenth of a recording is for: Training, Validation or Calibration. Each is spread over
# the whole, so that a drift reaches all three.
_ROLES = "TCVTCTCVTC"
# More blocks give a surer standard error, and are less independent of each other.
_JACKKNIFE_BLOCKS = 10
# The jackknife needs a validation row in each of its blocks.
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


def _rows(sample: Sample, roles: str) -> np.ndarray:
    tenths = (k for k, role in enumerate(_ROLES) if role in roles)
    return Folds.contiguous(len(_ROLES)).rows(sample.segments(), *tenths)


def _part(problem: Problem, roles: str, share: float | None = None) -> Samples:
    share = share or sum(map(_ROLES.count, roles)) / len(_ROLES)
    first, second = (
        select_rows(sample, _rows(sample, roles), share, problem.n) for sample in problem.samples
    )
    return first, second


@quick_jit
def _jackknife(problem: Problem, held_out: Samples, test: Test, key: PRNGKeyArray) -> Summary:
    """Held-out summaries that each leave out one contiguous block, `(blocks,)`."""
    problem, test, held_out = problem.prepared(test, held_out)

    def without(block: Array, sample: Sample) -> Sample:
        length = -(-sample.size // _JACKKNIFE_BLOCKS)
        first, end = (jnp.minimum(k * length, sample.size) for k in (block, block + 1))
        return sample._replace(left_out=(first, end))

    def replicate(block: Array) -> Summary:
        return problem.summary(
            test, (without(block, held_out[0]), without(block, held_out[1])), key
        )

    return lax.map(replicate, jnp.arange(_JACKKNIFE_BLOCKS))


class _Starts(NamedTuple):
    """The tests that the walkers start from, and the one to return to if they gain too little."""

    tests: list[Test]
    fallback: Test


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

    def run(self, problem: Problem, start: Start, key: PRNGKeyArray) -> SearchResult:
        if isinstance(problem, SnapshotProblem):
            problem = with_guards(problem, start)
        self._check(problem, start.test)
        whole = problem.samples
        held_out = _part(problem, "V")
        train = _part(problem, "T")
        is_swept = can_sweep(start.test) and not start.has_best_width
        starts = _Starts([start.test], start.test)
        if is_swept:
            problem, starts = self._swept(problem, start)
        problem = problem.for_steps(train)
        before = fetch(_jackknife(problem, held_out, starts.fallback, key))
        if not is_swept:
            problem = problem.adapted_to(before)

        loss, limit = fetch(losses(problem, before))
        resolution = namespace(loss).nan_to_num(abs(limit - loss).mean() / 10)
        end = self._walk(problem, held_out, starts.tests, key, resolution)
        winner = namespace(end.paths).nanmin(end.paths, 1).argmin()
        tuned = compiled_with_params(starts.tests[0], take(end.walkers.best, winner))
        path = end.paths[winner]
        after = fetch(_jackknife(problem, held_out, tuned, key))
        improves = problem.improves(before, after, _LEAST_GAIN * can_sweep(start.test))
        has_failed = fails(end.walkers.failures.mean() < _MOST_FAILURES * end.steps)

        def summary() -> SearchSummary:
            text = f"{type(self).__name__}, {end.steps} steps"
            if not improves:
                reason = (
                    "the gradient was NaN" if has_failed else "held-out data showed too little gain"
                )
                text += f"; {reason}, so the {'best width' if is_swept else 'start'} was kept"
            converged = bool(end.converged and np.isfinite(np.asarray(path)[1:]).any())
            return SearchSummary(text, path[: end.steps].tolist(), converged=converged)

        of_fields = problems_of_fields(start.test.u) if is_weighted_mean(start.test) else []
        return SearchResult(
            test=select(improves, tuned, starts.fallback),
            path=path,
            summary=summary,
            unseen=(_rows(whole[0], "C"), _rows(whole[1], "C")),
            warnings=of_fields or [_NAN_GRADIENT] * has_failed,
        )

    def _check(self, problem: Problem, test: Test) -> None:
        for name in ("steps", "restarts", "batch_size"):
            check_count(name, getattr(self, name))
        size = min(int(sample.size) for sample in problem.samples)
        if size < _FEWEST_SNAPSHOTS:
            name = type(test.u if is_weighted_mean(test) else test).__name__
            remedy = (
                "Use family=Gaussian with LineSearch" if is_weighted_mean(test) else "Record more"
            )
            raise ValueError(
                f"Too few samples to tune {name} on held-out data: {size}, where "
                f"{_FEWEST_SNAPSHOTS} a class are needed. {remedy}."
            )

    def _swept(self, problem: Problem, start: Start) -> tuple[Problem, _Starts]:
        """Start from the best width, and from the user's own too. The sweep sets the guards."""
        test = cast(MTTest, start.test)
        # Padded as the whole is, this part shares its compiled programs.
        seen = replace(problem, samples=_part(problem, "TV", 1))
        if isinstance(seen, SnapshotProblem):
            sweep, problem = best_width(seen, test)
        else:
            sweep, _ = best_width(with_guards(seen.by_snapshots(), start), test)
        best = sweep.applied_to(test)
        # The last width is infinite, and no step could leave it.
        finite = at_width(best, namespace(sweep).minimum(sweep.width, sweep.widths[-2])[...])
        if not start.is_given:
            return problem, _Starts([finite], best)
        finite, best = select(self.keeps_width(test), (test, test), (finite, best))
        return problem, _Starts([finite, test], best)

    def _walk(
        self,
        problem: Problem,
        held_out: Samples,
        starts: list[Test],
        key: PRNGKeyArray,
        resolution: AnyArray,
    ) -> _Progress:
        """Take rounds of steps until the held-out loss stops falling by more than `resolution`."""
        xp = namespace(resolution)
        dtype = real_dtype(problem.samples[0].x)
        count = max(self.restarts, len(starts))

        def stack(*leaves: AnyArray) -> AnyArray:
            stacked = xp.stack([leaves[i % len(leaves)] for i in range(count)])
            return stacked.astype(np.result_type(dtype, 1j) if xp.iscomplexobj(stacked) else dtype)

        stacked = jax.tree.map(stack, *fetch([params_of(test) for test in starts]))
        jitter = np.where(np.arange(count) < len(starts), 0, _JITTER).astype(dtype)
        stepper = self.stepper(take(stacked, 0))
        rounds = -(-self.steps // stepper.per_round)
        index = np.arange(rounds * stepper.per_round)[None]

        def advance(state: _Progress) -> _Progress:
            walkers, latest = round_of_steps(
                stepper,
                problem,
                held_out,
                starts[0],
                state.walkers,
                state.steps,
                key,
                self.batch_size,
            )
            steps = state.steps + stepper.per_round
            is_latest = (index >= state.steps) & (index < steps)
            paths = xp.where(is_latest, xp.tile(fetch(latest), rounds), state.paths)
            earlier = xp.where(index < steps - stepper.patience, paths, np.inf).min()
            converged = (steps > stepper.patience) & (xp.nanmin(paths) >= earlier - resolution)
            show(cast(int, steps))
            return _Progress(walkers, paths, steps, converged)

        def goes_on(state: _Progress) -> AnyBool:
            return xp.logical_and(state.steps < self.steps, xp.logical_not(state.converged))

        walkers = first_walkers(stepper, stacked, key, jitter)
        paths = np.full((count, index.size), np.nan, dtype)
        first = _Progress(walkers, paths, np.int32(0), np.False_)
        with progress("Tuning", self.steps, "steps") as show:
            return fetch(while_loop(goes_on, advance, first))


@functools.cache
def _adam() -> OptaxStepper:
    return OptaxStepper(optax.adam(0.05), b"adam(0.05)")


@functools.partial(quick_jit, static_argnames=["stepper"])
def _width_stays(stepper: Stepper, test: MTTest, steps: int) -> Array:
    """Whether steps on a loss that is the log width itself leave that as it is."""

    def log_width(params: Params) -> Array:
        return jnp.log(cast(HasWidth, test.with_params(params).u).width)

    def step(_: Array, state: tuple[Params, PyTree[Array]]) -> tuple[Params, PyTree[Array]]:
        return stepper.step(log_width, *state)

    start = params_of(test)
    end, _ = loops.fori_loop(steps, step, (start, stepper.init(start)))
    return (log_width(end) == log_width(start)) & jnp.isfinite(log_width(start))


class GradientAscent(IterativeSearch):
    """Tune all of a test's parameters with optax: a family's, a given score's, or any others.

    It trains on 40% of each recording, keeps the iterate that is best on another 20%, and leaves
    the rest for calibration. It starts from the best width, if the family has one, and returns to
    that start unless held-out data shows a clear gain.

    Args:
        optimizer: any optax optimiser, `optax.lbfgs()` too. By default `optax.adam(0.05)`.
        steps: the most steps, rounded up to a multiple of 20. It stops sooner once 40 steps bring
            no held-out gain.
        restarts: how many starts run side by side. All but the first are perturbed.
        batch_size: the most snapshots of each class that one step takes, or takes its windows from.
    """

    optimizer: "optax.GradientTransformation | None" = static(default=None)

    def stepper(self, params: Params) -> Stepper:
        if self.optimizer is None:
            return _adam()
        if not hasattr(self.optimizer, "update"):
            raise TypeError(f"Pass an optimiser such as optax.adam(0.05), not {self.optimizer!r}.")
        return optax_stepper(self.optimizer, params)

    def keeps_width(self, test: MTTest) -> AnyBool:
        if self.optimizer is None and not has_own_code(test.u):
            return np.False_
        return fetch(_width_stays(self.stepper(params_of(test)), test, self.steps))


class GreedySearch(IterativeSearch):
    """Tune one coordinate at a time, without derivatives.

    It splits the data and takes the options of `GradientAscent`. A step is a sweep over all the
    coordinates, and it stops once 8 sweeps bring no held-out gain.
    """

    def stepper(self, params: Params) -> Stepper:
        return CoordinateStepper()
