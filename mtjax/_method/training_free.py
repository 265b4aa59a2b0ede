"""MT tests that choose their width from each trial's own data: appendices F and G."""

from dataclasses import KW_ONLY
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from mtjax._base.arrays import (
    abs2,
    cast_like,
    check_vectors,
    matmul,
    over_rows,
    real_parts,
    saturate,
)
from mtjax._base.kernels import energy, median
from mtjax._base.pytree import internal
from mtjax._base.types import Scalar, Trial
from mtjax._method.distances import Residual
from mtjax._method.families import Gaussian
from mtjax._method.laws import inverse_tail, log_tail
from mtjax._method.scores import EnergyScore, LinearScore
from mtjax._method.weighted import Evaluation, Pairs, weight_of, weighted_mean
from mtjax._method.window_test import Test, Traits

# 1/Φ⁻¹(3/4), which makes the MAD a standard deviation under Gaussian noise.
_MAD_TO_STD = 1.482602218505602


def real_channels(x: Trial) -> Float[Array, "coordinates N"]:
    """One row for each real coordinate of a trial `(N, p)`."""
    return (real_parts(x) if jnp.iscomplexobj(x) else x).T


def total_variance(channels: Array, centre: Array) -> Array:
    """The sum of the rows' robust variances about their medians, `centre`."""
    chex.assert_shape(centre, channels.shape[:1])
    return ((_MAD_TO_STD * median(jnp.abs(channels - centre[:, None]))) ** 2).sum()


AtWidths: TypeAlias = Float[Array, " K"]


def detector_width(
    noise_power: Scalar, sensitivity: Scalar, alpha: Scalar, size: int, channels: int
) -> Scalar:
    """(65): the width that keeps this share of the LRT's local sensitivity in Gaussian noise."""
    gain = jnp.maximum(sensitivity - (1 - sensitivity) * inverse_tail(alpha) / size**0.5, 1e-2)
    zeta = 1 - gain ** (2 / (channels - 1))
    return jnp.sqrt((zeta**-0.5 - 1) * noise_power)


def noise_over_width(trace: AtWidths, channels: int, rank: Scalar) -> AtWidths:
    """(69): σ²/ω² from the MT-covariance's trace over ω², in a form that does not cancel."""
    root = jnp.sqrt((trace - channels) ** 2 + 4 * rank * trace)
    return jnp.where(
        trace > channels,
        (trace - channels + root) / (2 * rank),
        2 * trace / (root + channels - trace),
    )


def gaussian_deflections(
    signal: AtWidths, noise: AtWidths, size: int, residual_rank: Scalar
) -> tuple[AtWidths, AtWidths]:
    """(66): G of the LRT and of the MT test in Gaussian noise, from ‖a₁ − a₀‖/ω and σ²/ω²."""
    chex.assert_equal_shape([signal, noise])
    best = signal * jnp.sqrt(size / (2 * jnp.maximum(noise, 1e-12)))
    return best, best * (jnp.sqrt(1 + 2 * noise) / (1 + noise)) ** residual_rank


def log_error(deflection: AtWidths, prior0: Scalar) -> AtWidths:
    """The logarithm of the error probability (48), at G = `deflection`."""
    shift = jnp.log(prior0 / (1 - prior0)) / (2 * deflection)
    return jnp.logaddexp(
        jnp.log(prior0) + log_tail(deflection + shift),
        jnp.log1p(-prior0) + log_tail(deflection - shift),
    )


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

    def signals(self) -> Inexact[np.ndarray, "p q"]:
        return np.asarray(self.steering)[:, None]

    @internal
    def noise_power(self, x: Array) -> Array:
        """The trial's robust estimate of σ², off the steering vector."""
        channels = real_channels(Residual(self.steering).residual(x))
        return total_variance(channels, median(channels)) / (x.shape[1] - 1)

    def _pairs(self, x: Array, noise_power: Array) -> tuple[Pairs, Array]:
        """log u and ψ at the width (65), and the distances."""
        r, alpha = cast_like(self.sensitivity, x), cast_like(self.alpha, x)
        u = Gaussian(detector_width(noise_power, r, alpha, *x.shape), Residual(self.steering))
        distance = u.distance(x)
        return Pairs(u.log_weight_at(distance), EnergyScore(self.steering)(x)), distance

    @internal
    def evaluate_at_noise_power(self, x: Array, noise_power: Array) -> Evaluation:
        """`evaluate_trial`, given that estimate."""
        return weighted_mean(self._pairs(x, noise_power)[0])

    def evaluate_trial(self, x: Trial) -> Evaluation:
        return self.evaluate_at_noise_power(x, self.noise_power(x))


class CFARDetector(TrainingFreeDetector):
    """MT-GQLRT_mod, (S-9): the training-free detector over its MT noise power.

    The statistic does not change when x is multiplied by a real number, so one threshold holds
    at any noise level. A complex factor changes the MAD of the real and imaginary parts a little,
    but not its distribution in circular noise. The arguments are `TrainingFreeDetector`'s.
    """

    _: KW_ONLY
    sensitivity: ArrayLike = 0.99

    def traits(self) -> Traits:
        return super().traits()._replace(ignores_level=True)

    def evaluate_at_noise_power(self, x: Array, noise_power: Array) -> Evaluation:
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

    def signals(self) -> Inexact[np.ndarray, "p q"]:
        return np.stack([self.a0, self.a1], 1)

    def evaluate_trial(self, x: Trial) -> Evaluation:
        size, p = x.shape
        residual, score = Residual(jnp.stack([self.a0, self.a1], 1)), LinearScore(self.a0, self.a1)
        distance, rank = residual(x), abs2(residual.orthonormal_basis(x)).sum().round()
        if self.widths is None:
            widths = jnp.sqrt(median(distance) / p) * cast_like(np.geomspace(0.02, 30, 64), x)
        else:
            widths = cast_like(self.widths, x)

        def log_weight(width: Array, at: Array = distance) -> Array:
            return Gaussian(width, residual).log_weight_at(at)

        # Traces of the MT-covariances. An outlier too large to square has no weight at any width.
        centred = saturate(x) - over_rows(x[jnp.argmin(distance)], x)
        squares = energy(centred)
        columns = jnp.vstack([jnp.ones_like(squares), squares, real_channels(centred)]).T / size
        columns = jnp.where((squares == jnp.inf)[:, None], 0, columns)
        shifted = jax.vmap(lambda w: log_weight(w) - log_weight(w, distance.min()))(widths)
        sums = matmul(weight_of(shifted), columns)
        means = sums[:, 1:] / sums[:, :1]
        trace = jnp.maximum(means[:, 0] - (means[:, 1:] ** 2).sum(1), 0) / widths**2

        signal = jnp.sqrt(abs2(cast_like(score.direction(), x)).sum())
        best, ours = gaussian_deflections(
            signal / widths, noise_over_width(trace, p, rank), size, p - rank
        )
        prior0 = cast_like(self.prior0, x)
        log_ratio = log_error(best, prior0) - log_error(ours, prior0)  # (67)
        short = ~(log_ratio >= jnp.log(cast_like(self.ratio, x)))
        index = jnp.where(short, jnp.arange(len(widths)) + 1, 0).max()
        return weighted_mean(
            Pairs(log_weight(widths[jnp.minimum(index, len(widths) - 1)]), score(x))
        )
