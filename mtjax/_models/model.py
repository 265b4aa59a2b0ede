"""What a model is: the source of a score and of a distance."""

from typing import cast

import jax
import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from mtjax._base.axis import Axis
from mtjax._base.backend import namespace
from mtjax._base.options import check_count
from mtjax._base.pytree import Pytree, as_tree, internal, is_network, is_traced, replace, static
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Trial
from mtjax._data.segments import Segments
from mtjax._data.training import TrainingData, as_traced_data, as_training_data, checked_pair
from mtjax._method.criteria import Criterion, check_criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.fused import can_fuse, radial_law
from mtjax._method.laws import Law
from mtjax._method.scatter import RIDGE, robust_scatter
from mtjax._method.scores import Score, TunableScore
from mtjax._method.transform import pairs_of, snapshots, weighted_by
from mtjax._method.weighted import WeightedSnapshots, normal_law
from mtjax._tuning.line_search import LineSearch, Search, as_search, parameter_count
from mtjax._tuning.loss import TuningProblem, tunable_score
from mtjax._tuning.samples import Family, Start, is_member, prepare_sample, start_of
from mtjax._tuning.tuning import Tuning, tune_family

# So many rows give each entry of the scatter to about 1%, and u needs no more.
_MOST_ROWS = 8192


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


class FitRequest(Pytree):
    """The checked arguments of `fit` or `tune`, as a model sees them."""

    x0: AnyArray
    x1: AnyArray | None
    criterion: Criterion
    n: int = static()
    family: Family
    search: Search | None
    key: PRNGKeyArray
    edges: tuple[tuple[int, ...], ...] = static()
    # The memory of a `Rolling` that asks. It fits often, and needs little of a report.
    memory: int = static(default=0)

    def with_rows_of_x0(self, rows: np.ndarray) -> "FitRequest":
        """The same with only these rows of x0, closed up."""
        edges = tuple(self.segments[0].among(rows).edges.tolist())
        return replace(self, x0=self.x0[rows], edges=(edges, *self.edges[1:]))

    @property
    def segments(self) -> list[Segments]:
        """Where each of `recordings` was joined from several."""
        return [Segments(np.array(edges)) for edges in self.edges]

    @property
    def recordings(self) -> list[AnyArray]:
        """x0, and x1 if there is one."""
        return [x for x in (self.x0, self.x1) if x is not None]


_SHORTCUTS = {"fixed_score", "learns_score", "tuned", "laws", "score"}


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
        own = vars(cls).keys()
        if (
            "fit_score" in own
        ):  # a parent's shortcuts are for its own score, and would skip this one
            for name in _SHORTCUTS - own:
                setattr(cls, name, getattr(Model, name))
        elif "fixed_score" in own:
            cls.fit_score = lambda self, u, h0, h1: cls.fixed_score(self)  # type: ignore[method-assign, assignment, return-value]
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
        raise TypeError(f"{type(self).__name__} must define fit_score(self, u, h0, h1).")

    def fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data. Write this in place of `fit_score`
        for such a model, which then needs no cross-fitting."""
        return None

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike) -> Score:
        """The score for this u, learning what it must from the recordings, `(N, p)` each."""
        return self.fit_score(u, weighted_by(u, snapshots(x0)), weighted_by(u, snapshots(x1)))

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        """The distance on which `fit` builds a family, for the recordings, `(N, p)` each."""
        signals, recordings = self.signals(), checked_pair(x0, x1)
        if signals is None:
            return pooled_distance(*recordings)
        return Residual(signals + 0j if recordings[0].dtype.kind == "c" else signals)

    @internal
    def learns_score(self) -> bool:
        """Whether the score depends on the training data, and so must be cross-fitted."""
        return self.fixed_score() is None

    @internal
    def signals(self) -> AnyArray | None:
        """The known signals, as the columns of `(p, q)`."""
        return None

    @internal
    def unknown_sources(self) -> int:
        """How many signals from other directions a watch on the noise must let pass at once."""
        return int(self.signals() is None)

    @internal
    def check(self, x: HostRecording) -> None:
        """Refuse settings that make no sense for snapshots like x."""

    @internal
    def problem_of(self, request: FitRequest) -> tuple[TuningProblem, Start]:
        """What a search for u is to solve, and where it starts."""
        if request.x1 is None:
            Model.check_without_h1(self)
        recordings = x0, x1 = request.recordings
        start = start_of(request.family, lambda: self.distance(x0, x1), recordings)
        first, second = (
            prepare_sample(self, start.u, x, segments, request.n)
            for x, segments in zip(recordings, request.segments, strict=True)
        )
        return TuningProblem(self, request.criterion, (first, second), request.n), start

    @internal
    def tuned(self, request: FitRequest) -> Tuning:
        """All that the model learns, on known values for `fit` and on traced ones for `tune`."""
        return tune_family(*self.problem_of(request), request.search, request.key)

    @internal
    def without_effect(self, request: FitRequest) -> list[str]:
        """A warning for each argument that changes nothing."""
        has_score, family, search = tunable_score(self) is not None, request.family, request.search
        if isinstance(search, LineSearch) and has_score:
            return [
                "LineSearch chooses only the width, so the score's parameters stay as they were "
                "given. Leave out search to tune them too."
            ]
        is_fixed = not parameter_count(family) if is_member(family) else family is Constant
        if search is not None and not has_score and is_fixed:
            return ["The family has no parameters, so search has no effect. Leave it out."]
        return []

    @internal
    def lost_with_its_score(self) -> list[str]:
        """What has no effect once the user's score replaces the model's."""
        return ["its own score"] * (self.fixed_score() is None)

    @internal
    def check_without_h1(self) -> None:
        """Refuse to work from a recording of H0 alone."""
        raise ValueError(
            f"{type(self).__name__} needs a recording of H1 as x1. With noise alone, use "
            "model=AdaptiveDetection(steering), or model=Scan(steerings) if the direction is "
            "unknown."
        )

    @internal
    def laws(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> tuple[Law, Law]:
        """The laws (25), (26) under both hypotheses, on which `objective` rests. Pure."""
        score = self.score(u, x0, cast(Trial, x1))

        def law(x: Trial) -> Law:
            if can_fuse(u, score):
                return radial_law(u, u.distance(x), score(x), n)
            return normal_law(pairs_of(u, score, x), n)

        return law(x0), law(cast(Trial, x1))

    @internal
    def known_sample_rate(self) -> float | None:
        """The sample rate that the model's settings are for, if it has any in Hz."""
        return None

    @internal
    def cell_axis(self) -> Axis | None:
        """Where the cells of a scan lie, if the user has said."""
        return None

    @internal
    def snapshot_size(self, channels: int) -> int:
        """About how many numbers the model takes as one snapshot."""
        return channels

    @internal
    def needs_known_n(self) -> bool:
        """Whether `laws` should be compiled anew for each n."""
        return False

    @internal
    def warnings(self, request: FitRequest) -> list[str]:
        """What looks like a mistake in the model's settings."""
        return []

    @internal
    def notes(self, request: FitRequest) -> list[str]:
        """Advice where the data does not suit the model."""
        return []


