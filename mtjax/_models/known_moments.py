"""The model whose MT-moments are given."""

from collections.abc import Callable

from mtjax._base.pytree import static
from mtjax._method.families import MTFunction
from mtjax._method.scores import GaussianScore, Score
from mtjax._method.weighted import Moments, WeightedSnapshots
from mtjax._models.base import Model


class KnownMoments(Model):
    """The MT-moments are known for each u, as section IV assumes, and the score is (19).

    Args:
        fn: `fn(u)` gives `(Moments under H0, Moments under H1)`. It must be traceable.
    """

    fn: Callable[[MTFunction], tuple[Moments, Moments]] = static()

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        both = self.fn(u)
        is_pair = isinstance(both, tuple | list) and len(both) == 2
        if not is_pair or not all(isinstance(part, tuple | list) for part in both):
            raise ValueError("fn(u) must give (Moments(mean0, cov0), Moments(mean1, cov1)).")
        return GaussianScore(*both)

    def learns_score(self) -> bool:
        return False
