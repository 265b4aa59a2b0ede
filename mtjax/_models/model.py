"""What a model is: the source of a score and of a distance."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from mtjax._base.backend import fetch, namespace
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import follow_changes, has_own_code
from mtjax._base.options import check_count
from mtjax._base.overrides import has_fast_form, is_ours, overrides, writer_of
from mtjax._base.pytree import Pytree, as_tree, internal, is_network, is_traced, replace, static
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.sharding import on_any_mesh
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Scalar, Trial
from mtjax._base.warn import FitWarning, warn
from mtjax._data.segments import Segments
from mtjax._data.training import TrainingData, as_traced_data, as_training_data, checked_pair
from mtjax._method.criteria import Criterion, check_criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, Gaussian, MTFunction
from mtjax._method.own_code import follow_own_code
from mtjax._method.scatter import RIDGE, robust_scatter
from mtjax._method.scores import Score, TunableScore
from mtjax._method.statistic import unchecked_test
from mtjax._method.transform import snapshots, weighted_by
from mtjax._method.weighted import WeightedSnapshots
from mtjax._method.window_test import Test, Tunable, as_test
from mtjax._tuning.check_family import check_own_code
from mtjax._tuning.floors import first_floor
from mtjax._tuning.line_search import LineSearch
from mtjax._tuning.loss import SnapshotProblem
from mtjax._tuning.parameters import parameter_count
from mtjax._tuning.samples import samples_for, whole_samples
from mtjax._tuning.search import Search, as_search
from mtjax._tuning.start import Family, Start, first_member, is_member
from mtjax._tuning.tuning import Tuning, tune_family, tune_test

# So many rows give each entry of the scatter to about 1%, and u needs no more.
_MOST_ROWS = 8192
# Of the data. It is "steady" if every window has snapshots that deserve weight.
Assumption = Literal["white", "proper", "unordered", "steady"]


@on_any_mesh
@with_own_settings
def pooled_distance(x0: AnyArray, x1: AnyArray) -> Mahalanobis:
    """The distance from the midpoint of the classes, in a scatter within which both are near it.

    The classes count equally, however rare one is, and the scatter includes their separation.
    """
    xp, classes = namespace(x0, x1), [widened(thin(x, _MOST_ROWS)) for x in (x0, x1)]
    centres = [column_medians(x) for x in classes]
    centred = xp.concatenate([x - c[None] for x, c in zip(classes, centres, strict=True)])
    weight = np.concatenate([np.full(len(x), 1 / len(x), x.real.dtype) for x in classes])
    half_gap = (centres[1] - centres[0]) / 2
    scatter = robust_scatter(centred, weight) + xp.outer(half_gap, half_gap.conj())
    scatter += RIDGE * xp.diag(scatter.diagonal().real)
    return Mahalanobis(((centres[0] + centres[1]) / 2).astype(x0.dtype), scatter.astype(x0.dtype))


class ModelTraits(NamedTuple):
    """What the code around a model needs to know of it before it has learned anything.

    Attributes:
        signals: the known ones, as the columns of `(p, q)`.
        uses_snapshots: whether `fit_score` looks at them, and not only at u.
        needs_h1: whether it needs a recording of H1.
        lags: the samples in one snapshot.
        has_floor: whether a floor under the weights is tuned with u.
        is_log_energy: whether its statistic is the logarithm of a whitened energy. Data of any size
            will then do, and the statistic's tail is exponential even where the noise's is a power.
        settings: what has no effect once the user's score replaces its learned one.
        assumptions: what it takes the data to be, which `fit` checks.
    """

    signals: AnyArray | None = None
    uses_snapshots: bool = True
    needs_h1: bool = True
    lags: int = 1
    has_floor: bool = False
    is_log_energy: bool = False
    settings: Sequence[str] = ("its own score",)
    assumptions: Sequence[Assumption] = ()


class FitRequest(Pytree):
    """The checked arguments of `fit` or `tune`, as a model sees them."""

    x0: AnyArray
    x1: AnyArray | None
    criterion: Criterion
    n: int = static()
    family: Family
    score: Score | None
    test: Test | None
    search: Search | None
    key: PRNGKeyArray
    edges: tuple[tuple[int, ...], ...] = static()

    def with_rows_of_x0(self, rows: np.ndarray, *, is_cut: bool) -> "FitRequest":
        """The request with only these rows of x0, closed up, or with a cut where any are
        missing."""
        edges = tuple(self.segments[0].among(rows, is_cut=is_cut).edges.tolist())
        return replace(self, x0=self.x0[rows], edges=(edges, *self.edges[1:]))

    @property
    def segments(self) -> list[Segments]:
        """Where each of `recordings` was joined from several."""
        return [Segments(np.array(edges)) for edges in self.edges]

    @property
    def recordings(self) -> list[AnyArray]:
        """x0, and x1 if there is one."""
        return [x for x in (self.x0, self.x1) if x is not None]

    @property
    def on_host(self) -> list[HostRecording]:
        """The `recordings`, where their values are known."""
        return [np.asarray(x) for x in self.recordings]


class Model(Pytree):
    """Base class of what is known of the hypotheses. A subclass writes `fit_score`.

    It inherits the searches for u, cross-fitted thresholds, `objective` and `tune`. It becomes a
    frozen dataclass and a pytree, so its settings are annotated fields, and `jit` traces them.

    Example:
        >>> class NearestMean(mt.Model):
        ...     def fit_score(self, u, h0, h1):
        ...         return mt.LinearScore(*(jax.nn.softmax(h.log_weight) @ h.x for h in (h0, h1)))
        >>> x0, x1 = np.random.default_rng(0).standard_t(2, (2, 1000, 3))
        >>> rule = mt.fit(x0, x1 + 1, mt.NeymanPearson(0.05), n=20, model=NearestMean())
        >>> bool(rule(x1[:20] + 1).reject)
        True
    """

    def __init_subclass__(cls) -> None:
        if taken := [name for name in vars(cls).get("__annotations__", ()) if name in vars(Model)]:
            raise TypeError(f"Model has a method {taken[0]}. Rename that field of {cls.__name__}.")
        super().__init_subclass__()

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for u, learned from both hypotheses by pure JAX code.

        Args:
            u: the MT-function.
            h0: H0's snapshots `h0.x`, `(N₀, p)`, and log u at each, `h0.log_weight`, `(N₀,)`. A row
                whose log weight is −∞ is held out or is padding, and must not count.
            h1: the same for H1.

        Returns:
            A pytree that maps snapshots `(..., p)` to real numbers `(...)`, large under H1. Use
            `CustomScore(fn, params)` for a formula of your own.
        """
        if (score := self.fixed_score()) is None:
            raise TypeError(f"{type(self).__name__} must define fit_score(self, u, h0, h1).")
        return score

    def fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data. Write this in place of `fit_score`
        for such a model, which then needs no cross-fitting."""
        return None

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike) -> Score:
        """The score for this u, learning what it must from the recordings, `(N, p)` each."""
        h0, h1 = (weighted_by(u, snapshots(x)) for x in (x0, x1))
        return on_any_mesh(with_own_settings(score_for))(self, u, h0, h1)

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        """The distance on which `fit` builds a family, for the recordings, `(N, p)` each."""
        signals, recordings = self.model_traits().signals, checked_pair(x0, x1)
        if signals is None:
            return pooled_distance(*recordings)
        return Residual(signals + 0j if recordings[0].dtype.kind == "c" else signals)

    @internal
    def model_traits(self) -> ModelTraits:
        """What the model knows and assumes."""
        return ModelTraits()

    @internal
    def check(self, x: HostRecording) -> None:
        """Refuse settings that make no sense for snapshots like x."""

    @internal
    def tuned(self, request: FitRequest) -> Tuning:
        """All that the model learns, on known values for `fit` and on traced ones for `tune`."""
        tuning = tune_family(*problem_of(self, request), request.search, request.key)
        return tuning.with_warnings(idle_options(self, request))

    @internal
    def objective_at(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> Scalar:
        """`objective`, for the model's own score."""
        return objective_of(self, u, None, x0, cast(Trial, x1), criterion, n)