def as_model(model: object) -> Model:
    """What the user gave as a model, if it is one."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as Learned() or Detection(a): {model!r}.")
    return model


def make_request(
    model: Model,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    family: Family,
    search: Search | None,
    key: PRNGKeyArray | None,
    guess_gaps: bool,
) -> tuple[FitRequest, TrainingData]:
    """The arguments, checked against the model as far as their values are known."""
    check_criterion(criterion)
    if x1 is None:
        model.check_without_h1()
    n, search = check_count("n", n), as_search(search)
    if is_traced((x0, x1)):
        given = tuple(x for x in as_traced_data(x0, x1) if x is not None)
        segments, rows = zip(*((Segments.of([len(x)]), range(len(x))) for x in given), strict=True)
        data = TrainingData(given, segments, rows, None)
    else:
        data = as_training_data(x0, x1, n, guess_gaps=guess_gaps)
    x0, x1 = data.recordings[0], None if x1 is None else data.recordings[1]
    if not is_traced(model):
        model.check(x0)
    key = jax.random.key(0) if key is None else key
    edges = tuple(tuple(segments.edges.tolist()) for segments in data.segments)
    return FitRequest(x0, x1, criterion, n, family, search, key, edges), data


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


class WithScore(Model):
    """The user's score, with an MT-function on another model's distance."""

    model: Model
    given: Score

    def fixed_score(self) -> Score:
        return self.given

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        return self.model.distance(x0, x1)

    def check(self, x: HostRecording) -> None:
        self.model.check(x)

    def without_effect(self, request: FitRequest) -> list[str]:
        return score_warnings(self) + super().without_effect(request)

    def check_without_h1(self) -> None:
        raise ValueError("A score is tuned on both hypotheses. Pass a recording of H1 as x1.")


def score_warnings(model: Model) -> list[str]:
    """A warning if the user's score has replaced something that the model was asked for."""
    if not isinstance(model, WithScore) or not (lost := model.model.lost_with_its_score()):
        return []
    return [
        f"score= replaces the score of {type(model.model).__name__}, which then gives only the "
        f"distance for u. These have no effect: {', '.join(lost)}. Leave out score to keep them."
    ]


def with_score(model: Model, score: object) -> Model:
    """The model, with this score if there is one."""
    if score is None:
        return model
    if not callable(score) or isinstance(score, type):
        raise TypeError(f"score must be CustomScore(fn, params) or a function of x, not {score!r}.")
    if isinstance(score, TunableScore) and jax.tree_util.all_leaves([score]):
        raise TypeError(
            f"{type(score).__name__} is not a pytree. Use CustomScore, or register it with "
            "jax.tree_util.register_dataclass."
        )
    if is_network(score):
        raise TypeError("Pass a network as the parameters of a score: CustomScore(fn, network).")
    return WithScore(model, as_tree(score))
