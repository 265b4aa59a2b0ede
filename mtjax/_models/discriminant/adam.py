"""Adam on a logistic loss over windows, for as long as later windows gain by it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from mtjax._base import loops
from mtjax._base.arrays import abs2
from mtjax._base.backend import branch, fetch, map_over, namespace, take
from mtjax._base.compiling import padded, padded_length, quick_jit
from mtjax._base.imports import optax
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, Index, Params, Series, Trial
from mtjax._method.scores import StudentScore
from mtjax._models.discriminant.student_fit import Expectation, Weighted
from mtjax._models.discriminant.validation import (
    FOLDS,
    HeldOutRows,
    Timeline,
    Validation,
    deflection,
    weighted_means,
)

# The score is judged after each round. More steps cost time and overfit.
_STEPS_A_ROUND, _ROUNDS = 5, 12
# The pull of the matrices and centres towards their start.
_PULL = 0.05
# A budget of time, at a length that needs no padding.
_MOST_ROWS = 8960
# A rule of thumb for when Adam's overfitting is small.
_ROWS_A_PARAMETER = 10
# The quarters of the time on which the steps are judged, each after learning on all before it.
_LATER = (2, 3)


class _Part(NamedTuple):
    """One class in one run.

    Attributes:
        x: the snapshots, `(N, p)`.
        weight: theirs, `(N,)`.
        shares: each short window's share in the loss.
        held_out: the rows to judge on, in order.
    """

    x: Trial
    weight: Series
    shares: Series
    held_out: Int[Array, " rows"]


def _shorter(windows: Windows) -> Windows:
    """The windows to learn on. They are more, and overlap between the classes more."""
    return windows._replace(length=max(1, windows.length // 4))


def _used_by_each_run(timeline: Timeline) -> np.ndarray:
    """What each run learns on: all but each fold, all before each of `_LATER`, and then all."""
    without = [timeline.fold != k for k in range(FOLDS.number)]
    return np.stack([*without, *(timeline.quarter < k for k in _LATER), timeline.block >= 0])


def _parts(
    data: Weighted, timeline: Timeline, windows: Windows
) -> tuple[Weighted, AnyArray, HeldOutRows]:
    """The padded rows to tune on, `shares` for each run, and the rows of each of `_LATER`."""
    rows, timeline = timeline.excerpt(max(_MOST_ROWS, 64 * windows.rows))
    length, short = padded_length(len(rows)), _shorter(windows)
    is_used = _used_by_each_run(timeline)[:, short.starts(len(rows))]
    is_used &= timeline.whole_windows(short, np.arange(len(rows)))[None]
    shares = np.pad(is_used, [(0, 0), (0, len(short.starts(length)) - is_used.shape[1])])
    shares = (shares / np.maximum(shares.sum(1, keepdims=True), 1)).astype(data.weight.dtype)
    later = timeline.held_out([timeline.quarter == k for k in _LATER], windows, length // 4)
    tuned = Weighted(padded(data.x[rows], length), padded(data.weight[rows], length, 0))
    return tuned, shares, later


@functools.partial(quick_jit, static_argnames=["windows"])
def _run(
    score: StudentScore, parts: Sequence[_Part], windows: Windows
) -> tuple[Params, list[Array]]:
    """The parameters after each round, and both classes' held-out statistics under them."""
    # The rate rises, so that the first rounds are fine enough for a faint difference.
    optimizer = optax.adam(optax.exponential_decay(1e-3, _STEPS_A_ROUND, 2.0, end_value=1e-2))

    def loss(state: Params, unit: Array) -> tuple[Array, tuple[list[Array], Array]]:
        params, (log_slope, bias) = state
        scored = [(part, score.with_params(params)(part.x)) for part in parts]
        values = [weighted_means(_shorter(windows), part.weight, psi) for part, psi in scored]
        # The statistic's centre and spread at the start are the logit's origin and unit throughout.
        (m0, v0), (m1, v1) = lax.stop_gradient(list(map(_mean_and_variance, values, parts)))
        unit = jnp.where(unit[1] > 0, unit, jnp.stack([(m0 + m1) / 2, jnp.sqrt(v0 + v1 + 1e-30)]))
        logits = [(t - unit[0]) * (2**0.5 / unit[1]) * jnp.exp(log_slope) + bias for t in values]
        misses = [jax.nn.softplus(logits[0]), jax.nn.softplus(-logits[1])]
        total = sum((part.shares * miss).sum() for part, miss in zip(parts, misses, strict=True))
        pull = abs2(params["mixing"]).sum() + abs2(params["shift"]).sum()
        held_out = [
            weighted_means(windows, part.weight[part.held_out], psi[part.held_out])
            for part, psi in scored
        ]
        return total / 2 + _PULL * pull, (held_out, unit)

    def step(carry: PyTree[Array], _: None) -> tuple[PyTree[Array], PyTree[Array]]:
        state, moments, unit = carry
        grads, (values, unit) = jax.grad(loss, has_aux=True)(state, unit)
        updates, moments = optimizer.update(jax.tree.map(jnp.conj, grads), moments)
        return (optax.apply_updates(state, updates), moments, unit), (state[0], values)

    zeros = jnp.zeros(2, score.log_dof.dtype)
    start = (score.params, zeros)
    carry = (start, optimizer.init(start), zeros)
    path = loops.scan(step, carry, length=_ROUNDS * _STEPS_A_ROUND + 1)[1]
    return jax.tree.map(lambda part: part[::_STEPS_A_ROUND], path)


