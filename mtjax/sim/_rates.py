"""Rates and ROC curves from simulated trials, with binomial intervals."""

import numpy as np
import numpy.typing as npt

from mtjax._base.imports import special
from mtjax._base.options import check_probability
from mtjax._base.pytree import Pytree
from mtjax._method.laws import placements


def _shown(rates: np.ndarray) -> str:
    if ((rates > 0) & (rates < 1e-3)).any():
        return np.array2string(rates, formatter={"float_kind": "{:.3g}".format})
    return np.array2string(rates, precision=5)


class Rate(Pytree):
    """A measured rate and its interval, each `(...)`. For a count it is Clopper and Pearson's."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def __repr__(self) -> str:
        shown = (_shown(np.asarray(part)) for part in vars(self).values())
        return "Rate(value={}, low={}, high={})".format(*shown)


class Roc(Pytree):
    """A receiver operating characteristic.

    Attributes:
        size: false-alarm rates, `(K,)`.
        threshold: for each, the lowest threshold whose observed rate is no higher.
        power: the `Rate` of detections there. Its interval takes the threshold as exact.
        auc: the area under the whole curve.
    """

    size: np.ndarray
    threshold: np.ndarray
    power: Rate
    auc: float


def binomial_rate(count: npt.ArrayLike, trials: int, confidence: float = 0.95) -> Rate:
    """The rate of `count` events in `trials`."""
    check_probability("confidence", confidence)
    count, tail = np.asarray(count, float), (1 - confidence) / 2
    low = np.where(count > 0, special.betaincinv(count, trials - count + 1, tail), 0)
    high = np.where(count < trials, special.betaincinv(count + 1, trials - count, 1 - tail), 1)
    return Rate(count / trials, low[()], high[()])


def rate(events: npt.ArrayLike, *, confidence: float = 0.95) -> Rate:
    """How often `events`, booleans `(..., trials)`, are true.

    Example:
        >>> mt.sim.rate(np.arange(1000) < 10)
        Rate(value=0.01, low=0.00481, high=0.01831)
    """
    events = np.asarray(events)
    if events.dtype != bool or not events.ndim or not events.size:
        raise ValueError("rate needs booleans, one a trial, such as statistics > threshold.")
    return binomial_rate(events.sum(-1), events.shape[-1], confidence)


def roc(
    t0: npt.ArrayLike,
    t1: npt.ArrayLike,
    *,
    sizes: npt.ArrayLike | None = None,
    confidence: float = 0.95,
) -> Roc:
    """The ROC curve of statistics under H0, `(m₀,)`, and under H1, `(m₁,)`.

    Args:
        t0: statistics under H0.
        t1: statistics under H1.
        sizes: false-alarm rates to give the power at. By default log-spaced from 10/m₀ to 1.
        confidence: of the intervals.
    """
    t0, t1 = np.sort(np.ravel(t0)), np.sort(np.ravel(t1))
    if not len(t0) or not len(t1) or np.isnan(t0[-1]) or np.isnan(t1[-1]):
        raise ValueError("The statistics are empty or hold NaN. Keep only the valid trials.")
    least = max(min(10 / len(t0), 0.1), 1 / len(t0))
    sizes = np.geomspace(least, 1, 50) if sizes is None else np.asarray(sizes)
    if not ((sizes * len(t0) >= 1 - 1e-9) & (sizes <= 1)).all():
        raise ValueError(f"{len(t0)} trials under H0 resolve sizes from {1 / len(t0):.2g} to 1.")
    alarms = np.floor(sizes * len(t0) + 1e-9).astype(int)
    threshold = np.r_[-np.inf, t0.astype(float)][len(t0) - alarms]
    detections = len(t1) - np.searchsorted(t1, threshold, "right")
    auc = float(placements(t0, t1).mean())
    return Roc(sizes, threshold, binomial_rate(detections, len(t1), confidence), auc)
