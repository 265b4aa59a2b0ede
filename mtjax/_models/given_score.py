"""A model whose score the user has replaced."""

import jax

from mtjax._base.networks import is_network
from mtjax._base.pytree import as_tree
from mtjax._base.types import AnyArray, HostRecording
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.scores import Score, TunableScore
from mtjax._models.base import Model


class WithScore(Model):
    """The user's score, with an MT-function on another model's distance."""

    model: Model
    given: Score

    def fixed_score(self) -> Score:
        return self.given

    def distance_for(self, x0: AnyArray, x1: AnyArray) -> Residual | Mahalanobis:
        return self.model.distance_for(x0, x1)

    def check(self, x: HostRecording) -> None:
        self.model.check(x)

    def check_without_h1(self) -> None:
        raise ValueError("A score is tuned on both hypotheses. Pass a recording of H1 as x1.")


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
