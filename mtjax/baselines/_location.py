"""Classifiers that put a robust location in place of the mean: section VI-B and supplement D."""

import functools
from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base import loops
from mtjax._base.arrays import cast_like, check_channels, check_vectors, clip_parts
from mtjax._base.imports import special
from mtjax._base.kernels import median
from mtjax._base.options import check_probability
from mtjax._base.types import RecordingLike, Scalar, Trial
from mtjax._data.training import as_training_pair
from mtjax._method.training_free import real_channels, total_variance
from mtjax._method.window_test import Test
from mtjax._models.paper import Classification

_MOST_ITERATIONS = 100


class Median(Test):
    """Median-GQLRT: Re (a₁ − a₀)ᴴm, with m the median of each real and imaginary part.

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
    """

    a0: ArrayLike
    a1: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)

    def _location(self, channels: Array, p: int) -> Array:
        return median(channels)

    def statistic_of(self, x: Trial) -> Scalar:
        direction = cast_like(jnp.subtract(self.a1, self.a0), x)
        check_channels(x, len(direction), type(self).__name__)
        direction = direction.astype(x.dtype) if jnp.iscomplexobj(x) else direction.real
        location = self._location(real_channels(x), x.shape[1])
        return (real_channels(direction[None])[:, 0] * location).sum()


@functools.cache
def _cutoff_for(dimensions: int, efficiency: float) -> float:
    """c/σ at which the estimate has this efficiency in N(0, σ²I) of `dimensions` real ones."""

    def efficiency_at(cutoff: float) -> float:
        def moment(k: int) -> float:  # E[vᵏ; v < 1] for v = χ²/c²
            half = dimensions / 2
            scale = special.poch(half, k) * (2 / cutoff**2) ** k
            return float(scale * special.gammainc(half + k, cutoff**2 / 2))

        slope = 1 + 4 / dimensions
        gain = moment(0) - (1 + slope) * moment(1) + slope * moment(2)
        spread = sum(special.comb(4, k) * (-1) ** k * moment(k + 1) for k in range(5))
        return gain**2 * dimensions / (cutoff**2 * spread)

    low, high = dimensions**0.5, 1000 * dimensions**0.5
    for _ in range(50):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if efficiency_at(middle) < efficiency else (low, middle)
    return high


class Tukey(Median):
    """Tukey-GQLRT: Re (a₁ − a₀)ᴴm, with m the bisquare M-estimate, iterated from the median.

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
        cutoff: c, in the data's units; `Tukey.fit` chooses it (Tukey_opt). By default it is the
            trial's MAD scale times `Tukey.relative_cutoff(p)` (Tukey_sub).
    """

    _: KW_ONLY
    cutoff: ArrayLike | None = None

    @staticmethod
    def relative_cutoff(channels: int, *, efficiency: float = 0.95) -> float:
        """c̃, which gives this efficiency in complex Gaussian noise.

        Example:
            >>> round(mt.baselines.Tukey.relative_cutoff(10), 2)
            6.21
        """
        check_probability("efficiency", efficiency)
        return _cutoff_for(2 * channels, efficiency) / 2**0.5

    @classmethod
    def fit(
        cls, x0: RecordingLike, x1: RecordingLike, *, model: Classification, guess_gaps: bool = True
    ) -> "Tukey":
        """The cutoff of least asymptotic variance on the recordings, `(N, p)` each."""
        recordings = as_training_pair(x0, x1, guess_gaps=guess_gaps)
        model.check(recordings[0])
        signals = np.asarray(model.model_traits().signals, complex).T
        noise = np.vstack([x - a for x, a in zip(recordings, signals, strict=True)])
        noise, direction = noise.view(float), (signals[1] - signals[0]).copy().view(float)
        squares = (noise**2).sum(1)
        order = np.argsort(squares)
        noise, squares = noise[order], squares[order]

        def variance(cutoff: float) -> float:
            inside = noise[: np.searchsorted(squares, cutoff**2)]
            d = 1 - squares[: len(inside)] / cutoff**2
            slope = (d**2).sum() * np.eye(len(direction)) - (inside.T * d) @ inside * (
                4 / cutoff**2
            )
            if np.linalg.eigvalsh(slope)[0] <= 0:  # no minimum of the loss at the true location
                return np.inf
            return float(((d**2 * (inside @ np.linalg.solve(slope, direction))) ** 2).sum())

        low, middle = np.sqrt(np.quantile(squares[squares > 0], [0.05, 0.5]))
        return cls(model.a0, model.a1, cutoff=min(np.geomspace(low, 20 * middle, 64), key=variance))

    def _location(self, channels: Array, p: int) -> Array:
        start = median(channels)
        if self.cutoff is None:
            scale = jnp.sqrt(total_variance(channels, start) / len(channels))
            cutoff = _cutoff_for(len(channels), 0.95) * scale
        else:
            cutoff = cast_like(self.cutoff, channels)
        # In units of the cutoff, anything far outside it may as well be clipped.
        y = clip_parts((channels - start[:, None]) / jnp.where(cutoff > 0, cutoff, 1), 1e3)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            centre, _, count = state
            offsets = y - centre[:, None]
            weight = jnp.maximum(1 - (offsets**2).sum(0), 0) ** 2
            move = (offsets * weight[None]).sum(1) / jnp.maximum(weight.sum(), 1e-30)
            return centre + move, (move**2).sum(), count + 1

        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] > 1e-10) & (state[2] < _MOST_ITERATIONS)

        first = (jnp.zeros_like(start), jnp.ones_like(cutoff), jnp.zeros((), int))
        return start + cutoff * loops.while_loop(unsettled, step, first)[0]
