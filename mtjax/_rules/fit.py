"""From two recordings to a rule."""

import jax
from jaxtyping import PRNGKeyArray

from mtjax._base.channels import Names, names_of
from mtjax._base.options import check_count
from mtjax._base.recordings import as_training_data
from mtjax._base.types import RecordingLike
from mtjax._calibration.base import CalibratedLaw, Calibration
from mtjax._calibration.methods import Automatic, as_calibration
from mtjax._calibration.monte_carlo import MonteCarlo
from mtjax._drift.summary import noise_record
from mtjax._method.criteria import Criterion, check_goal
from mtjax._method.radial import Gaussian
from mtjax._method.scores import Score
from mtjax._models.base import FitRequest, Model, as_model
from mtjax._models.given_score import with_score
from mtjax._models.learned import Learned
from mtjax._rules.advice import warnings_on
from mtjax._rules.fit_record import FitRecord
from mtjax._rules.rule import Rule, set_threshold, unset_rule
from mtjax._search.base import Search, as_search
from mtjax._search.design import Design
from mtjax._search.tune import Family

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
    search: Search | None = None,
    calibration: str | MonteCarlo = "auto",
    confidence: float | None = None,
    key: PRNGKeyArray | None = None,
) -> Rule:
    """Choose a test and its threshold from a recording of each hypothesis, or of H0 alone.

    Args:
        x0: snapshots under H0, in time order: `(N₀, p)`, or `(N₀,)` for one channel.
        x1: snapshots under H1, `(N₁, p)`. `AdaptiveDetection` and `Scan` take None.
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: `Learned`, `Discriminant`, `Detection`, `Classification`, `KnownMoments`,
            `AdaptiveDetection` or `Scan`.
        family: a class, which is built as `family(width, distance)` on the model's distance at
            the data's scale, or an instance to start from.
        score: a function `(..., p)` → `(...)` to use in place of the model's. A `CustomScore`,
            or any pytree with `params` and `with_params`, is tuned together with u.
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
    model, method = with_score(as_model(model), score), as_calibration(calibration)
    if x1 is None:
        model.check_without_h1()
    request = _check(x0, x1, criterion, n, family, as_search(search), key)
    model.check(request.x0)
    method.check(request.x0, request.n)

    design = model.design(request)

    h0, h1 = _calibrate(design, method, request.key)

    record = _record(design, h0, method, model, request, names_of(x0) or names_of(x1))
    trial = jax.ShapeDtypeStruct((request.n, request.x0.shape[1]), request.x0.dtype)
    return set_threshold(
        unset_rule(design.test, (h0.law, h1.law), record, trial), criterion, confidence
    )


def _check(
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    n: int,
    family: Family,
    search: Search | None,
    key: PRNGKeyArray | None,
) -> FitRequest:
    n = check_count("n", n)
    x0, x1 = as_training_data(x0, x1)
    key = jax.random.key(0) if key is None else key
    return FitRequest(x0=x0, x1=x1, criterion=criterion, n=n, family=family, search=search, key=key)


def _calibrate(
    design: Design, method: Calibration, key: PRNGKeyArray
) -> tuple[CalibratedLaw, CalibratedLaw]:
    test, (h0, h1) = design.test, design.held_out
    under_h1 = method if method.serves_h1() else Automatic()
    return method.estimate(test, h0, key), under_h1.estimate(test, h1, key)


def _record(
    design: Design,
    h0: CalibratedLaw,
    method: Calibration,
    model: Model,
    request: FitRequest,
    names: Names | None,
) -> FitRecord:
    return FitRecord(
        calibration=h0.method,
        amount=h0.amount,
        unit=h0.unit,
        search=design.search.description,
        path=[float(f"{loss:.7g}") for loss in design.search.path],
        widths=design.search.widths,
        converged=design.search.converged,
        warnings=[
            *model.warnings(request),
            *design.warnings,
            *warnings_on(design.held_out),
            *method.warnings(design.held_out[0]),
        ],
        sensitivity=design.sensitivity,
        channel_names=names,
        noise=noise_record(request.recordings, model.signals(), model.unknown_sources()),
        notes=model.notes(request) + method.notes(),
    )
