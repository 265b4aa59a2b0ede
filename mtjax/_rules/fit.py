"""From two recordings to a rule."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from mtjax._base.options import check_count
from mtjax._base.recordings import as_training_pair
from mtjax._calibration.dependence import pair_dependence
from mtjax._calibration.methods import METHODS, Evidence, estimate
from mtjax._calibration.monte_carlo import MonteCarlo
from mtjax._method.criteria import Criterion
from mtjax._method.distances import Residual, check_residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.radial import Gaussian
from mtjax._method.weighted import Pairs
from mtjax._models.base import Learned, Model
from mtjax._rules import advice
from mtjax._rules.report import pack_log
from mtjax._rules.rule import Rule, check_goal, set_threshold, unset_rule
from mtjax._search.cross_fit import BLOCKS, scored
from mtjax._search.guarded_loss import Found, Task
from mtjax._search.iterative import GradientAscent, IterativeSearch
from mtjax._search.line_search import LineSearch, has_width, width_range, with_width
from mtjax._search.probes import is_blind, parameter_count
from mtjax._search.samples import prepare, take
from mtjax._statistics.statistic import MTTest

_NOTHING_KNOWN = Learned()

Search = LineSearch | IterativeSearch


def fit(
    x0: Any,
    x1: Any,
    criterion: Criterion,
    *,
    n: int,
    model: Model = _NOTHING_KNOWN,
    family: MTFunction | Callable[..., MTFunction] = Gaussian,
    search: Search | None = None,
    calibration: str | MonteCarlo = "auto",
    confidence: float | None = None,
    key: Array | None = None,
) -> Rule:
    """Choose an MT-function and a threshold from one recording of each hypothesis.

    Args:
        x0: snapshots under H0, in time order: `(N₀, p)`, or `(N₀,)` for one channel.
        x1: snapshots under H1, `(N₁, p)`.
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: `Learned`, `Detection`, `Classification` or `KnownMoments`.
        family: a class, which is built as `family(width, distance)` on the model's distance at
            the data's scale, or an instance to start from.
        search: by default `LineSearch` if the width is the only parameter, else `GradientAscent`.
        calibration: "auto", "normal", "saddlepoint", "blocks", or a `MonteCarlo` of H0.
        confidence: if given, the false-alarm rate is at most α with this probability over
            training sets. Otherwise it is α on average.
        key: for restarts and simulation. Without one the result is the same each time.

    Raises:
        ValueError: for data or settings that cannot give a rule. The message names the remedy.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, 0.0, mt.sim.ContaminatedNoise(0.25, 10.0))
        >>> x0, x1 = (scene.sample(jax.random.key(k), k, (30_000,)) for k in (0, 1))
        >>> rule = mt.fit(x0, x1, mt.NeymanPearson(1e-3), n=300, model=mt.Detection(a))
        >>> rule(scene.sample(jax.random.key(2), 1, (3, 300))).reject.tolist()
        [True, True, True]
    """
    check_goal(criterion, confidence)
    n = check_count("n", n)
    _check_choices(model, search, calibration)
    recordings = as_training_pair(x0, x1)
    model._check(recordings[0])
    key = jax.random.key(0) if key is None else key

    given = hasattr(family, "log_weight") and not isinstance(family, type)
    u = _start(family, given, model, recordings)
    samples = (prepare(model, u, recordings[0]), prepare(model, u, recordings[1]))
    found = _search(search, Task(model, criterion, samples, n), u, key, given, recordings)
    score, pairs = scored(model, found.u, samples)
    test = MTTest(found.u, score)

    dependences = [pair_dependence(part, n) for part in _checked(pairs)]
    if model._learns():
        pairs = scored(model, found.u, samples, folds=BLOCKS)[1]
    if found.unseen is not None:
        pairs = [take(part, rows) for part, rows in zip(pairs, found.unseen, strict=True)]
    data = [Evidence(f"x{k}", pairs[k], n, dependences[k], model._learns()) for k in (0, 1)]

    if isinstance(calibration, MonteCarlo):
        _check_sampler(calibration, n, recordings[0])
        h0, how = calibration._estimate(test, n, key)
        amount = {"amount": calibration.trials, "unit": "trials"}
    else:
        h0, how = estimate(calibration, data[0])
        amount = {"amount": len(recordings[0]), "unit": "snapshots"}
    # H1 only predicts the power or shares in a Bayes threshold, so it never refuses a method.
    h1, _ = estimate(calibration if calibration in ("normal", "saddlepoint") else "auto", data[1])

    log = amount | {
        "calibration": how,
        "search": found.description,
        "path": [float(f"{loss:.7g}") for loss in found.path],
        "widths": found.widths,
        "converged": found.converged,
        "warnings": advice.warnings_on(data, calibration),
        "notes": advice.notes_on(model, recordings, calibration),
    }
    rule = unset_rule(test, (h0, h1), pack_log(log), n, recordings[0])
    return set_threshold(rule, criterion, confidence)


def _check_choices(model: Any, search: Any, calibration: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as Learned() or Detection(a): {model!r}.")
    if not isinstance(search, Search | None):
        raise TypeError(f"search must be an instance such as LineSearch(), not {search!r}.")
    if not isinstance(calibration, MonteCarlo) and calibration not in ("auto", *METHODS):
        names = ", ".join(map(repr, ("auto", *METHODS)))
        raise ValueError(f"calibration must be {names} or a MonteCarlo, not {calibration!r}.")


def _check_sampler(calibration: MonteCarlo, n: int, x: np.ndarray) -> None:
    drawn = calibration._snapshot(n)
    if drawn.shape[1] != x.shape[1] or drawn.dtype.kind != x.dtype.kind:
        raise ValueError(
            f"The sampler gives {drawn.shape[1]} channels of {drawn.dtype}, but the recordings "
            f"have {x.shape[1]} of {x.dtype}. It must simulate the same snapshots."
        )


def _checked(pairs: list[Pairs]) -> list[Pairs]:
    for k, (log_weight, score) in enumerate(jax.device_get(pairs)):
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


def _start(family: Any, given: bool, model: Model, recordings: Any) -> MTFunction:
    """The member of the family that a search starts from."""
    if family is Constant:
        return Constant()
    if not given and not callable(family):
        raise TypeError(f"family must be a class such as Gaussian, or an instance: {family!r}.")
    distance = getattr(family, "distance", None) if given else model._distance(*recordings)
    if isinstance(distance, Residual):
        check_residual(distance)
    u = family
    if not given:
        width = width_range(distance, recordings)[1]
        try:
            u = family(width, distance)
        except TypeError as error:
            raise TypeError(f"family(width, distance) failed: {error} Pass an instance.") from error
    if jax.tree_util.all_leaves([u]):
        raise TypeError(
            f"{type(u).__name__} is not a pytree. Use Custom, subclass Radial, or register it "
            "with jax.tree_util.register_dataclass."
        )
    return u


def _search(
    search: Search | None, task: Task, u: MTFunction, key: Array, given: bool, recordings: Any
) -> Found:
    count = parameter_count(u)
    if not count:
        return Found(u, "none, since the family has no parameters", [])
    if search is None:
        search = LineSearch() if count == 1 and has_width(u) else GradientAscent()
    if search._is_guarded():
        pilot = u
        if given and has_width(u):
            pilot = with_width(u, width_range(u.distance, recordings)[1])  # type: ignore[attr-defined]
        pairs = _checked(scored(task.model, pilot, task.samples)[1])
        signals = None if task.model._fixed_score() is None else task.model._signals()
        task = task._replace(
            dependent=any(pair_dependence(part, task.n).found for part in pairs),
            blind=signals is not None and is_blind(pilot, signals, recordings[0]),
        )
    return search._run(task, u, key, given=given)
