"""What a calibration method is."""

import abc
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from mtjax._base.pytree import Pytree, internal
from mtjax._base.types import HostRecording
from mtjax._calibration.estimates import Estimate
from mtjax._calibration.held_out import HeldOut
from mtjax._method.statistic import Test


class CalibratedLaw(NamedTuple):
    """An estimated law, with what it rests on."""

    law: Estimate
    method: str  # what was done, and why
    amount: int
    unit: str = "snapshots"


class Calibration(Pytree, abc.ABC):
    """A way to estimate the law of a statistic. A subclass writes `estimate`."""

    @internal
    @abc.abstractmethod
    def estimate(self, test: Test, data: HeldOut, key: PRNGKeyArray) -> CalibratedLaw:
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
