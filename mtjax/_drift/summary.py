"""What a rule keeps of its training noise."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from mtjax._base.rows import thin
from mtjax._base.types import HostRecording
from mtjax._drift.meter import Meter, learn_meter

# More stretches give a surer spread, and each a noisier reading.
_STRETCHES, _FEWEST_STRETCHES = 32, 8
# A stretch spans up to so many snapshots, of which up to so many are measured.
_LONGEST, _MOST_ROWS, _FEWEST_ROWS = 1024, 256, 32


class NoiseSummary(NamedTuple):
    """The meter's readings on stretches of the training data. Their names are in the file format.

    Attributes:
        rows: the snapshots that are measured in a stretch.
        step: from one of them to the next.
        low: the least that the mean readings are under either hypothesis, `(1 + p,)`.
        high: the most.
        spread: their standard deviation between stretches.
        memory: the factor that dependence between stretches puts on the variance of a mean.
        stretches: how many there were.
        raw: `Meter.raw_levels` under H0.
    """

    meter: Meter
    rows: int
    step: int
    low: np.ndarray
    high: np.ndarray
    spread: np.ndarray
    memory: np.ndarray
    stretches: int
    raw: np.ndarray

    def to_json(self) -> dict[str, object]:
        """Arrays become text whose length does not depend on their values."""
        fields = self.meter._asdict() | self._asdict()
        return {name: _encoded(value) for name, value in fields.items() if name != "meter"}

    @classmethod
    def from_json(cls, encoded: Mapping[str, Any]) -> "NoiseSummary":
        """The inverse of `to_json`."""
        fields = {name: _decoded(value) for name, value in encoded.items()}
        return cls(Meter(*(fields.pop(name) for name in Meter._fields)), **fields)


def _encoded(value: np.ndarray | int) -> object:
    if isinstance(value, int):
        return value
    return [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]


def _decoded(value: Any) -> Any:
    if isinstance(value, int):
        return value
    return np.frombuffer(base64.b64decode(value[2]), value[0]).reshape(value[1])


def _stretches(x: HostRecording, rows: int, step: int) -> Inexact[np.ndarray, "S m p"]:
    count = min(_STRETCHES, len(x) // (rows * step))
    starts = np.linspace(0, len(x) - rows * step, count).astype(int)
    return x[starts[:, None] + step * np.arange(rows)]


def noise_record(
    recordings: Sequence[HostRecording], signals: Inexact[np.ndarray, "p q"] | None, sources: int
) -> dict[str, object] | None:
    """The summary as a rule keeps it.

    Args:
        recordings: x0, and x1 if there is one.
        signals: the known ones, as columns.
        sources: how many more may be present at once.
    """
    with np.errstate(all="ignore"):
        summary = _summarise(recordings, signals, sources)
    return summary and summary.to_json()


def _summarise(
    recordings: Sequence[HostRecording], signals: Inexact[np.ndarray, "p q"] | None, sources: int
) -> NoiseSummary | None:
    """The summary, or None for too little data. Where H1 is unknown, it counts as normal too."""
    meter = learn_meter(recordings[0], signals, sources)
    if meter is None:
        return None
    if signals is not None and len(meter.matrix) < len(signals):
        recordings = recordings[:1]
    shortest = min(map(len, recordings))
    span = int(np.clip(shortest // _STRETCHES, _FEWEST_ROWS, _LONGEST))
    if shortest < _FEWEST_STRETCHES * span:
        return None
    step = -(-span // _MOST_ROWS)
    readings = [meter(_stretches(x, span // step, step)) for x in recordings]
    means = np.array([found.mean(0) for found in readings])
    spread = np.max([found.std(0, ddof=1) for found in readings], 0)
    centred = readings[0] - means[0]
    likeness = (centred[1:] * centred[:-1]).sum(0) / ((centred**2).sum(0) + 1e-12)
    likeness = np.clip(likeness, 0, 0.8)
    return NoiseSummary(
        meter=meter,
        rows=span // step,
        step=step,
        low=means.min(0),
        high=means.max(0),
        spread=spread,
        memory=(1 + likeness) / (1 - likeness),
        stretches=min(map(len, readings)),
        raw=meter.raw_levels(thin(recordings[0], 512)),
    )
