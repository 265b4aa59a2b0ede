"""What a model is: the source of a score and of a distance."""

import contextlib
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from mtjax._base.backend import fetch, namespace
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import follow_changes, has_own_code
from mtjax._base.options import check_count
from mtjax._base.overrides import is_ours, overrides
from mtjax._base.pytree import Pytree, as_tree, internal, is_network, is_traced, replace, static
from mtjax._base.rows import column_medians, thin, widened
from mtjax._base.sharding import on_any_mesh
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Trial
from mtjax._base.warn import FitWarning, warn
from mtjax._data.segments import Segments
from mtjax._data.training import TrainingData, as_traced_data, as_training_data, checked_pair
from mtjax._method.criteria import Criterion, check_criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, Gaussian, MTFunction
from mtjax._method.fused import can_fuse, radial_law
from mtjax._method.laws import Law
from mtjax._method.own_code import follow_own_code
from mtjax._method.scatter import RIDGE, robust_scatter
from mtjax._method.scores import Score, TunableScore
from mtjax._method.transform import pairs_of, snapshots, weighted_by
from mtjax._method.weighted import WeightedSnapshots, normal_law
from mtjax._tuning.check_family import check_own_code
from mtjax._tuning.line_search import LineSearch, Search, as_search, parameter_count
from mtjax._tuning.loss import TuningProblem, tunable_score
from mtjax._tuning.samples import Facts, Family, Start, is_member, prepare_sample, start_of
from mtjax._tuning.tuning import Tuning, tune_family

# So many rows give each entry of the scatter to about 1%, and u needs no more.
_MOST_ROWS = 8192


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
        return on_any_mesh(with_own_settings(as_model(self).fit_score))(u, h0, h1)

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        """The distance on which `fit` builds a family, for the recordings, `(N, p)` each."""
        signals, recordings = self.known_facts().signals, checked_pair(x0, x1)
        if signals is None:
            return pooled_distance(*recordings)
        return Residual(signals + 0j if recordings[0].dtype.kind == "c" else signals)

    @internal
    def known_facts(self) -> Facts:
        """What the model knows and assumes."""
        return Facts()

    @internal
    def check(self, x: HostRecording) -> None:
        """Refuse settings that make no sense for snapshots like x."""

    @internal
    def tuned(self, request: FitRequest) -> Tuning:
        """All that the model learns, on known values for `fit` and on traced ones for `tune`."""
        tuning = tune_family(*problem_of(self, request), request.search, request.key)
        return tuning.with_warnings(idle_search(self, request))

    @internal
    def laws(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> tuple[Law, Law]:
        """The laws (25), (26) under both hypotheses, on which `objective` rests. Pure."""
        score = self.score(u, x0, cast(Trial, x1))

        def law(x: Trial) -> Law:
            if can_fuse(u, score, x):
                return radial_law(u, u.distance(x), score(x), n)
            return normal_law(pairs_of(u, score, x), n)

        return law(x0), law(cast(Trial, x1))


class _GivenScore(Model):
    """The user's `score=`, with an MT-function on a model's distance."""

    model: Model
    given: Score

    def fixed_score(self) -> Score:
        return self.given

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        return self.model.distance(x0, x1)

    def check(self, x: HostRecording) -> None:
        self.model.check(x)

    def tuned(self, request: FitRequest) -> Tuning:
        return super().tuned(request).with_warnings(lost_settings(self))


class _OwnScore(Model):
    """A subclass that has written a score of its own, seen through the public methods alone.

    Its parents' `tuned` and `laws` are for their own scores, and cannot be reached through this.
    """

    model: Model
    writes: tuple[str, ...] = static()

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        return (
            self.model.fit_score(u, h0, h1)
            if "fit_score" in self.writes
            else super().fit_score(u, h0, h1)
        )

    def fixed_score(self) -> Score | None:
        return self.model.fixed_score() if "fixed_score" in self.writes else None

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike) -> Score:
        return self.model.score(u, x0, x1)

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        return self.model.distance(x0, x1)

    def known_facts(self) -> Facts:
        return Facts(self.model.known_facts().signals)

    def check(self, x: HostRecording) -> None:
        self.model.check(x)


