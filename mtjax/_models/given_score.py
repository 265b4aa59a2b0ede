"""A model whose score the user has replaced."""

import jax

from mtjax._base.pytree import as_tree, is_network
from mtjax._base.types import HostRecording, RecordingLike
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.scores import Score, TunableScore
from mtjax._models.base import FitRequest, Model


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
