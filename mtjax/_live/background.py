"""Thresholds along a recording whose level wanders, and in which faint events are left."""

import collections
import dataclasses
import math
import statistics
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from mtjax._base.imports import special
from mtjax._base.pytree import replace, static
from mtjax._calibration.estimates import Estimate, TableEstimate, check_windows, law_of_windows
from mtjax._calibration.held_out import HeldOut, HeldOutWindows
from mtjax._calibration.methods import Automatic, CalibratedLaw, Calibration
from mtjax._live.decision import Stretch
from mtjax._live.events import RELEASE, held
from mtjax._method.window_test import Test

# The background is the median over so many windows, end to end.
_WINDOWS = 12
# In the noise that is learned from, an event begins and ends at so many standard deviations.
_BEGINS, _ENDS = 5.0, 1.645
# The standard error of a normal deviate that is allowed for at the most.
_MOST_ERROR = 0.3


class Background:
    """The median of the latest statistics outside events, as a trigger's long-term average is.

    Args:
        quiet: statistics to start from, in time order and a quarter of a window apart.
        place: how far through those it starts, from 0 to 1.
        spacing: that between the statistics to come, in windows.
        is_on: whether an event is going on.

    Attributes:
        usual: the median of `quiet`, to which a decision's background is moved.
    """

    def __init__(
        self,
        quiet: Sequence[float] | np.ndarray,
        place: float,
        spacing: float,
        *,
        is_on: bool = False,
    ) -> None:
        end, count = max(round(place * len(quiet)), 4 * _WINDOWS), max(3, round(_WINDOWS / spacing))
        earlier = np.asarray(quiet[:end][-4 * _WINDOWS :])
        self.latest = collections.deque(
            earlier[np.arange(count) * len(earlier) // count].tolist(), count
        )
        self.is_on, self.usual = is_on, float(np.median(quiet))

    def decided(self, stretch: Stretch, null: Estimate, threshold: float) -> Stretch:
        """The next windows, decided anew under the law that `OverBackground` gave."""
        law, decision = cast(TableEstimate, null), stretch.decision
        thresholds, deviates = np.asarray(law.thresholds), np.asarray(law.deviates)
        ends = min(float(np.interp(-special.ndtri(RELEASE), deviates, thresholds)), threshold)
        values, usual = np.asarray(decision.statistic), self.usual
        moved = usual + self.removed(values, threshold - usual, ends - usual)[0]
        pvalue = special.ndtr(-np.interp(moved, thresholds, deviates))
        moved, pvalue = (part.astype(values.dtype) for part in (moved, pvalue))
        decision = replace(decision, statistic=moved, pvalue=pvalue, reject=moved > threshold)
        return stretch._replace(decision=decision)

    def removed(
        self, values: np.ndarray, begins: float, ends: float
    ) -> tuple[Float[np.ndarray, " m"], Bool[np.ndarray, " m"]]:
        """The next statistics over their background, and which are in an event."""
        found, is_on = np.full(len(values), np.nan), np.zeros(len(values), bool)
        for k, value in enumerate(values.tolist()):
            found[k] = excess = value - statistics.median(self.latest)
            is_on[k] = self.is_on = excess > (ends if self.is_on else begins)
            if not self.is_on and not math.isnan(value):
                self.latest.append(value)
        return found, is_on


def _limits(values: np.ndarray) -> list[float]:
    """Where an event begins and ends, by the spread below the median, which no event reaches."""
    low, middle = np.quantile(values, [0.16, 0.5])
    return [middle + (middle - low) * deviations for deviations in (_BEGINS, _ENDS)]


def _taken_as_it_is(law: TableEstimate) -> TableEstimate:
    """An exponential tail is already well above that of a mean. The full allowance for its error
    would put any signal out of reach of a short memory."""
    return replace(law, errors=np.minimum(law.errors, _MOST_ERROR))


class Extrapolated(Automatic):
    """For a rate that may be far under one in a memory's windows."""

    exponential: bool = static(default=True)

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        if isinstance(data, HeldOutWindows):  # of real samples, in which faint events may be left
            begins, ends = _limits(data.values)
            is_on = held(data.values > begins, data.values > ends, was_on=False)
            data = dataclasses.replace(data, values=data.values[~is_on])
        found = super().estimate(test, data)
        is_blocks = data.dependence.found and isinstance(found.law, TableEstimate)
        return (
            found._replace(law=_taken_as_it_is(cast(TableEstimate, found.law)))
            if is_blocks
            else found
        )


class OverBackground(Calibration):
    """The law of held-out windows over their `Background`.

    Attributes:
        quiet: is given those windows' own statistics, about a quarter of a window apart.
    """

    quiet: list[float] = static()

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        check_windows(data.name, data.segments, data.n)
        values = data.window_statistics()
        values = values[:: max(1, len(values) * data.n // (4 * data.size))]
        excess = Background(values, 0, 1 / 4).removed(values, np.inf, np.inf)[0]
        cleaned, is_on = Background(values, 0, 1 / 4).removed(values, *_limits(excess))
        excess, is_on = (cleaned, is_on) if is_on.mean() < 0.75 else (excess, is_on & False)
        self.quiet[:] = values[~is_on].tolist()
        moved = excess[~is_on] + np.median(self.quiet)  # so that the rule holds on its own too
        law = law_of_windows(moved.astype(values.dtype), exponential=True)
        return CalibratedLaw(
            _taken_as_it_is(law), "blocks, over the median of those before", data.recorded
        )
