"""The model for two recordings of which nothing is known."""

from collections.abc import Sequence
from dataclasses import KW_ONLY

import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import real_parts
from mtjax._base.pytree import internal, static
from mtjax._base.rows import column_medians
from mtjax._base.types import AnyArray, HostRecording, Scalar, Trial
from mtjax._method.families import MTFunction
from mtjax._method.scores import GaussianScore, Score, WidelyLinearScore
from mtjax._method.weighted import Moments, WeightedSnapshots
from mtjax._models.base import FitRequest, Model
from mtjax._models.diagnostics import note_if_improper, note_if_ordered
from mtjax._models.shrinkage import regularised_score, shrunk_score


class Learned(Model):
    """Nothing is known: both hypotheses' MT-moments are learned, and the score is (19).

    Its distance is a `Mahalanobis` with a robust centre and scatter that cover both classes.

    Args:
        widely_linear: model (Re x, Im x) as real Gaussian, which uses an improper signal such as
            BPSK. The signal's phase must stay as in training.
        shrinkage: how far each covariance moves towards the pooled diagonal, from 0 to 1. By
            default it moves towards the pooled covariance by (p/(p + effective size))², and
            10⁻⁵ of the pooled diagonal is added.
    """

    _: KW_ONLY
    widely_linear: bool = static(default=False)
    shrinkage: ArrayLike | None = None

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        first, second = (h._replace(x=self.view(h.x)) for h in (h0, h1))
        return self.viewed(shrunk_score(first, second, self.shrinkage, centre=True), h0.x)

    @internal
    def view(self, x: AnyArray) -> AnyArray:
        """What the Gaussian densities are of."""
        is_split = self.widely_linear and x.dtype.kind == "c"
        return real_parts(x) if is_split else x

    @internal
    def gaussian_score(self, moments: Sequence[Moments], sizes: Sequence[Scalar]) -> GaussianScore:
        """The score of the view, from each class's moments and effective size."""
        return regularised_score(moments, sizes, self.shrinkage)

    @internal
    def viewed(self, score: GaussianScore, x: Trial) -> Score:
        """That score as one of snapshots like x."""
        return WidelyLinearScore(score) if self.widely_linear and x.dtype.kind == "c" else score

    def without_effect(self, request: FitRequest) -> list[str]:
        is_idle = self.widely_linear and request.x0.dtype.kind != "c"
        text = "The data is real, so widely_linear has no effect. Leave it out."
        return super().without_effect(request) + [text] * is_idle

    def lost_with_its_score(self) -> list[str]:
        return ["widely_linear"] * self.widely_linear + ["shrinkage"] * (self.shrinkage is not None)

    def notes(self, request: FitRequest) -> list[str]:
        proper = [] if self.widely_linear else request.recordings
        return note_if_improper(proper, lambda x: x - column_medians(x)) + note_if_ordered(
            request.recordings, request.joins, request.n
        )

    def check(self, x: HostRecording) -> None:
        share = np.asarray(0 if self.shrinkage is None else self.shrinkage)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"shrinkage must be None or from 0 to 1, but is {self.shrinkage}.")
