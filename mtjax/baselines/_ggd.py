"""The quasi LRT of generalised Gaussian densities: supplement B and E."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtjax._base.arrays import cast_like, finite_above, over_rows, saturate
from mtjax._base.imports import special
from mtjax._base.kernels import energy
from mtjax._base.types import RecordingLike, Scalar, Trial
from mtjax._data.training import as_training_pair
from mtjax._method.distances import Residual
from mtjax._method.scores import EnergyScore
from mtjax._method.window_test import Test
from mtjax._models.paper import Classification, Detection


def _maximum_likelihood(
    across: np.ndarray, along: np.ndarray | None, channels: int, half: float
) -> list[float]:
    """The shape, the log scale, the gain along a, and the log of the density's constant.

    `half` is half the real dimensions of a channel. The scale has a closed form given the rest.
    """
    from scipy.optimize import minimize  # slow to import, and needed only here

    p = half * channels

    def profile(theta: np.ndarray) -> tuple[float, list[float]]:
        shape, gain = np.exp(theta[0]), 1 + theta[1]
        power = across if along is None else across + along / gain
        log_mean = special.logsumexp(shape * np.log(np.maximum(power, 1e-300))) - np.log(len(power))
        log_scale = (np.log(shape / p) + log_mean) / shape
        constant = np.log(shape) - special.gammaln(p / shape) - p * log_scale - half * np.log(gain)
        return p / shape - constant, [shape, log_scale, gain, constant]

    bounds = [(-7, 3), (0, 0 if along is None else None)]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(
        lambda t: profile(t)[0], [0.0, 0.0], jac="3-point", bounds=bounds, options=options
    )
    return profile(best.x)[1]


class GGD(Test):
    """GGD-QLRT: the mean log ratio of two fitted generalised Gaussian densities.

    Under hypothesis k the density is proportional to exp(−(d/scale)^shape), with d = ‖x − aₖ‖²
    for classification, and d = ‖P⊥x‖² + |aᴴx|²/gain for detection. Make one with `GGD.fit`.

    Attributes:
        model: the known signals.
        shape: of each hypothesis, `(2,)`.
        log_scale: `(2,)`.
        gain: `(2,)`.
    """

    model: Detection | Classification
    shape: Array
    log_scale: Array
    gain: Array
    _log_constant: Array  # of each density, up to a common term

    @classmethod
    def fit(
        cls,
        x0: RecordingLike,
        x1: RecordingLike,
        *,
        model: Detection | Classification,
        guess_gaps: bool = True,
    ) -> "GGD":
        """Maximise the likelihood of each recording, `(N, p)`."""
        if not isinstance(model, Detection | Classification):
            raise TypeError("GGD.fit needs model=Detection(steering) or Classification(a0, a1).")
        recordings = as_training_pair(x0, x1, guess_gaps=guess_gaps)
        model.check(recordings[0])
        signals = np.asarray(model.model_traits().signals, complex).T
        half = 1.0 if np.iscomplexobj(recordings[0]) else 0.5
        fits = []
        for k, x in enumerate(recording.astype(complex) for recording in recordings):
            along = None
            if isinstance(model, Classification):
                x = x - signals[k]
            elif k == 1:
                unit = signals[0] / np.linalg.norm(signals[0])
                x, along = x - np.outer(x @ unit.conj(), unit), np.abs(x @ unit.conj()) ** 2
            fits.append(_maximum_likelihood((np.abs(x) ** 2).sum(1), along, x.shape[1], half))
        return cls(model, *jnp.asarray(np.transpose(fits)))

    def statistic_of(self, x: Trial) -> Scalar:
        if isinstance(self.model, Classification):
            signals = (self.model.a0, self.model.a1)
            powers = [energy(saturate(x) - over_rows(cast_like(a, x), x)) for a in signals]
        else:
            along, across = EnergyScore(self.model.steering)(x), Residual(self.model.steering)(x)
            powers = [across + along / gain for gain in cast_like(self.gain, x)]
        shape, log_scale = cast_like(self.shape, x), cast_like(self.log_scale, x)
        h0, h1 = (
            finite_above(jnp.exp(shape[k] * (jnp.log(finite_above(powers[k])) - log_scale[k])))
            for k in (0, 1)
        )
        return (h0 - h1).mean() + jnp.diff(cast_like(self._log_constant, x))[0]
