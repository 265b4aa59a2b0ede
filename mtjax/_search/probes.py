"""What a search asks of a family before it starts."""

import jax
import numpy as np
from jax import Array

from mtjax._base.backend import as_condition, as_scalar, fetch, namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import freeze, is_traced, replace
from mtjax._base.rows import quantile_where, thin
from mtjax._base.types import AnyArray, Params
from mtjax._calibration.dependence import pair_dependence
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs
from mtjax._search.cross_fitting.cross_fit import score_and_pairs
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.start import Start
from mtjax._search.width import has_width, width_range, with_width


def is_blind(u: MTFunction, signals: AnyArray, x: AnyArray) -> AnyArray:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    xp, x = namespace(signals, x), thin(x, 64)
    peaks = abs(signals).max(0, keepdims=True)
    steps = (signals / xp.where(peaks > 0, peaks, 1)).T * xp.median(abs(x - x[::-1]))
    generator = np.random.default_rng(0)
    nudges = [generator.normal(0, 0.1, np.shape(leaf)) for leaf in jax.tree.leaves(_params(u))]
    moved = xp.concatenate([x[None], x[None] + steps[:, None]])
    log_weights = fetch(_nudged_log_weight(u, nudges, moved))
    change, variety = (
        abs(log_weights[1:] - log_weights[:1]).max(0),
        abs(log_weights[0, 1:] - log_weights[0, :-1]),
    )
    change, variety = (
        quantile_where(size, size < np.inf, 0.5, empty=np.nan) for size in (change, variety)
    )
    return change <= 1e-3 * variety  # far above rounding, and far below any real effect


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
    """Both hypotheses' pairs, unless it is known that no test can be made of them."""
    for k, (log_weight, score) in enumerate([] if is_traced(pairs) else pairs):
        bad = np.isnan(log_weight) | (log_weight == np.inf)
        if bad.any() or not np.isfinite(log_weight.max()):
            raise ValueError(
                f"log u is not finite in row {np.argmax(bad)} of x{k}. Look at the family with "
                "check_family, and check that its scatter or width is positive."
            )
        if np.isnan(score[log_weight > log_weight.max() - 60]).any():
            raise ValueError(
                f"The score is NaN on x{k}: a covariance in it is singular, or it overflows. Use a "
                "family that suppresses outliers. If you gave a shrinkage, covariances or the "
                "score itself, check those."
            )
    return pairs


def with_guards(problem: TuningProblem, start: Start) -> TuningProblem:
    """The problem, knowing whether its snapshots are dependent and its u blind to the signal."""
    model, pilot = problem.model, start.u
    if start.is_given and has_width(pilot):
        recordings = [sample.unpadded(sample.x) for sample in problem.samples]
        pilot = with_width(pilot, as_scalar(width_range(pilot.distance, recordings)[1]))
    pairs = checked_pairs(score_and_pairs(model, pilot, problem.samples)[1])
    signals = None if model.fixed_score() is None else model.signals()
    first, (h0, h1) = problem.samples[0], (pair_dependence(part, problem.n) for part in pairs)
    return replace(
        problem,
        dependent=as_condition(h0.found | h1.found),
        blind=np.False_ if signals is None else is_blind(pilot, signals, first.unpadded(first.x)),
    )
