"""Data that a test has not seen, from which its law is estimated."""

import abc
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mtjax._base.batches import Load, map_chunks, stream
from mtjax._base.compiling import padded, padded_length, quick_jit, with_own_settings
from mtjax._base.pytree import replace
from mtjax._base.rows import Windows
from mtjax._base.types import Series
from mtjax._calibration.estimates import TableEstimate, hop_for, law_of_windows, with_unseen
from mtjax._data.dependence import Dependence
from mtjax._data.segments import Segments
from mtjax._method.saddlepoint import saddlepoint_law
from mtjax._method.weighted import (
    Pairs,
    effective_size,
    is_negligible,
    long_run_law,
    relative_weights,
    weighted_mean,
    window_statistics,
)

# Budgets of time. Beyond the rates that so many trials show, the tail is extrapolated.
_RESAMPLED_SNAPSHOTS, _MOST_RESAMPLED_TRIALS = 2**24, 2**18

_long_run_law = quick_jit(long_run_law, ["n"])
_saddlepoint_law = jax.jit(with_own_settings(saddlepoint_law))  # twice as fast as under quick_jit


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOut(abc.ABC):
    """One hypothesis's calibration data, which gives the statistic's law in several ways.

    Attributes:
        name: the recording's name in messages.
        recorded: the length of the whole recording, of which this may be a part.
        n: snapshots in a decision.
        segments: where the snapshots were joined from several recordings.
        dependence: whether the snapshots depend on each other in time.
        key: for resampling and simulation.
        cross_fitted: whether folds shared their training data, which raises the variance of a
            mean by up to a half.
        least_length: a length to pad to, so that many fits share their compiled programs.
    """

    name: str
    recorded: int
    n: int
    segments: Segments
    dependence: Dependence
    key: PRNGKeyArray
    cross_fitted: bool = False
    least_length: int = 0

    @property
    def size(self) -> int:
        """The number of snapshots."""
        return self.segments.size

    def generator(self) -> np.random.Generator:
        """NumPy's, seeded by the key."""
        return np.random.default_rng(np.asarray(jax.random.key_data(self.key)))

    @abc.abstractmethod
    def normal_law(self, *, long_run: bool) -> tuple[np.ndarray, np.ndarray]:
        """The statistic's mean and deviation, from windows or as if snapshots were independent."""

    @abc.abstractmethod
    def window_statistics(self) -> Float[np.ndarray, " windows"]:
        """The statistic on sliding windows, in time order."""

    @abc.abstractmethod
    def resampled_law(self) -> TableEstimate:
        """The law on trials of snapshots that are drawn independently from these."""

    def saddlepoint_law(self) -> TableEstimate | None:
        """The saddlepoint approximation, if the statistic is a weighted mean."""
        return None

    @property
    def effective_share(self) -> float:
        """The effective sample size of the weights, over their number."""
        return 1.0

    @property
    def inflation(self) -> float:
        """The factor on standard errors."""
        return 1.5**0.5 if self.cross_fitted else 1.0

    @property
    def mean_error(self) -> float:
        """The standard error of η̂, in standard deviations of the statistic."""
        return self.inflation * (self.n / self.size) ** 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOutPairs(HeldOut):
    """The log weights and scores of a recording, for a statistic that is their weighted mean.

    Attributes:
        log_u: u's own log weights, if those of `pairs` include a floor.
    """

    pairs: Pairs
    log_u: Series | None = None

    @property
    def effective_share(self) -> float:
        if self.log_u is not None:
            return float(effective_size(relative_weights(self.log_u))) / self.size
        return float(1 / (self.size * self._terms[2]))

    @functools.cached_property
    def _terms(self) -> tuple[float, np.ndarray, float]:
        """η̂, each φ̂·(ψ − η̂), and Σφ̂², in double precision."""
        log_weight, score = map(np.asarray, self.pairs)  # or NumPy would compile for each length
        shifted = log_weight - log_weight.max()
        has_weight = ~is_negligible(shifted)
        weight = (np.exp(np.where(has_weight, shifted, 0)) * has_weight).astype(float)
        weight /= weight.sum()
        score = np.where(has_weight, score, 0).astype(float)
        with np.errstate(all="ignore"):
            mean = np.einsum("n,n->", weight, score)
            return mean, weight * (score - mean), np.einsum("n,n->", weight, weight)

    def _padded(self) -> Pairs:
        length = padded_length(max(self.size, self.least_length), self.n)
        log_weight, score = map(np.asarray, self.pairs)
        return Pairs(
            *jax.device_put((padded(log_weight, length, -np.inf), padded(score, length, 0)))
        )

    def normal_law(self, *, long_run: bool) -> tuple[np.ndarray, np.ndarray]:
        if long_run:
            pairs, segments = self._padded(), self.segments
            trial = (
                padded(segments.of_rows(), len(pairs.score), -1) if segments.are_several else None
            )
            law = _long_run_law(pairs, self.n, self.size, trial)
            return np.asarray(law.mean), np.asarray(law.std)
        (mean, terms, _), dtype = self._terms, self.pairs.score.dtype
        with np.errstate(over="ignore"):
            variance = np.einsum("n,n->", terms, terms) * self.size / self.n
            std = max(variance**0.5, np.finfo(dtype).tiny * 2**10)
            return np.asarray(mean, dtype), np.asarray(std, dtype)

    def window_statistics(self) -> Float[np.ndarray, " windows"]:
        hop = hop_for(self.size, self.n)
        step = 1 if self.segments.are_several else hop  # each recording has its own first window
        with np.errstate(all="ignore"):
            pairs, windows = jax.device_get(self.pairs), Windows.of(self.n, step)
            values = window_statistics(pairs, windows, empty=-np.inf)
        return np.asarray(values)[self.segments.starts(self.n, hop) // step]

    def saddlepoint_law(self) -> TableEstimate:
        law = jax.device_get(_saddlepoint_law(self._padded(), self.n, self.size))
        table = TableEstimate(law.thresholds, law.deviates, law.errors * self.inflation)
        return with_unseen(table, self._terms[1] * (self.size / self.n), self.n, self.size)

    def resampled_law(self) -> TableEstimate:
        count = int(np.clip(_RESAMPLED_SNAPSHOTS // self.n, 2**12, _MOST_RESAMPLED_TRIALS))
        rows = self.generator().integers(self.size, size=(count, self.n))
        trials = np.take(np.stack(self.pairs, 1), rows, 0)
        law = law_of_windows(np.asarray(stream(_trial_means, None, trials)), exponential=True)
        sampling = self.saddlepoint_law()
        errors = np.hypot(law.errors, np.interp(law.deviates, sampling.deviates, sampling.errors))
        return replace(law, errors=errors.astype(law.errors.dtype))


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOutWindows(HeldOut):
    """The statistic on sliding windows, for one that depends on the order of its snapshots."""

    values: Float[np.ndarray, " windows"]

    def normal_law(self, *, long_run: bool) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.values.mean()), np.asarray(self.values.std())

    def window_statistics(self) -> Float[np.ndarray, " windows"]:
        return self.values

    def resampled_law(self) -> TableEstimate:
        raise ValueError('This test has no saddlepoint. Use calibration="auto".')


@jax.jit
def _trial_means(_: None, trials: jax.Array) -> jax.Array:
    def means(load: Load) -> jax.Array:
        pairs = Pairs(load()[..., 0], load()[..., 1])
        # A trial with no weight at all is not valid, and raises no alarm.
        return jnp.where(pairs.log_weight.max(-1) == -np.inf, -np.inf, weighted_mean(pairs)[0])

    return map_chunks(means, trials)
