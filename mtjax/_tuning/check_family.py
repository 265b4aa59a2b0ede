"""Checks of a user's MT-function or score: all that `check_family` makes, and those of `fit`."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.backend import fetch, namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.digests import has_own_code
from mtjax._base.overrides import overrides
from mtjax._base.pytree import as_tree, freeze, is_traced
from mtjax._base.rows import column_medians, thin
from mtjax._base.types import (
    AnyArray,
    HostRecording,
    Params,
    RecordingLike,
    Scalar,
    Snapshots,
    Trial,
)
from mtjax._base.warn import FitWarning, warn
from mtjax._data.training import as_recording
from mtjax._method.families import MTFunction, Radial
from mtjax._method.own_code import follow_own_code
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


# Rows that are evaluated among the others, and then alone and in another order.
_ROWS, _PICKED = 256, np.arange(250, 0, -21)
_SAME_ROWS = (
    "A threshold and slide score each snapshot once, whatever window it is in. Reduce over axis=-1 "
    "alone, and put anything that comes from other snapshots into the parameters. For a statistic "
    "of a whole window, use calibrate."
)


@quick_jit
def _among_and_alone(function: Score, x: AnyArray) -> tuple[jax.Array, jax.Array]:
    x = jnp.asarray(x)
    return function(x)[_PICKED], function(x[_PICKED])


def _values_by_row(name: str, function: Score, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """`_among_and_alone`, with an error that says what the function was given."""
    try:
        return fetch(_among_and_alone(function, x))
    except (TypeError, IndexError) as error:
        if not re.search("integer|static|concrete|traced", str(error), re.IGNORECASE):
            raise
        raise TypeError(
            f"{name} failed: {str(error).splitlines()[0]} Its fields and parameters reach it as "
            f"traced floats, an integer too. {_STATIC} Or let the function close over it."
        ) from error


def _differ(among: AnyArray, alone: AnyArray) -> bool:
    """Whether two evaluations differ by more than rounding."""
    finite = np.asarray(among)[np.isfinite(np.asarray(among))]
    spread = np.median(abs(finite - np.median(finite))) if len(finite) else 0.0
    return not np.allclose(among, alone, 1e-3, 1e-2 * spread, equal_nan=True)


def _log_weight_of(u: MTFunction, x: Snapshots) -> jax.Array:
    return one_per_snapshot("u.log_weight", u.log_weight(x), x)


def _score_of(score: Score, x: Snapshots) -> jax.Array:
    return one_per_snapshot("The score", score(x), x)


def check_own_code(
    u: MTFunction | None, score: Score | None, recordings: Sequence[AnyArray]
) -> None:
    """Refuse a u or a score of the user's that cannot be evaluated row by row."""
    if not has_own_code((u, score)):
        return
    rows = [x[np.linspace(0, len(x) - 1, _ROWS // 2).astype(int)] for x in recordings]
    x = namespace(rows).concatenate(rows)
    if has_own_code(u):
        among, alone = _values_by_row("u", Partial(_log_weight_of, u), x)
        if not is_traced(among):
            _check_weights(cast(MTFunction, u), np.asarray(among), np.asarray(alone))
    if has_own_code(score):
        among, alone = _values_by_row("The score", Partial(_score_of, score), x)
        if not is_traced(among) and _differ(among, alone):
            raise ValueError(f"The score of a snapshot depends on other rows. {_SAME_ROWS}")


def _check_weights(u: MTFunction, among: np.ndarray, alone: np.ndarray) -> None:
    if np.isnan(among).any() and (problems := problems_of_fields(u)):
        raise ValueError(f"log u is NaN. {problems[0]}")
    if not _differ(among, alone):
        return
    problem = f"The weight of a snapshot depends on other rows. {_SAME_ROWS}"
    if _differ(among - among.max(), alone - alone.max()):
        raise ValueError(problem)
    warn(problem, FitWarning)  # a common factor cancels within a window


_STATIC = 'To keep a field as it is, write dataclasses.field(default=…, metadata={"static": True}).'


def problems_of_fields(u: MTFunction) -> list[str]:
    """A sentence on each field of a `Radial` u that a search, in logarithms, cannot tune."""
    if not isinstance(u, Radial) or overrides(u, "params"):
        return []
    found = []
    for field in dataclasses.fields(u):
        name, value = f"{type(u).__name__}.{field.name}", getattr(u, field.name)
        if field.metadata.get("static") or field.name == "distance":
            continue
        if field.type in (int, bool, "int", "bool"):
            found.append(f"{name} is an integer, but is tuned as a float. {_STATIC}")
        elif (
            not is_traced(value)
            and np.asarray(value).dtype.kind in "iuf"
            and np.asarray(value).min() <= 0
        ):
            found.append(
                f"{name} is {value}, but a Radial's fields are tuned by their logarithms, so none "
                "may be negative or zero. Put the sign into profile, or use Custom."
            )
    return found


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
    if _differ(*_among_and_alone(score, np.resize(x, (_ROWS, x.shape[1])))):
        return False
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
    follow_own_code(u, None if score is None else as_tree(score), x)
    results, problems = dict.fromkeys(_CHECKS, True), problems_of_fields(u)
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
