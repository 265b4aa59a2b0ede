"""A check for whoever designs an MT-function family or a score."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from mtjax._base.pytree import as_tree, freeze
from mtjax._base.rows import column_medians, thin
from mtjax._base.types import HostRecording, Params, RecordingLike, Scalar, Snapshots, Trial
from mtjax._data.training import as_recording
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score, TunableScore
from mtjax._method.transform import moments, mt_statistic, pairs_of
from mtjax._method.weighted import is_negligible


def _with_extremes(x: HostRecording) -> np.ndarray:
    """x, then a zero and a snapshot whose square overflows."""
    huge = x[0] / (np.abs(x[0]).max() or 1) * (np.finfo(x.dtype).max ** 0.75)
    return np.vstack([x, np.zeros_like(x[0]), huge])


def _typical_directions(x: HostRecording) -> np.ndarray:
    """The centred snapshots, each at their median norm."""
    steps = x - column_medians(x)
    norms = np.linalg.norm(steps.astype(complex), axis=1)
    return (steps[norms > 0] / norms[norms > 0, None] * np.median(norms)).astype(x.dtype)


_pairs = jax.jit(pairs_of)


def _score_is_finite(u: MTFunction, score: Score, x: HostRecording) -> bool:
    log_weight, values = map(np.asarray, _pairs(u, score, _with_extremes(x)))
    return bool(np.isfinite(values[~is_negligible(log_weight - log_weight.max())]).all())


def _score_is_differentiable(u: MTFunction, score: Score, x: HostRecording) -> bool:
    if not isinstance(score, TunableScore):
        return True

    def value(params: Params, x: Trial) -> Scalar:
        return mt_statistic(u, score.with_params(params), x)[0]

    slopes = jax.jit(jax.grad(value))(freeze(score.params), _with_extremes(x))
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def _score_is_batchable(u: MTFunction, score: Score, x: HostRecording) -> bool:
    rows = x[np.arange(6) % len(x)]
    alone = [_pairs(u, score, row).score for row in rows]
    return np.allclose(alone, _pairs(u, score, rows.reshape(2, 3, -1)).score.ravel(), 1e-3, 1e-4)


def _score_is_robust(u: MTFunction, score: Score, x: HostRecording) -> bool:
    found = [_pairs(u, score, radius * _typical_directions(x)) for radius in (1e4, 1e6)]
    with np.errstate(all="ignore"):
        near, far = (np.asarray(part.log_weight) + np.log1p(np.abs(part.score)) for part in found)
        return not (far - near > 0.1).any()


_SCORE_CHECKS: dict[str, tuple[Callable[..., bool], str]] = {
    "finite": (
        _score_is_finite,
        "The score is not finite at a snapshot that has weight, such as zero.",
    ),
    "differentiable": (
        _score_is_differentiable,
        "The score's gradient is not finite. Avoid norm(x)**2, sqrt and log at zero.",
    ),
    "batchable": (
        _score_is_batchable,
        "The score changes with the batch. Reduce over axis=-1 alone.",
    ),
    "robust": (
        _score_is_robust,
        "u·ψ grows without bound, so one outlier can decide. Bound ψ, or let u fall faster.",
    ),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FamilyCheck:
    """What `check_family` found."""

    finite: bool
    differentiable: bool
    batchable: bool
    robust: bool
    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems


@jax.jit
def _log_weight(u: MTFunction, x: Snapshots | np.ndarray) -> jax.Array:
    return u.log_weight(x)


def _finite(u: MTFunction, x: HostRecording) -> bool:
    values = np.asarray(_log_weight(u, _with_extremes(x)))
    return bool(np.isfinite(values[:-2]).mean() > 0.5 and (values < np.inf).all())


def _differentiable(u: MTFunction, x: HostRecording) -> bool:
    def total(params: Params, x: jax.Array) -> jax.Array:
        return moments(u.with_params(params), x).mean.real.sum()

    slopes = jax.jit(jax.grad(total))(freeze(u.params), _with_extremes(x))
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def _batchable(u: MTFunction, x: HostRecording) -> bool:
    rows = x[np.arange(6) % len(x)]
    alone = np.stack([_log_weight(u, row) for row in rows])
    rebuilt = jax.jit(lambda u, x: u.with_params(u.params).log_weight(x))(u, rows.reshape(2, 3, -1))
    others = [np.reshape(rebuilt, 6), jax.vmap(_log_weight, (None, 0))(u, rows)]
    return alone.shape == (6,) and all(np.allclose(alone, v, 1e-3, 1e-4) for v in others)


def _robust(u: MTFunction, x: HostRecording) -> bool:
    directions, radii = _typical_directions(x), np.array([1e4, 1e6, 1e-4, 1e-6])
    values = np.stack([_log_weight(u, float(r) * directions) for r in radii])
    with np.errstate(invalid="ignore"):
        outward = values[1] - values[0] + 2 * np.log(radii[1] / radii[0])
        inward = values[3] - values[2]
    return not (outward > 0.1).any() and not (inward > 0.1).any() and not np.isnan(values).any()


_CHECKS: dict[str, tuple[Callable[..., bool], str]] = {
    "finite": (_finite, "log u is NaN or +inf on the data, at zero, or at a huge snapshot."),
    "differentiable": (
        _differentiable,
        "The gradient is not finite. Avoid norm(x)**2, sqrt and log at zero.",
    ),
    "batchable": (
        _batchable,
        "log u changes with the batch, or through with_params(params). Reduce over axis=-1 alone.",
    ),
    "robust": (
        _robust,
        "u does not meet condition (15): it must be bounded, and fall at least as 1/‖y‖².",
    ),
}


def check_family(u: MTFunction, x: RecordingLike, *, score: Score | None = None) -> FamilyCheck:
    """Try an MT-function on typical snapshots x, `(N, p)`, and on hostile ones made from them.

    The check is numerical, and runs u under `jit`. It probes (15) along the data's own
    directions, so it passes a u on a `Residual`, which like the paper's (42) ignores outliers
    exactly along the signal.

    A `score` is put to the same checks under the weights of u. It is robust if u·ψ is bounded.

    Returns:
        A record that is true if every check passed, with these fields.

        - `finite`: log u is finite on the data, and neither +∞ nor NaN at zero and at overflow.
        - `differentiable`: its gradient in `params` is finite at all of those.
        - `batchable`: it gives the same on one snapshot, on a batch, and under `vmap`.
        - `robust`: u and u·‖y‖² stay bounded in the directions of the data: condition (15).
        - `problems`: a sentence on each failure.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 3))
        >>> mt.check_family(mt.Student(1.0, mt.Residual([1.0, 0.0, 0.0]), tail=0.5), x).robust
        False
    """
    x = thin(as_recording("x", x, guess_gaps=False), 256)
    if not hasattr(u, "log_weight"):
        raise TypeError("u must be an MT-function. For a score, pass check_family(u, x, score=).")
    results, problems = dict.fromkeys(_CHECKS, True), []
    checks: list[tuple[str, Callable[..., bool], str, tuple[object, ...]]]
    checks = [(name, *check, (u, x)) for name, check in _CHECKS.items()]
    if score is not None:
        checks += [(name, *check, (u, as_tree(score), x)) for name, check in _SCORE_CHECKS.items()]
    for name, check, advice, arguments in checks:
        try:
            passed = check(*arguments)
        except (TypeError, ValueError, IndexError) as error:
            passed, advice = False, f"The {name} check raised: {str(error).splitlines()[0]}"
        if not passed:
            results[name] = False
            problems.append(advice)
    return FamilyCheck(**results, problems=tuple(problems))