def check_model(model: object) -> None:
    """Refuse what is no model."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as Learned() or Detection(a): {model!r}.")


def has_builtin_score(model: Model, score: Score | None) -> bool:
    """Whether the user has put no score in the model's place, by `score=` or in a subclass.

    Only then do its own `tuned`, `objective_at` and traits apply.
    """
    return (
        score is None and not overrides(model, "fit_score") and not overrides(model, "fixed_score")
    )


def fixed_score_of(model: Model) -> Score | None:
    """`fixed_score`, unless a subclass or a mixin has replaced that by a `fit_score`."""
    classes = type(model).__mro__
    is_replaced = classes.index(writer_of(model, "fit_score")) < classes.index(
        writer_of(model, "fixed_score")
    )
    return None if is_replaced else model.fixed_score()


def score_for(model: Model, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
    """The model's score, whether it is fixed or learned."""
    fixed = fixed_score_of(model)
    return model.fit_score(u, h0, h1) if fixed is None else fixed


def traits_of(model: Model, score: Score | None) -> ModelTraits:
    """Those of the model's traits that still hold with the user's score, if there is one."""
    traits = model.model_traits()
    if has_builtin_score(model, score):
        return traits
    return ModelTraits(traits.signals if score is None else None, has_floor=traits.has_floor)


