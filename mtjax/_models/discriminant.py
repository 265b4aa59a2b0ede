"""The model for two recordings whose score is tuned too."""

import jax

from mtjax._base.arrays import saturate
from mtjax._base.running.settings import with_own_settings
from mtjax._discriminant.design import tune_discriminant
from mtjax._discriminant.student_fit import Weighted, fit_students
from mtjax._discriminant.timeline import FOLDS
from mtjax._method.families import MTFunction
from mtjax._method.radial import Gaussian
from mtjax._method.scores import Score
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.base import FitRequest, Model
from mtjax._search.design import Tuning

# Each block of the folds needs a row.
_FEWEST_SNAPSHOTS = FOLDS.blocks


class Discriminant(Model):
    """Nothing is known, and the classes are heavy-tailed: the score is tuned as well as u.

    The score starts as the log ratio of two t densities, and Adam moves their centres, scatters
    and tails to part whole windows. Held-out blocks choose how far, how much the classes share
    their scatter, and the width of u, which bounds any one snapshot's influence.

    Every `family` goes through these steps. Its parameters other than the width are tuned by the
    `search` first, for the t densities.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x0, x1 = rng.standard_t(3, (2, 2000, 3)) * np.array([[[1, 1, 1]], [[1, 2, 1]]])
        >>> rule = mt.fit(x0, x1, mt.NeymanPearson(0.01), n=50, model=mt.Discriminant())
        >>> rule(np.stack([x0[:50], x1[:50]])).reject.tolist()
        [False, True]
    """

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The log ratio of the t densities under u, from which Adam starts."""
        return _student_score(h0, h1)

    def tuned(self, request: FitRequest) -> Tuning:
        if (size := min(map(len, request.recordings))) >= _FEWEST_SNAPSHOTS:
            return tune_discriminant(*self.problem_of(request), request.search, request.key)
        if request.search is None and request.family is Gaussian:
            raise ValueError(
                f"Too few samples to tune Discriminant on held-out data: {size}, where "
                f"{_FEWEST_SNAPSHOTS} a class are needed. Use model=Learned()."
            )
        return super().tuned(request)

    def lost_with_its_score(self) -> list[str]:
        return ["its t fits", "their tuning"]

    def without_effect(self, request: FitRequest) -> list[str]:
        is_short = min(map(len, request.recordings)) < _FEWEST_SNAPSHOTS
        return super().without_effect(request) + is_short * [
            f"Discriminant needs {_FEWEST_SNAPSHOTS} snapshots of each class to tune its score, so "
            "it keeps the plain t densities. Record more."
        ]


@jax.jit
@with_own_settings
def _student_score(*classes: WeightedSnapshots) -> Score:
    return fit_students([Weighted.of(saturate(h.x), h.log_weight) for h in classes]).score()
