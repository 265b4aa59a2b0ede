"""Searches over all of a family's parameters, chosen and stopped on held-out data."""

import abc
import functools
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from mtjax._base.folds import Folds
from mtjax._base.options import check_count
from mtjax._base.pytree import internal, replace, static
from mtjax._base.running.progress import progress
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import Params
from mtjax._method.families import MTFunction
from mtjax._search.base import Search, SearchResult, SearchSummary, Start
from mtjax._search.guarded_loss import Separation, TuningProblem, losses
from mtjax._search.joint import candidate, for_candidates, parts_of
from mtjax._search.line_search import admissible, best_width
from mtjax._search.probes import params_of, with_guards
from mtjax._search.samples import Samples, select_rows
from mtjax._search.stepping import descent
from mtjax._search.stepping.steppers import CoordinateStepper, Stepper, optax_stepper
from mtjax._search.width import has_width, with_width

# What each tenth of a recording is for: Training, Validation or Calibration.
_ROLES = "TCVTCTCVTC"
_FEWEST_SNAPSHOTS = 50
_JITTER = 0.5
# Leaving the best width must gain this share of the separation. Smaller gains come from widening
# u up to the nearest outlier in training, which costs more at a small α than they bring.
_LEAST_GAIN = 0.015


@functools.cache
def _adam() -> "optax.GradientTransformation":
    return optax.adam(0.05)


def _rows(size: int, roles: str) -> np.ndarray:
    tenths = (k for k, role in enumerate(_ROLES) if role in roles)
    return Folds.contiguous(len(_ROLES)).rows(size, *tenths)


def _part(problem: TuningProblem, roles: str, share: float | None = None) -> Samples:
    share = share or sum(map(_ROLES.count, roles)) / len(_ROLES)
    first, second = (
        select_rows(sample, _rows(int(sample.size), roles), share, problem.n)
        for sample in problem.samples
    )
    return first, second


def _finite_start(found: SearchResult) -> MTFunction:
    """The line search's choice, or its widest finite width if it chose a constant u."""
    u: Any = found.u
    widest = max(width for width in found.summary.widths or () if width < np.inf)
    return with_width(u, np.asarray(np.minimum(u.width, widest)))


def _improves(problem: TuningProblem, old: Separation, new: Separation, least: float) -> bool:
    """Whether jackknife replicates show `new` to be better by more than their noise and `least`."""
    if not np.isfinite(np.stack(old)).all() or old.collapse.mean() > max(new.collapse.mean(), 0.2):
        return True

    def loss(problem: TuningProblem, summary: Separation) -> np.ndarray:
        return np.asarray(losses(problem, summary)[0])

    def margin(problem: TuningProblem, errors: float) -> float:
        gains = loss(problem, old) - loss(problem, new)
        return float(gains.mean() - errors * gains.std() * np.sqrt(len(gains) - 1))

    if (
        loss(replace(problem, gain=problem.gain * (1 - least)), new).mean()
        > loss(problem, old).mean()
    ):
        return False
    # Holding the gap fixed trusts the model, so the data gets a veto.
    return margin(problem, 1.0) > 0 and margin(replace(problem, gap=float("nan")), -3.0) > 0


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
        if has_width(u):
            # Padded as the whole is, this part shares its compiled programs.
            found, problem = best_width(replace(problem, samples=_part(problem, "TV", 1)), u)
            fallback, starts = found.u, [_finite_start(found), u][: 1 + start.is_given]
        fallback, starts = candidate(model, fallback), [candidate(model, u) for u in starts]
        problem = replace(problem, model=whole.model, samples=train)
        before = jax.device_get(descent.jackknife(problem, held_out, fallback))
        if not has_width(u):
            problem = problem.adapted(Separation(*(part[admissible(before)] for part in before)))

        resolution = float(np.ptp(np.stack(losses(problem, before)), axis=0).mean()) / 10
        params, path, converged = self._walk(problem, held_out, starts, key, resolution)
        tuned = _with_params(starts[0], params)
        text = f"{type(self).__name__}, {len(path)} steps"
        after = jax.device_get(descent.jackknife(problem, held_out, tuned))
        if not _improves(problem, before, after, _LEAST_GAIN if has_width(u) else 0.0):
            tuned = fallback
            text += "; held-out data showed too little gain, so the start was kept"
        unseen = (_rows(sizes[0], "C"), _rows(sizes[1], "C"))
        u, score = parts_of(tuned)
        return SearchResult(u, SearchSummary(text, path, converged=converged), unseen, score)

    def _walk(
        self,
        problem: TuningProblem,
        held_out: Samples,
        starts: list[MTFunction],
        key: PRNGKeyArray,
        resolution: float,
    ) -> tuple[Params, list[float], bool]:
        """The best parameters, the held-out losses that led there, and whether they settled."""
        count = max(self.restarts, len(starts))
        dtype = jnp.finfo(problem.samples[0].x.dtype).dtype

        def stack(*leaves: np.ndarray) -> np.ndarray:
            stacked = np.stack([leaves[i % len(leaves)] for i in range(count)])
            return stacked.astype(np.result_type(dtype, 1j) if np.iscomplexobj(stacked) else dtype)

        stacked = jax.tree.map(stack, *jax.device_get([params_of(u) for u in starts]))
        jitter = np.where(np.arange(count) < len(starts), 0, _JITTER).astype(dtype)
        stepper = self.stepper(jax.tree.map(lambda leaf: leaf[0], stacked))
        walkers = descent.start(stepper, stacked, key, jitter)
        paths, converged = np.empty((count, 0)), False
        with progress("Tuning", self.steps, "steps") as show:
            while paths.shape[1] < self.steps and not converged:
                done = paths.shape[1]
                walkers, latest = descent.advance(
                    stepper, problem, held_out, starts[0], walkers, done, self.batch_size
                )
                paths = np.hstack([paths, latest])
                earlier = paths[:, : -stepper.patience]
                converged = bool(earlier.size and paths.min() >= earlier.min() - resolution)
                show(paths.shape[1])
        winner = int(np.argmin(paths.min(1)))
        best = jax.tree.map(lambda leaf: np.asarray(leaf)[winner], walkers.best)
        return (
            best,
            paths[winner].tolist(),
            converged and bool(np.isfinite(paths[winner, 1:]).any()),
        )


@quick_jit
def _with_params(u: MTFunction, params: Params) -> MTFunction:
    return u.with_params(params)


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


class GreedySearch(IterativeSearch):
    """Tune a family one coordinate at a time, without derivatives.

    It splits the data and takes the options of `GradientAscent`. A step is a sweep over all the
    coordinates, and it stops once 8 sweeps bring no held-out gain.
    """

    def stepper(self, params: Params) -> Stepper:
        return CoordinateStepper()