def tuning_of(model: Model, request: FitRequest) -> Tuning:
    """Tune what was asked for: the user's test, the user's score, or the model's own."""
    if request.test is not None:
        return tune_test(
            request.test,
            request.recordings,
            request.segments,
            request.criterion,
            request.n,
            request.search,
            request.key,
        )
    if has_builtin_score(model, request.score):
        return model.tuned(request)
    return Model.tuned(model, request).with_warnings(lost_settings(model, request.score))


def objective_of(
    model: Model,
    u: MTFunction,
    score: Score | None,
    x0: Trial,
    x1: Trial,
    criterion: Criterion,
    n: int,
) -> Scalar:
    """The loss that the searches guard, with this score or else the model's for u."""
    test = unchecked_test(u, model.score(u, x0, x1) if score is None else score)
    chooses_floor = model.model_traits().has_floor
    problem = SnapshotProblem(
        criterion, whole_samples(test, x0, x1), n, chooses_floor=chooses_floor
    )
    summary = problem.summary(test, problem.samples)
    return problem.loss(summary).min()


def _learned_scores(parts: tuple[Model, MTFunction], x: Trial) -> jax.Array:
    model, u = parts
    return model.score(u, x, x)(x)


def follow_model(
    model: Model, family: Family, score: Score | None, x: AnyArray, *, is_quick: bool = False
) -> None:
    """`follow_changes` for a model, a family and a given score, on snapshots like x."""
    if is_ours(family) and not has_own_code((model, family, score)):
        return
    signals, channels = traits_of(model, score).signals, x.shape[1]
    distance = (
        Mahalanobis(np.zeros(channels, x.dtype), np.eye(channels, dtype=x.dtype))
        if signals is None
        else Residual(signals)
    )
    u = family if is_member(family) else None
    if u is None and not is_ours(family):
        with contextlib.suppress(Exception):  # `first_member` says why it cannot be built
            u = cast(Callable[..., MTFunction], family)(1.0, distance)
    follow_own_code(u, score, x, is_quick=is_quick)
    if score is None:
        rows = jax.ShapeDtypeStruct((2 * channels, channels), x.dtype)
        parts = model, Gaussian(1.0, distance)
        follow_changes("The model", _learned_scores, parts, rows, is_quick=is_quick)


def check_h1(model: Model, score: Score | None, x1: object) -> None:
    """Refuse to work from a recording of H0 alone, unless the model can."""
    if x1 is not None or not traits_of(model, score).needs_h1:
        return
    if type(model) is Model:
        raise ValueError(
            "A test is tuned on both hypotheses. Pass a recording of H1 as x1, such as the noise "
            "with a signal added. To keep the test as it is, use calibrate."
        )
    if not has_builtin_score(model, score):
        raise ValueError("A score is tuned on both hypotheses. Pass a recording of H1 as x1.")
    raise ValueError(
        f"{type(model).__name__} needs a recording of H1 as x1. With noise alone, use "
        "model=AdaptiveDetection(steering), or model=Scan(steerings) if the direction is unknown, "
        "or model=Novelty()."
    )


def lost_settings(model: Model, score: Score | None) -> list[str]:
    """A warning if the user's score has replaced something that the model was asked for."""
    if score is None or fixed_score_of(model) is not None:
        return []
    lost = model.model_traits().settings
    return bool(lost) * [
        f"score= replaces the score of {type(model).__name__}, which then gives only the "
        f"distance for u. These have no effect: {', '.join(lost)}. Leave out score to keep them."
    ]


def idle_options(model: Model, request: FitRequest) -> list[str]:
    """A warning of a search or a floor that can change nothing, or less than it seems to."""
    family, search = request.family, request.search
    score = fixed_score_of(model) if request.score is None else request.score
    if model.model_traits().has_floor and (family is Constant or has_fast_form(family, Constant)):
        return ["Under a constant u a floor only scales the statistic, so none was added."]
    if isinstance(search, LineSearch) and isinstance(score, TunableScore):
        return [
            "LineSearch chooses only the width, so the score's parameters stay as they were "
            "given. Leave out search to tune them too."
        ]
    if search is None or isinstance(score, TunableScore) or model.model_traits().has_floor:
        return []
    is_fixed = not parameter_count(family) if is_member(family) else family is Constant
    return is_fixed * ["The family has no parameters, so search has no effect. Leave it out."]


