"""From two recordings to a rule."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import blas_threads_for, is_tracing
from mtjax._base.limits import FEWEST_WINDOWS
from mtjax._base.pytree import is_traced, replace
from mtjax._base.types import RecordingLike
from mtjax._calibration.held_out import HeldOutPairs
from mtjax._calibration.methods import (
    Automatic,
    CalibratedLaw,
    Calibration,
    as_calibration,
    is_small,
    with_far_tail,
)
from mtjax._calibration.monte_carlo import MonteCarlo
from mtjax._calibration.recording import law_on_recording
from mtjax._data.converters import coarse_channels
from mtjax._data.recording import Names, names_of, rate_of, unwrapped, warn_of_rates
from mtjax._data.training import TrainingData
from mtjax._live.noise_summary import noise_record
from mtjax._live.wiring import on_wiring
from mtjax._method.criteria import Bayes, Criterion, check_goal
from mtjax._method.families import Gaussian
from mtjax._method.scores import Score
from mtjax._method.window_test import Test
from mtjax._models.clutter.budget import SINGLE_FIT, Budget
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.clutter.scanning import Coverage
from mtjax._models.clutter.sensitivity import DetectorDesign
from mtjax._models.model import (
    FitRequest,
    Model,
    as_score,
    check_model,
    has_builtin_score,
    make_request,
    traits_of,
    tuning_of,
    whole_test,
)
from mtjax._models.paper import Learned
from mtjax._rules.advice import (
    note_on_excerpt,
    note_on_floor,
    on_assumptions,
    on_clocks,
    on_kept_zeros,
    on_targets,
    warnings_of_converter,
    warnings_on,
)
from mtjax._rules.bad_channels import GoodChannels
from mtjax._rules.report import FitRecord
from mtjax._rules.rule import Rule, set_threshold, unset_rule
from mtjax._tuning.search import Search
from mtjax._tuning.start import Family, is_member
from mtjax._tuning.tuning import Design

_NOTHING_KNOWN = Learned()


def fit(
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    model: Model = _NOTHING_KNOWN,
    family: Family = Gaussian,
    score: Score | None = None,
    test: Callable[..., object] | None = None,
    search: Search | None = None,
    calibration: str | MonteCarlo = "auto",
    confidence: float | None = None,
    drop_targets: bool = False,
    guess_gaps: bool = True,
    key: PRNGKeyArray | None = None,
) -> Rule:
    """Choose a test and its threshold from a recording of each hypothesis, or of H0 alone.

    Args:
        x0: snapshots under H0, in time order: `(N₀, p)`, or `(N₀,)` for one channel. Several
            recordings are a list, of any lengths, or `(trials, N, p)`.
        x1: the same under H1. `AdaptiveDetection`, `Scan`, `Wideband` and `Novelty` take None.
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: `Learned`, `Discriminant`, `Detection`, `Classification`, `KnownMoments`,
            `AdaptiveDetection`, `Scan`, `Wideband`, `Novelty`, or your own subclass of `Model`.
        family: a class, which is built as `family(width, distance)` on the model's distance at
            the data's scale, or an instance to start from.
        score: a function `(..., p)` → `(...)` to use in place of the model's. A `CustomScore`,
            or any pytree with `params` and `with_params`, is tuned together with u.
        test: a `CustomTest` or an `MTTest` to tune on whole windows, in place of a model, a family
            and a score. Any pytree with `params` and `with_params` that maps a window `(n, p)` to
            a number will do.
        search: by default `LineSearch` if a family's width is the only parameter, and otherwise
            `GradientAscent`.
        calibration: "auto", "normal", "saddlepoint", "blocks", or a `MonteCarlo` of H0.
        confidence: if given, the false-alarm rate is at most α with this probability over
            training sets. Otherwise it is α on average.
        drop_targets: for the models that need no x1, leave out the stretches of x0 that look like
            the signal. Otherwise they get a warning.
        guess_gaps: take long runs of one snapshot, and zeros far outside the noise, for gaps that
            a recorder has filled in. With False only a NaN is a gap, in training and in use.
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
    check_model(model)
    x0, x1 = unwrapped(x0), unwrapped(x1)
    method = as_calibration(calibration)
    score = as_score(score)
    if test is not None:
        given = {"model": model is not _NOTHING_KNOWN, "family": family is not Gaussian}
        test = whole_test(test, **given, score=score is not None)
        model, family = Model(), Gaussian
    good = GoodChannels.of(x0, x1).unless_built_for_all(
        model,
        score,
        test,
        family if is_member(family) else None,
        method if isinstance(method, MonteCarlo) else None,
    )
    x0, x1 = good.of_recording(x0), good.of_recording(x1)
    model = good.of_model(model)
    if is_tracing() or is_traced((x0, x1, model, criterion, family, score, test, search, key)):
        raise TypeError(
            "fit looks at values, and cannot run under jit, vmap or grad. "
            "Use tune under jit and vmap, and objective or saddlepoint under grad."
        )
    if isinstance(method, MonteCarlo):
        method = method.for_goal(criterion, confidence)
    noise_model = _noise_model(model, score)
    if noise_model:
        warn_of_rates(rate_of(x0), noise_model.coverage().sample_rate, "x0", "the model")
    request, data = make_request(
        model,
        x0,
        x1,
        criterion,
        n=n,
        family=family,
        score=score,
        test=test,
        search=search,
        key=key,
        guess_gaps=guess_gaps,
    )
    if drop_targets and noise_model is None:
        raise ValueError(
            "drop_targets is for AdaptiveDetection, Scan, Wideband and Novelty. Leave it out."
        )
    labels = (names_of(x0) or names_of(x1), rate_of(x0) or rate_of(x1))
    method.check(request.on_host[0], request.n)
    with blas_threads_for(traits_of(model, score).lags * request.x0.shape[1]):
        is_target = (
            noise_model.targets_in(request, SINGLE_FIT) if noise_model else np.zeros(0, bool)
        )
        return rule_for(
            model,
            request,
            data,
            method,
            confidence,
            *labels,
            is_target=is_target,
            drop_targets=drop_targets,
            good=good,
        )


