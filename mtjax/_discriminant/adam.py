"""Adam on a logistic loss over windows, for as long as held-out windows gain by it.

The constants were tuned on simulated classes, IPIX run 30 and the EEG eye-state recording.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import PyTree

from mtjax._base.arrays import abs2
from mtjax._base.backend import branch, fetch, map_over, namespace, take
from mtjax._base.running.padding import padded, padded_length
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import AnyArray, Params
from mtjax._base.windows import Windows
from mtjax._discriminant.student_fit import Expectation, Weighted
from mtjax._discriminant.timeline import FOLDS, HeldOutRows, Timeline
from mtjax._discriminant.validation import Validation, auc, weighted_means
from mtjax._method.student_score import StudentScore

_STEPS_A_ROUND, _ROUNDS = 5, 12
# The pull of the matrices and centres towards their start.
_PULL = 0.05
# A budget of time, at a length that needs no padding.
_MOST_ROWS = 8960
# A rule of thumb for when Adam's overfitting is small.
_ROWS_A_PARAMETER = 10


class _Part(NamedTuple):
    """One class in one run.

    Attributes:
        x: the snapshots, `(N, p)`.
        weight: theirs, `(N,)`.
        shares: each short window's share in the loss.
        held_out: the rows to judge on, in order.
    """

    x: AnyArray
    weight: AnyArray
    shares: AnyArray
    held_out: AnyArray


def _shorter(windows: Windows) -> Windows:
    """The windows to learn on. They are more, and overlap between the classes more."""
    return windows._replace(length=max(1, windows.length // 4))


def _parts(
    data: Weighted, timeline: Timeline, windows: Windows
) -> tuple[Weighted, AnyArray, HeldOutRows]:
    """The padded rows to tune on; and `shares` and what is held out, for each fold and then for a
    run on all the rows."""
    rows, timeline = timeline.excerpt(max(_MOST_ROWS, 64 * windows.rows))
    length, numbers, short = (
        padded_length(len(rows)),
        np.arange(FOLDS.number + 1),
        _shorter(windows),
    )
    is_used = timeline.fold[short.starts(len(rows))][None] != numbers[:, None]
    is_used &= timeline.whole_windows(short, np.arange(len(rows)))[None]
    shares = np.pad(is_used, [(0, 0), (0, len(short.starts(length)) - is_used.shape[1])])
    shares = (shares / np.maximum(shares.sum(1, keepdims=True), 1)).astype(data.weight.dtype)
    groups = [timeline.fold == k % FOLDS.number for k in numbers]
    tuned = Weighted(padded(data.x[rows], length), padded(data.weight[rows], length, 0))
    return tuned, shares, timeline.held_out(groups, windows, length // FOLDS.number)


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
    path = lax.scan(step, carry, length=_ROUNDS * _STEPS_A_ROUND + 1)[1]
    return jax.tree.map(lambda part: part[::_STEPS_A_ROUND], path)


def _mean_and_variance(values: Array, part: _Part) -> tuple[Array, Array]:
    mean = (part.shares * values).sum()
    return mean, (part.shares * (values - mean) ** 2).sum()


class Steps(NamedTuple):
    """What Adam found.

    Attributes:
        score: the final score.
        by_fold: the parameters that each fold's run had reached after as many steps, stacked.
        path: one less the held-out AUC, after each round.
        number: the steps that were taken.
    """

    score: StudentScore
    by_fold: Params
    path: AnyArray
    number: AnyArray


def take_steps(last: Expectation, pooling: AnyArray, validation: Validation) -> Steps:
    """Tune the t fits' score without each fold, and then on all the rows for the best length.

    With few rows that last run would overfit by more than the folds show, and spoil the threshold.
    The mean of the folds' runs then takes its place.
    """
    windows = validation.windows
    classes, shares, held_out = zip(
        *map(_parts, last.classes, validation.timelines, [windows] * 2), strict=True
    )

    def run(score: StudentScore, fold: AnyArray) -> tuple[Params, list[AnyArray]]:
        parts = map(
            _Part,
            *zip(*classes, strict=True),
            *take((shares, [own.rows for own in held_out]), fold),
        )
        return fetch(_run(score, list(parts), windows))

    def without(fold: AnyArray) -> tuple[Params, AnyArray]:
        kept = [timeline.fold != fold for timeline in validation.timelines]
        params, values = run(last.maximised(pooling, kept).score(validation.past), fold)
        return params, map_over(
            auc, [values[k][:, take(held_out[k].windows, fold)] for k in (0, 1)]
        )

    params, aucs = map_over(without, np.arange(FOLDS.number))
    # The t fits are efficient for independent snapshots. Only Adam sees whole windows.
    best = validation.clearly_best(aucs.T, namespace(aucs).where(validation.dependent, _ROUNDS, 0))
    by_fold = jax.tree.map(lambda leaf: leaf[:, best], params)
    start = last.maximised(pooling).score(validation.past)
    has_rows = sum(len(data.x) for data in last.classes) >= _ROWS_A_PARAMETER * start.mixing.size
    final = branch(
        has_rows and best > 0,
        lambda: take(run(start, FOLDS.number)[0], best),
        lambda: jax.tree.map(lambda leaf: leaf.mean(0), by_fold),
    )
    return Steps(start.with_params(final), by_fold, 1 - aucs.mean(0), best * _STEPS_A_ROUND)
