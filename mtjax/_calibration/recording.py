"""The law of any statistic, from its values on a recording."""

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from mtjax._base.compiling import padded, padded_length
from mtjax._base.pytree import Pytree
from mtjax._base.rows import at_windows, column_medians, excerpt, thin
from mtjax._base.types import HostRecording, Index, Trials
from mtjax._calibration.base import CalibratedLaw
from mtjax._calibration.blocks import check_windows, hop_for, law_of_resampled, law_of_windows
from mtjax._calibration.dependence import IN_ORDER, Dependence, serial_dependence
from mtjax._calibration.monte_carlo import SimulatedTrial
from mtjax._data.segments import Joins
from mtjax._data.training import check_length
from mtjax._method.statistic import Test

# Budgets of time: the trials to draw, or for a long decision their snapshots.
_MOST_TRIALS, _FEWEST_TRIALS, _MOST_SNAPSHOTS = 50_000, 1000, 2**27
# So many rows show a variance that is off by 5% at a lag of 60.
_DEPENDENCE_ROWS = 2**20


class _Resampler(Pytree):
    """Draws from the first `size` rows of x."""

    x: Trials
    size: Index

    @classmethod
    def of(cls, x: HostRecording) -> "_Resampler":
        """Padded, so that recordings of about one length share a compiled program."""
        length = padded_length(max(len(x), 2**12))
        return cls(jax.device_put(padded(x, length)), np.int32(len(x)))

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.x[jax.random.randint(key, shape, 0, self.size)]


def _dependence(x: HostRecording, n: int) -> Dependence:
    x = excerpt(x, max(min(_DEPENDENCE_ROWS, 8 * _DEPENDENCE_ROWS // x.shape[1]), 16 * n))
    centred = x - column_medians(thin(x, 2**16))
    return serial_dependence([np.abs(centred).max(1), *centred.real.T, *np.abs(centred).T], n)


def law_on_recording(
    test: Test, name: str, x: HostRecording, joins: Joins, n: int, key: PRNGKeyArray
) -> CalibratedLaw:
    """From sliding windows if the snapshots depend on each other, and otherwise by resampling."""
    check_length(name, x)
    check_windows(name, joins, n)
    if (dependence := IN_ORDER if test.uses_order() else _dependence(x, n)).found:
        law = law_of_windows(at_windows(test, x, joins.starts(n, hop_for(len(x), n)), n))
        return CalibratedLaw(law, f"blocks, because {dependence}", len(x))
    trials = int(np.clip(_MOST_SNAPSHOTS // n, _FEWEST_TRIALS, _MOST_TRIALS))
    values = SimulatedTrial(_Resampler.of(x), test, n).run(key, trials)
    law = law_of_resampled(np.asarray(values), n, len(x))
    return CalibratedLaw(law, f"resampled snapshots, because {dependence}", len(x))
