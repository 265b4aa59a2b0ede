"""What a model is."""

import abc
import dataclasses

import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from mtjax._base.pytree import Pytree, internal
from mtjax._base.recordings import as_training_pair
from mtjax._base.types import HostRecording, RecordingLike
from mtjax._method.criteria import Criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import snapshots
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.robust import pooled_location
from mtjax._search.base import Search
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.samples import prepare_sample
from mtjax._search.tune import Design, Family, start_of, tune


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitRequest:
    """The checked arguments of `fit`, as a model sees them."""

    x0: HostRecording
    x1: HostRecording
    criterion: Criterion
    n: int
    family: Family
    search: Search | None
    key: PRNGKeyArray


class Model(Pytree, abc.ABC):
    """What is known of the hypotheses, and so which score and distance to use.

    A subclass writes `fit_score`. It inherits a `design` that tunes an MT-function for that score.
    """

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike) -> Score:
        """The score for this u, learning what it must from the recordings, `(N, p)` each."""
        h0, h1 = (WeightedSnapshots(x, u.log_weight(x)) for x in map(snapshots, (x0, x1)))
        return self.fit_score(u, h0, h1)

    def distance(self, x0: RecordingLike, x1: RecordingLike) -> Residual | Mahalanobis:
        """The distance on which `fit` builds a family, for the recordings, `(N, p)` each."""
        return self._distance(*as_training_pair(x0, x1))

    def _distance(self, x0: HostRecording, x1: HostRecording) -> Residual | Mahalanobis:
        signals = self.signals()
        if signals is None:
            return Mahalanobis(*pooled_location(x0, x1))
        return Residual(signals.astype(np.result_type(signals, 1j if np.iscomplexobj(x0) else 1)))

    @internal
    @abc.abstractmethod
    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for u, from each hypothesis's snapshots under its weights. It is pure."""

    @internal
    def fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data."""
        return None

    @internal
    def learns_score(self) -> bool:
        """Whether the score depends on the training data."""
        return False

    @internal
    def signals(self) -> Inexact[np.ndarray, "p q"] | None:
        """The known signals, as columns."""
        return None

    @internal
    def check(self, x: HostRecording) -> None:
        """Refuse settings that make no sense for snapshots like x."""

    @internal
    def design(self, request: FitRequest) -> Design:
        """The test, and the data that it has not seen."""
        recordings = (request.x0, request.x1)
        start = start_of(request.family, lambda: self._distance(*recordings), recordings)
        samples = (
            prepare_sample(self, start.u, request.x0),
            prepare_sample(self, start.u, request.x1),
        )
        problem = TuningProblem(self, request.criterion, samples, request.n)
        return tune(problem, start, request.search, request.key)

    @internal
    def notes(self, request: FitRequest) -> list[str]:
        """Advice where the data does not suit the model."""
        return []


def as_model(model: object) -> Model:
    """What the user gave as a model, if it is one."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as Learned() or Detection(a): {model!r}.")
    return model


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