def _mean_and_variance(values: Array, part: _Part) -> tuple[Array, Array]:
    mean = (part.shares * values).sum()
    return mean, (part.shares * (values - mean) ** 2).sum()


class Steps(NamedTuple):
    """What Adam found.

    Attributes:
        score: the final score.
        by_fold: the parameters that each fold's run had reached after as many steps, stacked.
        path: minus the deflection of later windows, after each round.
        number: the steps that were taken.
    """

    score: StudentScore
    by_fold: Params
    path: AnyArray
    number: Index


def no_steps(score: StudentScore) -> Steps:
    """The score as it is."""
    by_fold = jax.tree.map(lambda leaf: namespace(leaf).stack([leaf] * FOLDS.number), score.params)
    return Steps(score, by_fold, np.empty(0, np.float32), 0)


def take_steps(last: Expectation, pooling: AnyArray, validation: Validation) -> Steps:
    """Tune the t fits' score for as many steps as help on data that is later than what they saw.

    The runs without each fold serve the threshold. With few rows, a last run on all of them would
    overfit by more than those show, so their mean then takes its place.
    """
    windows, timelines = validation.windows, validation.timelines
    classes, shares, later = zip(*map(_parts, last.classes, timelines, [windows] * 2), strict=True)
    used, start = (
        list(map(_used_by_each_run, timelines)),
        last.maximised(pooling).score(validation.past),
    )

    def run(index: Index, quarter: Index = 0) -> tuple[Params, list[Array]]:
        score = last.maximised(pooling, take(used, index)).score(validation.past)
        rows = take([own.rows for own in later], quarter)
        parts = map(_Part, *zip(*classes, strict=True), take(shares, index), rows)
        return fetch(_run(score, list(parts), windows))

    def judged(quarter: AnyArray) -> AnyArray:
        values = run(FOLDS.number + quarter, quarter)[1]
        return map_over(deflection, [values[k][:, take(later[k].windows, quarter)] for k in (0, 1)])

    found = map_over(judged, np.arange(len(_LATER)))
    gains = found - found[:, :1]
    # A slight gain is not worth it: the steps also make the statistic follow any drift.
    best = validation.best_or_first(namespace(gains).where((gains > 0).all(0), gains.mean(0), 0))

    def stepped() -> tuple[Params, Params]:
        by_fold = map_over(lambda fold: take(run(fold)[0], best), np.arange(FOLDS.number))
        if sum(len(data.x) for data in last.classes) < _ROWS_A_PARAMETER * start.mixing.size:
            return jax.tree.map(lambda leaf: leaf.mean(0), by_fold), by_fold
        return take(run(len(used[0]) - 1)[0], best), by_fold

    final, by_fold = branch(best > 0, stepped, lambda: (start.params, no_steps(start).by_fold))
    return Steps(start.with_params(final), by_fold, -found.mean(0), best * _STEPS_A_ROUND)