def as_model(model: object, score: object = None) -> Model:
    """The user's model, with this score if there is one. Every entry point goes through here."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as Learned() or Detection(a): {model!r}.")
    if score is not None:
        return _GivenScore(model, _as_score(score))
    # The first class that writes a score decides, whether that is a subclass or a mixin.
    writers = [
        names
        for cls in type(model).__mro__
        if cls is not Model
        and (names := tuple(name for name in ("fit_score", "fixed_score") if name in vars(cls)))
    ]
    return _OwnScore(model, writers[0]) if len(writers) > 1 else model


def _learned_scores(parts: tuple[Model, MTFunction], x: Trial) -> jax.Array:
    model, u = parts
    return model.score(u, x, x)(x)


def follow_model(model: Model, family: Family, x: AnyArray, *, is_quick: bool = False) -> None:
    """`follow_changes` for a model, its score and a family, on snapshots like x."""
    if is_ours(family) and not has_own_code((model, family)):
        return
    given = model.given if isinstance(model, _GivenScore) else None
    signals, channels = model.known_facts().signals, x.shape[1]
    distance = (
        Mahalanobis(np.zeros(channels, x.dtype), np.eye(channels, dtype=x.dtype))
        if signals is None
        else Residual(signals)
    )
    u = family if is_member(family) else None
    if u is None and not is_ours(family):
        with contextlib.suppress(Exception):  # `start_of` says why it cannot be built
            u = cast(Callable[..., MTFunction], family)(1.0, distance)
    follow_own_code(u, given, x, is_quick=is_quick)
    if given is None:
        rows = jax.ShapeDtypeStruct((2 * x.shape[1], x.shape[1]), x.dtype)
        follow_changes(
            "The model", _learned_scores, (model, Gaussian(1.0, distance)), rows, is_quick=is_quick
        )


def check_h1(model: Model, x1: object) -> None:
    """Refuse to work from a recording of H0 alone, unless the model can."""
    if x1 is not None or not model.known_facts().needs_h1:
        return
    if isinstance(model, _GivenScore | _OwnScore):
        raise ValueError("A score is tuned on both hypotheses. Pass a recording of H1 as x1.")
    raise ValueError(
        f"{type(model).__name__} needs a recording of H1 as x1. With noise alone, use "
        "model=AdaptiveDetection(steering), or model=Scan(steerings) if the direction is unknown, "
        "or model=Novelty()."
    )


def lost_settings(model: Model) -> list[str]:
    """A warning if the user's score has replaced something that the model was asked for."""
    if not isinstance(model, _GivenScore) or as_model(model.model).fixed_score() is not None:
        return []
    lost = model.model.known_facts().settings
    return bool(lost) * [
        f"score= replaces the score of {type(model.model).__name__}, which then gives only the "
        f"distance for u. These have no effect: {', '.join(lost)}. Leave out score to keep them."
    ]


def idle_search(model: Model, request: FitRequest) -> list[str]:
    """A warning if the search has nothing to tune, or leaves the score's parameters alone."""
    has_score, family, search = tunable_score(model) is not None, request.family, request.search
    if isinstance(search, LineSearch) and has_score:
        return [
            "LineSearch chooses only the width, so the score's parameters stay as they were "
            "given. Leave out search to tune them too."
        ]
    if search is None or has_score:
        return []
    is_fixed = not parameter_count(family) if is_member(family) else family is Constant
    return is_fixed * ["The family has no parameters, so search has no effect. Leave it out."]


def problem_of(model: Model, request: FitRequest) -> tuple[TuningProblem, Start]:
    """What a search for u is to solve, and where it starts."""
    recordings = x0, x1 = request.recordings
    start = start_of(request.family, lambda: model.distance(x0, x1), recordings)
    follow_own_code(start.u, None, x0)  # the model's distance may be the user's too
    check_own_code(start.u, model.fixed_score(), recordings)
    first, second = (
        prepare_sample(model, start.u, x, segments, request.n)
        for x, segments in zip(recordings, request.segments, strict=True)
    )
    return TuningProblem(model, request.criterion, (first, second), request.n), start


def make_request(
    model: Model,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    guess_gaps: bool,
    family: Family = Constant,
    search: Search | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[FitRequest, TrainingData]:
    """The arguments, checked against the model as far as their values are known."""
    check_criterion(criterion)
    check_h1(model, x1)
    n, search = check_count("n", n), as_search(search)
    if overrides(model, "score") and not overrides(model, "fit_score"):
        warn(
            f"{type(model).__name__} defines score, which only objective calls. fit and tune "
            "learn on weighted folds, so write it as fit_score(self, u, h0, h1).",
            FitWarning,
        )
    if is_traced((x0, x1)):
        given = tuple(x for x in as_traced_data(x0, x1) if x is not None)
        segments, rows = zip(*((Segments.of([len(x)]), range(len(x))) for x in given), strict=True)
        data = TrainingData(cast(tuple[np.ndarray, ...], given), segments, rows, None)
    else:
        is_squared = not model.known_facts().is_log_energy
        data = as_training_data(x0, x1, n, guess_gaps=guess_gaps, is_squared=is_squared)
    x0, x1 = data.recordings[0], None if x1 is None else data.recordings[1]
    if not is_traced(model):
        fetch(model).check(x0)  # inside jit, even NumPy's functions would trace a JAX array
    follow_model(model, family, x0)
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


def _as_score(score: object) -> Score:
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
