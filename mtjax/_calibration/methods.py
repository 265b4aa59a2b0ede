"""The ways to estimate a statistic's law from held-out data, and the choice between them."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from mtjax._base.limits import FEWEST_WINDOWS
from mtjax._base.pytree import Pytree, internal, static
from mtjax._base.types import HostRecording
from mtjax._calibration.estimates import (
    Estimate,
    NormalEstimate,
    TableEstimate,
    check_windows,
    law_of_windows,
)
from mtjax._calibration.far_tail import far_law
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._method.criteria import Criterion
from mtjax._method.laws import DEVIATES
from mtjax._method.window_test import Test


class CalibratedLaw(NamedTuple):
    """An estimated law, with what it rests on."""

    law: Estimate
    method: str  # what was done, and why
    amount: int
    unit: str = "snapshots"
    warnings: Sequence[str] = ()


class Calibration(Pytree, abc.ABC):
    """A way to estimate the law of a statistic. A subclass writes `estimate`."""

    @internal
    @abc.abstractmethod
    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        """The law of the test's statistic under the hypothesis of `data`."""

    @internal
    def check(self, x0: HostRecording, n: int) -> None:
        """Refuse, before any search, to calibrate a test of snapshots like these."""

    @internal
    def serves_h1(self) -> bool:
        """Whether to use it under H1 too. H1 only predicts the power or shares in a Bayes
        threshold, so a method that may refuse a recording leaves it to `Automatic`."""
        return False

    @internal
    def warnings(self, data: HeldOut) -> list[str]:
        """What is wrong with using this method on this data."""
        return []

    @internal
    def notes(self) -> list[str]:
        """What the report should say of this method."""
        return []


# With fewer effective snapshots in a decision the saddlepoint errs by a quarter or more.
_FEWEST_FOR_SADDLEPOINT = 8


class _AssumesIndependence(Calibration):
    name = ""

    def serves_h1(self) -> bool:
        return True

    def warnings(self, data: HeldOut) -> list[str]:
        if not data.dependence.found:
            return []
        return [
            f"The {self.name} calibration assumes independence, but {data.dependence}. "
            'Expect many more false alarms than predicted; use calibration="auto".'
        ]


class NormalApproximation(_AssumesIndependence):
    """The paper's threshold, (41)."""

    name = "normal"

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        mean, std = data.normal_law(long_run=False)
        law = NormalEstimate(mean, std, np.asarray(data.mean_error, std.dtype))
        return CalibratedLaw(law, "normal, as asked", data.recorded)

    def notes(self) -> list[str]:
        return [
            "The intervals leave out the error of the normal approximation, which often "
            "multiplies a small false-alarm rate several times."
        ]


class Saddlepoint(_AssumesIndependence):
    """The saddlepoint approximation, or the law that it approximates where there is none."""

    name = "saddlepoint"

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        if law := data.saddlepoint_law():
            return CalibratedLaw(law, "saddlepoint, as asked", data.recorded)
        method = "resampling, because the saddlepoint approximation does not apply to this test"
        return CalibratedLaw(data.resampled_law(), method, data.recorded)


class Blocks(Calibration):
    """The statistic on sliding windows of the recording."""

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        return CalibratedLaw(_blocks(data), "blocks, as asked", data.recorded)


class Automatic(Calibration):
    """Blocks for dependent snapshots, and otherwise the saddlepoint or resampling.

    Attributes:
        exponential: whether the windows' tail is continued as an exponential one. A doubtful
            shape puts a rate far under one in the windows out of any signal's reach.
    """

    exponential: bool = static(default=False)

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        return CalibratedLaw(*self._choose(data), data.recorded)

    def _choose(self, data: HeldOut) -> tuple[Estimate, str]:
        if data.dependence.found and data.segments.window_count(data.n) >= FEWEST_WINDOWS:
            return _blocks(data, exponential=self.exponential), f"blocks, because {data.dependence}"
        if data.dependence.found:
            reason = f"{data.dependence} and the recording is too short for blocks"
            return _long_run_normal(data), f"normal with the long-run variance, because {reason}"
        effective = data.n * data.effective_share
        if effective < _FEWEST_FOR_SADDLEPOINT:
            reason = f"a decision effectively averages only {effective:.1f} of them"
            return data.resampled_law(), f"resampling, because {data.dependence} and {reason}"
        if law := data.saddlepoint_law():
            return law, f"saddlepoint, because {data.dependence}"
        return data.resampled_law(), f"resampling, because {data.dependence}"


def is_small(criterion: Criterion) -> bool:
    """Whether α is so small that a threshold in spiky noise rests on a recording's rarest few."""
    return bool(getattr(criterion, "alpha", 1) <= 5e-4)


def with_far_tail(
    found: CalibratedLaw, test: Test, x: HostRecording, n: int, held_out: HeldOutPairs | None = None
) -> CalibratedLaw:
    """The law of independent snapshots x with its far tail, if the test has one to find."""
    pairs, inflation = (held_out.pairs, held_out.inflation) if held_out else (None, 1.0)
    if (far := far_law(test, x, pairs, n, cast(TableEstimate, found.law), inflation)) is None:
        return found
    method = "convolution, because alpha is small and the snapshots show no serial dependence"
    spherical = "; the noise looks spherical, so each training length counts in all directions"
    return found._replace(law=far[0], method=method + spherical * far[1])


def _blocks(data: HeldOut, *, exponential: bool = False) -> Estimate:
    check_windows(data.name, data.segments, data.n)
    return law_of_windows(data.window_statistics(), exponential=exponential)


def _long_run_normal(data: HeldOut) -> Estimate:
    mean, std = data.normal_law(long_run=True)
    deviates = DEVIATES.astype(std.dtype)
    errors = data.mean_error * np.sqrt(1 + deviates**2 / 3)
    return TableEstimate(mean + std * deviates, deviates, errors)


_BY_NAME: dict[str, Calibration] = {
    "auto": Automatic(),
    "normal": NormalApproximation(),
    "saddlepoint": Saddlepoint(),
    "blocks": Blocks(),
}


def as_calibration(choice: str | Calibration) -> Calibration:
    """The method that a user has named or built."""
    if isinstance(choice, Calibration):
        return choice
    if not isinstance(choice, str) or choice not in _BY_NAME:
        names = ", ".join(map(repr, _BY_NAME))
        raise ValueError(f"calibration must be {names} or a MonteCarlo, not {choice!r}.")
    return _BY_NAME[choice]
