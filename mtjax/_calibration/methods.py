"""Estimating the law of an MT statistic from the pairs of a recording."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtjax._base.batch import stream
from mtjax._calibration.blocks import FEWEST_WINDOWS, check_windows, hop_for, law_of_windows
from mtjax._calibration.dependence import Dependence
from mtjax._calibration.estimates import Estimate, NormalEstimate, TableEstimate
from mtjax._method.laws import DEVIATES
from mtjax._method.saddlepoint import saddlepoint_law
from mtjax._method.weighted import Pairs, long_run_law, normal_law, weighted_mean

# With fewer effective snapshots in a decision the saddlepoint errs by a quarter or more.
_FEWEST_FOR_SADDLEPOINT = 8
_RESAMPLED_SNAPSHOTS, _MOST_RESAMPLED_TRIALS = 2**24, 2**18

_normal_law = jax.jit(normal_law)
_long_run_law = jax.jit(long_run_law, static_argnames="n")


class Evidence(NamedTuple):
    """One hypothesis's calibration data."""

    name: str
    pairs: Pairs
    n: int
    dependence: Dependence
    # Folds share their training data, which raises the variance of a mean by up to a half.
    cross_fitted: bool

    @property
    def inflation(self) -> float:
        """The factor on standard errors."""
        return 1.5**0.5 if self.cross_fitted else 1.0

    @property
    def mean_error(self) -> float:
        """The standard error of η̂, in standard deviations of the statistic."""
        return self.inflation * (self.n / len(self.pairs.score)) ** 0.5

    @property
    def effective_share(self) -> float:
        """The effective sample size of the weights, over their number."""
        log_weight = np.asarray(self.pairs.log_weight)
        weight = np.exp(log_weight - log_weight.max())
        return float(weight.mean() ** 2 / (weight**2).mean())

    def normal_law(self) -> Any:
        """The normal law of the statistic, with the long-run variance if that is needed."""
        law = _long_run_law if self.dependence.found else _normal_law
        return jax.device_get(law(self.pairs, self.n))


def _normal(data: Evidence) -> Estimate:
    law = jax.device_get(_normal_law(data.pairs, data.n))
    return NormalEstimate(law.mean, law.std, np.asarray(data.mean_error, law.std.dtype))


def _saddlepoint(data: Evidence) -> TableEstimate:
    law = jax.device_get(saddlepoint_law(data.pairs, data.n))
    return TableEstimate(law.thresholds, law.deviates, law.errors * data.inflation)


def _blocks(data: Evidence) -> Estimate:
    size = len(data.pairs.score)
    check_windows(data.name, size, data.n)
    windows = sliding_window_view(np.stack(data.pairs, 1), data.n, 0)[:: hop_for(size, data.n)]
    return law_of_windows(np.asarray(stream(_window_means, None, windows.swapaxes(1, 2))))


@jax.jit
def _window_means(_: None, windows: jax.Array) -> jax.Array:
    # A window with no weight at all makes an invalid trial, which raises no alarm.
    weightless = windows[..., 0].max(-1) == -np.inf
    means = weighted_mean(Pairs(windows[..., 0], windows[..., 1]))[0]
    return jax.numpy.where(weightless, -np.inf, means)


def _resampled(data: Evidence) -> Estimate:
    """The law that the saddlepoint approximates, by drawing trials from the pairs."""
    trials = int(np.clip(_RESAMPLED_SNAPSHOTS // data.n, 2**12, _MOST_RESAMPLED_TRIALS))
    rows = np.random.default_rng(0).integers(len(data.pairs.score), size=(trials, data.n))
    windows = np.take(np.stack(data.pairs, 1), rows, 0)
    law = law_of_windows(np.asarray(stream(_window_means, None, windows)))
    sampling = _saddlepoint(data)
    errors = np.hypot(law.errors, np.interp(law.deviates, sampling.deviates, sampling.errors))
    return law._replace(errors=errors.astype(law.errors.dtype))


def _long_run_normal(data: Evidence) -> Estimate:
    law = data.normal_law()
    deviates = DEVIATES.astype(law.std.dtype)
    errors = data.mean_error * np.sqrt(1 + deviates**2 / 3)
    return TableEstimate(law.mean + law.std * deviates, deviates, errors)


METHODS = {"normal": _normal, "saddlepoint": _saddlepoint, "blocks": _blocks}


def estimate(method: str, data: Evidence) -> tuple[Estimate, str]:
    """The law by a method of `METHODS` or by "auto", and what was done and why."""
    if method != "auto":
        return METHODS[method](data), f"{method}, as asked"
    has_windows = len(data.pairs.score) >= FEWEST_WINDOWS * data.n
    if data.dependence.found and has_windows:
        return _blocks(data), f"blocks, because {data.dependence}"
    if data.dependence.found:
        reason = f"{data.dependence} and the recording is too short for blocks"
        return _long_run_normal(data), f"normal with the long-run variance, because {reason}"
    effective = data.n * data.effective_share
    if effective < _FEWEST_FOR_SADDLEPOINT:
        reason = f"a decision has only {effective:.1f} effective snapshots"
        return _resampled(data), f"resampling, because {data.dependence} and {reason}"
    return _saddlepoint(data), f"saddlepoint, because {data.dependence}"
