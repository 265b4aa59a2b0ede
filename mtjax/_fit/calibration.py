"""Estimating the law of an MT statistic from the pairs of a recording."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mtjax._core.batch import stream
from mtjax._core.laws import DEVIATES
from mtjax._core.saddlepoint import saddlepoint_law
from mtjax._core.weighted import Pairs, normal_law, weighted_mean
from mtjax._fit.blocks import FEWEST_WINDOWS, check_windows, hop_for, law_of_windows
from mtjax._fit.diagnostics import Dependence
from mtjax._fit.estimates import Estimate, NormalEstimate, TableEstimate

# Below this n the saddlepoint is rough, and a recording holds plenty of windows.
_SHORTEST_FOR_SADDLEPOINT = 8

_normal_law = jax.jit(normal_law, static_argnames="window")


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


def _normal(data: Evidence) -> Estimate:
    law = jax.device_get(_normal_law(data.pairs, data.n))
    return NormalEstimate(law.mean, law.std, np.asarray(data.mean_error, law.std.dtype))


def _saddlepoint(data: Evidence) -> Estimate:
    law = jax.device_get(saddlepoint_law(data.pairs, data.n))
    return TableEstimate(law.thresholds, law.deviates, law.errors * data.inflation)


def _blocks(data: Evidence) -> Estimate:
    size = len(data.pairs.score)
    check_windows(data.name, size, data.n)
    windows = sliding_window_view(np.stack(data.pairs, 1), data.n, 0)[:: hop_for(size, data.n)]
    return law_of_windows(np.asarray(stream(_window_means, None, windows.swapaxes(1, 2))))


@jax.jit
def _window_means(_: None, windows: jax.Array) -> jax.Array:
    return weighted_mean(Pairs(windows[..., 0], windows[..., 1]))[0]


def _long_run_normal(data: Evidence) -> Estimate:
    window = max(1, min(data.n, len(data.pairs.score) // 4))
    law = jax.device_get(_normal_law(data.pairs, data.n, window=window))
    deviates = DEVIATES.astype(law.std.dtype)
    errors = np.sqrt(data.mean_error**2 + deviates**2 * window / (3 * len(data.pairs.score)))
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
    if data.n < _SHORTEST_FOR_SADDLEPOINT and has_windows:
        return _blocks(data), f"blocks, because n = {data.n} is too short for the saddlepoint"
    return _saddlepoint(data), f"saddlepoint, because {data.dependence}"