def _noise_model(model: Model, score: Score | None) -> NoiseOnlyModel | None:
    """The model, if it is to learn in the way of those that need no x1."""
    is_one = isinstance(model, NoiseOnlyModel) and has_builtin_score(model, score)
    return cast(NoiseOnlyModel, model) if is_one else None


def rule_for(
    model: Model,
    request: FitRequest,
    data: TrainingData,
    method: Calibration,
    confidence: float | None,
    names: Names | None,
    sample_rate: float | None,
    *,
    is_target: np.ndarray,
    drop_targets: bool,
    good: GoodChannels,
    budget: Budget = SINGLE_FIT,
) -> Rule:
    """`fit`, once its arguments are checked, and the rows of x0 that look like the signal known."""
    noise_model = _noise_model(model, request.score)
    coverage = noise_model.coverage() if noise_model else Coverage()
    traits = traits_of(model, request.score)
    of_targets = on_targets(is_target, data.rows[0], are_dropped=drop_targets)
    if drop_targets and is_target.any():
        # Samples that are closed up make a step, which a band would hear.
        is_cut = coverage.band is not None
        request = request.with_rows_of_x0(np.flatnonzero(~is_target), is_cut=is_cut)
        if is_cut and request.segments[0].window_count(request.n) < FEWEST_WINDOWS:
            raise ValueError(
                "The events follow each other so closely that too little noise is left between "
                f"them for windows of {request.n}. Choose a smaller n, such as {request.n // 4}."
            )
    with np.errstate(all="ignore"):  # the searches expect candidates that overflow
        tuning = noise_model.tuned(request, budget) if noise_model else tuning_of(model, request)
        design = cast(Callable[[], Design], tuning.design)()
    test, predicts_power = tuning.test, budget.predicts_power
    if isinstance(method, Automatic) and traits.is_log_energy:
        method = replace(method, exponential=True)
    h0, h1 = method.estimate(test, design.held_out[0]), None
    if isinstance(method, Automatic) and coarse_channels(request.x0).any():
        h0 = _safe_from_rounding(h0, test, request)
    elif isinstance(method, Automatic) and is_small(request.criterion) and not budget.memory:
        held_out = design.held_out[0]
        if isinstance(held_out, HeldOutPairs) and not held_out.dependence.found:
            h0 = with_far_tail(h0, test, request.on_host[0], request.n, held_out)
    if predicts_power or isinstance(request.criterion, Bayes):
        under_h1 = method if method.serves_h1() else Automatic()
        h1 = under_h1.estimate(test, design.held_out[1]).law

    is_stacked = design.held_out[0].n == 1 < request.n
    doubts, advice = on_assumptions(traits, request)
    record = FitRecord(
        calibration=h0.method,
        amount=h0.amount,
        unit="windows" if is_stacked and h0.unit == "snapshots" else h0.unit,
        search=design.search.description,
        path=[float(f"{loss:.7g}") for loss in design.search.path],
        widths=design.search.widths,
        converged=design.search.converged,
        warnings=[
            *of_targets * (not drop_targets),
            *on_kept_zeros(data),
            *tuning.warnings,
            *warnings_of_converter(request.on_host),
            *doubts,
            *design.warnings,
            *filter(None, [on_wiring(test, request.on_host[0], names, coverage.axis)]),
            *on_clocks(request.on_host[0], names),
            *warnings_on(design.held_out, is_injected=request.x1 is None) * predicts_power,
            *method.warnings(design.held_out[0]),
            *h0.warnings,
        ],
        notes=[
            *good.notes(),
            *design.notes,
            *advice,
            *note_on_floor(traits, design.held_out[0]),
            *method.notes(),
            *note_on_excerpt(request),
            *of_targets * drop_targets,
        ],
        sensitivity=design.sensitivity if isinstance(design, DetectorDesign) else None,
        channel_names=names,
        recorded_names=good.among,
        sample_rate=coverage.sample_rate or sample_rate,
        axis=coverage.axis,
        noise=noise_record(request.on_host, test, traits.signals),
    )
    trial = jax.ShapeDtypeStruct((request.n, request.x0.shape[1]), request.x0.dtype)
    rule = unset_rule(test, (h0.law, h1), record, trial, data.gaps())
    return set_threshold(rule, request.criterion, confidence)


def _safe_from_rounding(h0: CalibratedLaw, test: Test, request: FitRequest) -> CalibratedLaw:
    """The higher of the cross-fitted law, and that of the final test on x0 itself.

    A coarse converter repeats a few snapshots. What the folds' scores differ by at those does not
    average out, as it would over many different ones.
    """
    if request.segments[0].window_count(request.n) < FEWEST_WINDOWS:
        return h0
    own = law_on_recording(
        test,
        "x0",
        request.on_host[0],
        request.segments[0],
        request.n,
        request.key,
        request.criterion,
    )
    own = own._replace(method=f"{own.method}, and the quantisation is coarse")
    rate = getattr(request.criterion, "alpha", 0.05)
    return max(h0, own, key=lambda found: float(found.law.isf(rate)))
