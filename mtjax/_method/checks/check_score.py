"""What `check_family` asks of a score."""

from collections.abc import Callable

import jax
import numpy as np

from mtjax._base.networks import freeze
from mtjax._base.types import HostRecording, Params, Scalar, Trial
from mtjax._method.checks.hostile import typical_directions, with_extremes
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score, TunableScore
from mtjax._method.transform import mt_statistic, pairs_of
from mtjax._method.weighted import is_negligible

_pairs = jax.jit(pairs_of)


def _finite(u: MTFunction, score: Score, x: HostRecording) -> bool:
    log_weight, values = map(np.asarray, _pairs(u, score, with_extremes(x)))
    return bool(np.isfinite(values[~is_negligible(log_weight - log_weight.max())]).all())


def _differentiable(u: MTFunction, score: Score, x: HostRecording) -> bool:
    if not isinstance(score, TunableScore):
        return True

    def value(params: Params, x: Trial) -> Scalar:
        return mt_statistic(u, score.with_params(params), x)[0]

    slopes = jax.jit(jax.grad(value))(freeze(score.params), with_extremes(x))
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def _batchable(u: MTFunction, score: Score, x: HostRecording) -> bool:
    rows = x[np.arange(6) % len(x)]
    alone = [_pairs(u, score, row).score for row in rows]
    return np.allclose(alone, _pairs(u, score, rows.reshape(2, 3, -1)).score.ravel(), 1e-3, 1e-4)


def _robust(u: MTFunction, score: Score, x: HostRecording) -> bool:
    found = [_pairs(u, score, radius * typical_directions(x)) for radius in (1e4, 1e6)]
    with np.errstate(all="ignore"):
        near, far = (np.asarray(part.log_weight) + np.log1p(np.abs(part.score)) for part in found)
        return not (far - near > 0.1).any()


SCORE_CHECKS: dict[str, tuple[Callable[..., bool], str]] = {
    "finite": (_finite, "The score is not finite at a snapshot that has weight, such as zero."),
    "differentiable": (
        _differentiable,
        "The score's gradient is not finite. Avoid norm(x)**2, sqrt and log at zero.",
    ),
    "batchable": (_batchable, "The score changes with the batch. Reduce over axis=-1 alone."),
    "robust": (
        _robust,
        "u·ψ grows without bound, so one outlier can decide. Bound ψ, or let u fall faster.",
    ),
}
