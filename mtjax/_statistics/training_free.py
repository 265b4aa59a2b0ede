"""MT tests that choose their width from each trial's own data: appendices F and G."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.arrays import abs2, check_vectors, like, matmul, rows, saturate
from mtjax._base.kernels import energy, median
from mtjax._method.distances import Residual
from mtjax._method.laws import inverse_tail, log_tail
from mtjax._method.radial import Gaussian
from mtjax._method.robust_scale import real_channels, total_variance
from mtjax._method.scores import EnergyScore, LinearScore
from mtjax._method.weighted import Pairs, Result, is_negligible, weighted_mean
from mtjax._statistics.statistic import Test


class TrainingFreeDetector(Test):
    """MT-GQLRT_sub: (36) with the width (65), from the trial's MAD. `(..., N, p)` → `(...)`.

    `calibrate` makes a rule of it.

    Args:
        steering: a, `(p,)`.
        alpha: the false-alarm rate that the width is planned for. It matters little.
        sensitivity: r, the share of the LRT's local sensitivity to keep in Gaussian noise.
    """

    steering: ArrayLike
    _: KW_ONLY
    alpha: ArrayLike = 1e-3
    sensitivity: ArrayLike = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(steering=self.steering)
        if np.shape(self.steering)[0] < 2:
            raise ValueError("One channel leaves no residual to weigh by. Use two or more.")

    def _noise_power(self, x: Array) -> Array:
        channels = real_channels(Residual(self.steering).residual(x))
        return total_variance(channels, median(channels)) / (x.shape[1] - 1)

    def _pairs(self, x: Array, noise_power: Array) -> tuple[Pairs, Array]:
        """log u and ψ at the width (65), and the distances."""
        size, channels = x.shape
        r, alpha = like(self.sensitivity, x), like(self.alpha, x)
        gain = jnp.maximum(r - (1 - r) * inverse_tail(alpha) / size**0.5, 1e-2)
        zeta = 1 - gain ** (2 / (channels - 1))
        u = Gaussian(jnp.sqrt((zeta**-0.5 - 1) * noise_power), Residual(self.steering))
        distance = u.distance(x)
        return Pairs(u._at_distance(distance), EnergyScore(self.steering)(x)), distance

    def _at_noise_power(self, x: Array, noise_power: Array) -> Result:
        return weighted_mean(self._pairs(x, noise_power)[0])

    def _trial_with_size(self, x: Array) -> Result:
        return self._at_noise_power(x, self._noise_power(x))


class CFARDetector(TrainingFreeDetector):
    """MT-GQLRT_mod, (S-9): the training-free detector over its MT noise power.

    The statistic does not change when x is multiplied by a real number, so one threshold holds
    at any noise level. A complex factor changes the MAD of the real and imaginary parts a little,
    but not its distribution in circular noise. The arguments are `TrainingFreeDetector`'s.
    """

    _: KW_ONLY
    sensitivity: ArrayLike = 0.99

    def _at_noise_power(self, x: Array, noise_power: Array) -> Result:
        pairs, distance = self._pairs(x, noise_power)
        along, size = weighted_mean(pairs)
        return along / weighted_mean(pairs._replace(score=distance))[0], size


class TrainingFreeClassifier(Test):
    """MT-GQLRT_sub: (47) with the width from (66)–(69). `(..., N, p)` → `(...)`.

    It takes the narrowest width from which on the ratio (67) stays at `ratio` or above.

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
        prior0: the probability of H0.
        ratio: r, the LRT's error over this test's in Gaussian noise.
        widths: the increasing grid, `(K,)`. By default 64 log-spaced widths at the trial's scale.
    """

    a0: ArrayLike
    a1: ArrayLike
    _: KW_ONLY
    prior0: ArrayLike = 0.5
    ratio: ArrayLike = 0.9
    widths: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)

    def _log_error(self, g: Array) -> Array:
        """The log of (48)."""
        prior0 = like(self.prior0, g)
        shift = jnp.log(prior0 / (1 - prior0)) / (2 * g)
        errors = jnp.log(prior0) + log_tail(g + shift), jnp.log1p(-prior0) + log_tail(g - shift)
        return jnp.logaddexp(*errors)

    def _trial_with_size(self, x: Array) -> Result:
        size, p = x.shape
        residual, score = Residual(jnp.stack([self.a0, self.a1], 1)), LinearScore(self.a0, self.a1)
        distance, rank = residual(x), abs2(residual._orthonormal(x)).sum().round()
        if self.widths is None:
            widths = jnp.sqrt(median(distance) / p) * like(np.geomspace(0.02, 30, 64), x)
        else:
            widths = like(self.widths, x)

        def log_weight(width: Array, at: Array = distance) -> Array:
            return Gaussian(width, residual)._at_distance(at)

        # Traces of the MT-covariances. An outlier too large to square has no weight at any width.
        centred = saturate(x) - rows(x[jnp.argmin(distance)], x)
        squares = energy(centred)
        columns = jnp.vstack([jnp.ones_like(squares), squares, real_channels(centred)]).T / size
        columns = jnp.where((squares == jnp.inf)[:, None], 0, columns)
        shifted = jax.vmap(lambda w: log_weight(w) - log_weight(w, distance.min()))(widths)
        sums = matmul(jnp.where(is_negligible(shifted), 0, jnp.exp(shifted)), columns)
        means = sums[:, 1:] / sums[:, :1]
        trace = jnp.maximum(means[:, 0] - (means[:, 1:] ** 2).sum(1), 0) / widths**2

        # (69) for σ²/ω², in a form that does not cancel, then (66) and (67).
        root = jnp.sqrt((trace - p) ** 2 + 4 * rank * trace)
        share = jnp.where(
            trace > p, (trace - p + root) / (2 * rank), 2 * trace / (root + p - trace)
        )
        signal = jnp.sqrt(abs2(like(score._direction(), x)).sum())
        best = signal / widths * jnp.sqrt(size / (2 * jnp.maximum(share, 1e-12)))
        ours = best * (jnp.sqrt(1 + 2 * share) / (1 + share)) ** (p - rank)
        short = ~(self._log_error(best) - self._log_error(ours) >= jnp.log(like(self.ratio, x)))
        index = jnp.where(short, jnp.arange(len(widths)) + 1, 0).max()
        return weighted_mean(
            Pairs(log_weight(widths[jnp.minimum(index, len(widths) - 1)]), score(x))
        )
