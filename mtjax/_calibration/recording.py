"""The law of any statistic on a recording: from sliding windows, or from resampled snapshots."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from mtjax._base.compiling import padded, padded_length
from mtjax._base.pytree import Pytree, replace, static
from mtjax._base.rows import at_windows
from mtjax._base.types import HostRecording, Index, Trials
from mtjax._calibration.estimates import (
    TableEstimate,
    check_windows,
    hop_for,
    law_of_resampled,
    law_of_windows,
    with_unseen,
)
from mtjax._calibration.held_out import HeldOut
from mtjax._calibration.methods import CalibratedLaw, is_small, with_far_tail
from mtjax._calibration.monte_carlo import SimulatedTrial
from mtjax._data.dependence import IN_ORDER, snapshot_dependence
from mtjax._data.segments import Segments
from mtjax._data.training import check_length
from mtjax._method.criteria import Criterion
from mtjax._method.window_test import Test

# Budgets of time: the trials to draw, or for a long decision their snapshots.
_MOST_TRIALS, _FEWEST_TRIALS, _MOST_SNAPSHOTS = 50_000, 1000, 2**27


class _Resampler(Pytree):
    """Draws from the first `size` rows of x: whole trials, or one snapshot of a fixed trial."""

    x: Trials
    size: Index
    is_whole: bool = static(default=True)

    @classmethod
    def of(cls, x: HostRecording) -> "_Resampler":
        """Padded, so that recordings of about one length share a compiled program."""
        length = padded_length(max(len(x), 2**12))
        return cls(jax.device_put(padded(x, length)), np.int32(len(x)))

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        rows = jax.random.randint(key, shape, 0, self.size)
        if not self.is_whole:
            fixed = jax.random.randint(jax.random.key(0), shape, 0, self.size)
            rows = fixed.at[len(rows) // 2].set(rows[0])
        return self.x[rows]


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeldOutRecording(HeldOut):
    """The snapshots themselves, for a test of which nothing is known.

    Attributes:
        is_rate_small: whether the errors are to allow for snapshots beyond those of the recording.
    """

    test: Test
    x: HostRecording
    is_rate_small: bool

    @functools.cached_property
    def _sliding(self) -> Float[np.ndarray, " windows"]:
        check_windows(self.name, self.segments, self.n)
        starts = self.segments.starts(self.n, hop_for(self.size, self.n))
        return at_windows(self.test, self.x, starts, self.n)

    @functools.cached_property
    def _resampled(self) -> Float[np.ndarray, " trials"]:
        return self._drawn(is_whole=True)

    def _drawn(self, *, is_whole: bool) -> Float[np.ndarray, " trials"]:
        trials = int(np.clip(_MOST_SNAPSHOTS // self.n, _FEWEST_TRIALS, _MOST_TRIALS))
        resampler = replace(_Resampler.of(self.x), is_whole=is_whole)
        return np.asarray(SimulatedTrial(resampler, self.test, self.n).run(self.key, trials))

    def normal_law(self, *, long_run: bool) -> tuple[np.ndarray, np.ndarray]:
        values = self._sliding if long_run else self._resampled
        moments = values.mean(dtype=float), values.std(dtype=float)
        return np.asarray(moments[0], values.dtype), np.asarray(moments[1], values.dtype)

    def window_statistics(self) -> Float[np.ndarray, " windows"]:
        return self._sliding

    def resampled_law(self) -> TableEstimate:
        law = law_of_resampled(self._resampled, self.n, self.size)
        if not self.is_rate_small:
            return law
        # What one snapshot can do to a statistic whose terms are unknown shows if it alone changes.
        alone = self._drawn(is_whole=False)
        jumps = np.unique(alone) - np.median(alone)
        return with_unseen(law, jumps, self.n, min(self.size, len(alone)))


def law_on_recording(
    test: Test,
    name: str,
    x: HostRecording,
    segments: Segments,
    n: int,
    key: PRNGKeyArray,
    criterion: Criterion,
) -> CalibratedLaw:
    """From sliding windows if the snapshots depend on each other, and otherwise by resampling."""
    check_length(name, x)
    check_windows(name, segments, n)
    dependence = IN_ORDER if test.traits().uses_order else snapshot_dependence(x, n)
    data = HeldOutRecording(
        name=name,
        recorded=len(x),
        n=n,
        segments=segments,
        dependence=dependence,
        key=key,
        test=test,
        x=x,
        is_rate_small=is_small(criterion),
    )
    if dependence.found:
        law = law_of_windows(data.window_statistics())
        return CalibratedLaw(law, f"blocks, because {dependence}", len(x))
    found = CalibratedLaw(
        data.resampled_law(), f"resampled snapshots, because {dependence}", len(x)
    )
    return with_far_tail(found, test, x, n) if is_small(criterion) else found
