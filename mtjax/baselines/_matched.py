"""The textbook adaptive detectors, on Tyler's scatter."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Inexact

from mtjax._base.rows import Windows
from mtjax._base.types import RecordingLike, Scalar, Trial, Trials
from mtjax._data.training import as_training_data
from mtjax._method.weighted import Evaluation
from mtjax._method.window_test import Test, Traits
from mtjax._models.clutter.cells import check_cells, whitened_space
from mtjax._models.clutter.narrowband import AdaptiveDetection
from mtjax._models.clutter.score import LEAST_ENERGY, WhitenedSpace
from mtjax._models.clutter.whitening import learn_whitening


class _MatchedFilter(Test):
    _space: WhitenedSpace

    @classmethod
    def fit(cls, x0: RecordingLike, steering: ArrayLike, *, guess_gaps: bool = True) -> Self:
        """Whiten by a recording of the noise, `(N, p)`, for a vector `(p,)` or subspace `(p, q)`.

        An offset, dead channels and gaps are handled as `AdaptiveDetection` does.
        """
        model, noise = (
            AdaptiveDetection(steering),
            as_training_data(x0, None, guess_gaps=guess_gaps).recordings[0],
        )
        model.check(noise)
        whitening, spans = learn_whitening(noise), model.spans_for(noise)
        check_cells(spans, whitening)
        return cls(whitened_space(whitening, spans, noise.dtype))

    def traits(self) -> Traits:
        return Traits(can_slide=True, has_steering=True)

    def signals(self) -> Inexact[np.ndarray, "p q"]:
        return self._space.signals()

    def slide(self, x: Trials, layout: Windows) -> Evaluation:
        return jax.tree.map(layout.sums, self.evaluate(layout.cut(x)))


class AMF(_MatchedFilter):
    """The adaptive matched filter: the whitened energy along the signal, summed over the trial.

    Make one with `AMF.fit`.
    """

    def statistic_of(self, x: Trial) -> Scalar:
        return self._space.energies(x)[1].sum()


class ANMF(_MatchedFilter):
    """The adaptive normalised matched filter: Σβ, with β the whitened share along the signal.

    In compound-Gaussian noise of p complex channels, β is Beta(q, p − q). Make one with `ANMF.fit`.
    """

    def traits(self) -> Traits:
        return super().traits()._replace(ignores_level=True)

    def statistic_of(self, x: Trial) -> Scalar:
        total, along = self._space.energies(x)
        return (along[:, 0] / jnp.maximum(total, LEAST_ENERGY)).sum()
