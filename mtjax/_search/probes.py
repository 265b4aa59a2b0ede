"""What a search asks of a family before it starts."""

import jax
import numpy as np
from jax import Array

from mtjax._base.networks import freeze
from mtjax._base.pytree import replace
from mtjax._base.recordings import thin
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import Params
from mtjax._calibration.dependence import pair_dependence
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs
from mtjax._search.base import Start
from mtjax._search.cross_fitting.cross_fit import score_and_pairs
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.width import has_width, width_range, with_width


def is_blind(u: MTFunction, signals: np.ndarray, x: np.ndarray) -> bool:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    x = thin(x, 64)
    peaks = np.abs(signals).max(0)
    steps = (signals[:, peaks > 0] / peaks[peaks > 0]).T * np.median(np.abs(x - x[::-1]))
    moved = np.stack([x, *(x + step for step in steps)])
    generator = np.random.default_rng(0)
    nudges = [generator.normal(0, 0.1, np.shape(leaf)) for leaf in jax.tree.leaves(_params(u))]
    log_weights = np.asarray(_nudged_log_weight(u, nudges, moved))
    log_weights = log_weights[:, np.isfinite(log_weights).all(0)]
    if not log_weights.size:
        return False
    change = np.abs(log_weights[1:] - log_weights[0]).max(0)
    return bool(np.median(change) <= 1e-3 * np.median(np.abs(np.diff(log_weights[0]))))


def parameter_count(u: MTFunction) -> int:
    """How many real numbers the family tunes."""
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in jax.tree.leaves(_params(u)))


@jax.jit
def params_of(u: MTFunction) -> Params:
    """The tunable part of `u.params`, in one compiled call."""
    return freeze(u.params)


def _params(u: MTFunction) -> Params:
    return jax.eval_shape(params_of, u)


@quick_jit
def _nudged_log_weight(u: MTFunction, nudges: list[np.ndarray], x: np.ndarray) -> Array:
    leaves, tree = jax.tree.flatten(freeze(u.params))
    params = jax.tree.unflatten(
        tree, [leaf + nudge for leaf, nudge in zip(leaves, nudges, strict=True)]
    )
    return u.with_params(params).log_weight(x)


def checked_pairs(pairs: list[Pairs]) -> list[Pairs]:
    """Both hypotheses' pairs, if a test can be made of them."""
    for k, (log_weight, score) in enumerate(pairs):
        bad = np.isnan(log_weight) | (log_weight == np.inf)
        if bad.any() or not np.isfinite(log_weight.max()):
            raise ValueError(
                f"log u is not finite in row {np.argmax(bad)} of x{k}. Look at the family with "
                "check_family, and check that its scatter or width is positive."
            )
        if np.isnan(score[log_weight > log_weight.max() - 60]).any():
            raise ValueError(
                f"The score is NaN on x{k}: a covariance is singular or overflows. Use Learned "
                "with its default shrinkage and a family that suppresses outliers, or give "
                "KnownMoments positive definite covariances."
            )
    return pairs


def with_guards(problem: TuningProblem, start: Start) -> TuningProblem:
    """The problem, knowing whether its snapshots are dependent and its u blind to the signal."""
    model, pilot = problem.model, start.u
    if start.is_given and has_width(pilot):
        recordings = [sample.unpadded(sample.x) for sample in problem.samples]
        pilot = with_width(pilot, width_range(pilot.distance, recordings)[1])
    pairs = checked_pairs(score_and_pairs(model, pilot, problem.samples)[1])
    signals = None if model.fixed_score() is None else model.signals()
    first = problem.samples[0]
    return replace(
        problem,
        dependent=any(pair_dependence(part, problem.n).found for part in pairs),
        blind=signals is not None and is_blind(pilot, signals, first.unpadded(first.x)),
    )
