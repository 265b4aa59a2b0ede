"""The model for two recordings of which nothing is known."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import real_parts
from mtjax._base.pytree import static
from mtjax._base.recordings import column_medians
from mtjax._base.types import HostRecording
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score, WidelyLinearScore
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.base import FitRequest, Model
from mtjax._models.diagnostics import note_if_improper
from mtjax._models.shrinkage import shrunk_score


class Learned(Model):
    """Nothing is known: both hypotheses' MT-moments are learned, and the score is (19).

    Its distance is a `Mahalanobis` with a robust centre and scatter that cover both classes.

    Args:
        widely_linear: model (Re x, Im x) as real Gaussian, which uses an improper signal such as
            BPSK. The signal's phase must stay as in training. It changes nothing for real data.
        shrinkage: how far each covariance moves towards the pooled diagonal, from 0 to 1. By
            default it moves towards the pooled covariance by (p/(p + effective size))², and
            10⁻⁵ of the pooled diagonal is added.
    """

    _: KW_ONLY
    widely_linear: bool = static(default=False)
    shrinkage: ArrayLike | None = None

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        if not (self.widely_linear and jnp.iscomplexobj(h0.x)):
            return shrunk_score(h0, h1, self.shrinkage, centre=True)
        h0, h1 = (h._replace(x=real_parts(h.x)) for h in (h0, h1))
        return WidelyLinearScore(shrunk_score(h0, h1, self.shrinkage, centre=True))

    def learns_score(self) -> bool:
        return True

    def notes(self, request: FitRequest) -> list[str]:
        if self.widely_linear:
            return []
        return note_if_improper(request.recordings, lambda x: x - column_medians(x))

    def check(self, x: HostRecording) -> None:
        share = np.asarray(0 if self.shrinkage is None else self.shrinkage)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"shrinkage must be None or from 0 to 1, but is {self.shrinkage}.")