def problem_of(model: Model, request: FitRequest) -> tuple[SnapshotProblem, Start]:
    """What a search is to solve, and the test that it starts from."""
    recordings = x0, x1 = request.recordings
    traits = traits_of(model, request.score)
    score = fixed_score_of(model) if request.score is None else request.score
    score = None if score is None else as_tree(score)
    u = first_member(request.family, lambda: model.distance(x0, x1), recordings)
    follow_own_code(u, None, x0)  # the model's distance may be the user's too
    check_own_code(u, score, recordings)
    test = unchecked_test(u, score)
    samples = samples_for(test, recordings, request.segments, request.n)
    has_floor = traits.has_floor and not has_fast_form(u, Constant)
    if has_floor:
        test = unchecked_test(u, score, first_floor(u, samples[0]))
    is_fixed = score is not None and not isinstance(score, TunableScore)
    problem = SnapshotProblem(
        request.criterion,
        samples,
        request.n,
        learner=model if score is None else None,
        is_cross_fitted=score is None and traits.uses_snapshots,
        signals=traits.signals if is_fixed else None,
        chooses_floor=has_floor,
    )
    return problem, Start(test, is_given=is_member(request.family))


def make_request(
    model: Model,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    guess_gaps: bool,
    family: Family = Constant,
    score: Score | None = None,
    test: Test | None = None,
    search: Search | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[FitRequest, TrainingData]:
    """The arguments, checked against the model as far as their values are known."""
    check_criterion(criterion)
    check_h1(model, score, x1)
    n = check_count("n", n)
    search = as_search(search)
    if score is None and overrides(model, "score") and not overrides(model, "fit_score"):
        warn(
            f"{type(model).__name__} defines score, which only objective calls. fit and tune "
            "learn on weighted folds, so write it as fit_score(self, u, h0, h1).",
            FitWarning,
        )
    if is_traced((x0, x1)):
        given = tuple(x for x in as_traced_data(x0, x1) if x is not None)
        segments = tuple(Segments.of([len(x)]) for x in given)
        rows = tuple(range(len(x)) for x in given)
        data = TrainingData(cast(tuple[np.ndarray, ...], given), segments, rows, None)
    else:
        is_squared = not traits_of(model, score).is_log_energy
        data = as_training_data(x0, x1, n, guess_gaps=guess_gaps, is_squared=is_squared)
    x0 = data.recordings[0]
    x1 = None if x1 is None else data.recordings[1]
    if not is_traced(model):
        fetch(model).check(x0)  # inside jit, even NumPy's functions would trace a JAX array
    if test is None:
        follow_model(model, family, score, x0)
    else:
        test.follow_own_code(jax.ShapeDtypeStruct((n, x0.shape[1]), x0.dtype))
    key = jax.random.key(0) if key is None else key
    edges = tuple(tuple(segments.edges.tolist()) for segments in data.segments)
    return FitRequest(x0, x1, criterion, n, family, score, test, search, key, edges), data


def check_signals(model: Model, signals: Inexact[np.ndarray, "p q"], x: HostRecording) -> None:
    """Refuse signals that are not finite, or not as long as a snapshot."""
    name = type(model).__name__
    if len(signals) != x.shape[1]:
        raise ValueError(
            f"{name} was given vectors of {len(signals)} channels, but the data has "
            f"{x.shape[1]} (shape {x.shape}). Snapshots are rows; check the vectors' length."
        )
    if not np.isfinite(signals).all():
        raise ValueError(f"{name} was given NaN or infinite values. Pass finite vectors.")


def as_score(score: object) -> Score | None:
    """What the user gave as a score, if anything, as a pytree."""
    if score is None:
        return None
    if not callable(score) or isinstance(score, type):
        raise TypeError(f"score must be CustomScore(fn, params) or a function of x, not {score!r}.")
    if isinstance(score, TunableScore) and jax.tree_util.all_leaves([score]):
        raise TypeError(
            f"{type(score).__name__} is not a pytree. Use CustomScore, or register it with "
            "jax.tree_util.register_dataclass."
        )
    if is_network(score):
        raise TypeError("Pass a network as the parameters of a score: CustomScore(fn, network).")
    return as_tree(score)


def whole_test(test: object, **is_given: bool) -> Test:
    """What the user gave as a test. It leaves no part for the other arguments that are named."""
    if isinstance(test, type) or hasattr(test, "log_weight"):
        raise TypeError(
            "test must be an instance such as CustomTest(fn, params) or MTTest(u, score), not "
            f"{test!r}. An MT-function goes in as family."
        )
    if isinstance(test, Tunable) and jax.tree_util.all_leaves([test]):
        raise TypeError(
            f"{type(test).__name__} is not a pytree, so it cannot be tuned. Use CustomTest, or "
            "register it with jax.tree_util.register_dataclass."
        )
    if others := [name for name, given in is_given.items() if given]:
        raise ValueError(
            f"A test is the whole statistic, so {' and '.join(others)} would have no effect. "
            "Pass one or the other."
        )
    return as_test(test)
