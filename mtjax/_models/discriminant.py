"""The model for two recordings whose score is tuned too."""

import jax

from mtjax._base.arrays import saturate
from mtjax._discriminant.design import design_discriminant
from mtjax._discriminant.student_fit import fit_students, weighted
from mtjax._method.families import MTFunction
from mtjax._method.radial import Gaussian
from mtjax._method.scores import Score
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.base import FitRequest, Model
from mtjax._search.design import Tuning


class Discriminant(Model):
    """Nothing is known, and the classes are heavy-tailed: the score is tuned as well as u.

    The score starts as the log ratio of two t densities, and Adam moves their centres, scatters
    and tails to part whole windows. Held-out blocks choose how far, how much the classes share
    their scatter, and the width of the Gaussian u that bounds any one snapshot's influence.

    With a `family` or a `search`, `fit` tunes u alone, for the t densities that go with it.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x0, x1 = rng.standard_t(3, (2, 2000, 3)) * np.array([[[1, 1, 1]], [[1, 2, 1]]])
        >>> rule = mt.fit(x0, x1, mt.NeymanPearson(0.01), n=50, model=mt.Discriminant())
        >>> rule(np.stack([x0[:50], x1[:50]])).reject.tolist()
        [False, True]
    """

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        with jax.default_matmul_precision("highest"):
            return fit_students([weighted(saturate(h.x), h.log_weight) for h in (h0, h1)]).score()

    def tuned(self, request: FitRequest) -> Tuning:
        if request.search is not None or request.family is not Gaussian:
            return super().tuned(request)
        recordings = request.recordings
        return design_discriminant(recordings, self.distance_for(*recordings), request.n)
