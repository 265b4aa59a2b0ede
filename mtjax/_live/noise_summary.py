"""What a rule keeps of its training noise: its levels, measured so that a signal does not count."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from mtjax._base.arrays import energies
from mtjax._base.rows import thin, widened
from mtjax._base.types import AnyArray, HostRecording
from mtjax._data.converters import dithered
from mtjax._method.window_test import Test
from mtjax._models.clutter.cells import signal_spans
from mtjax._models.clutter.scanning import cell_count
from mtjax._models.clutter.whitening import refine, rough_whitening

DB = 10 / math.log(10)
# A budget of time: the meter needs only a rough whitening.
_WHITENING_ROWS, _WHITENING_STEPS = 512, 4
# A source is a sensor's own if the squared cosine between their directions is above this.
_ONE_SENSOR = 0.9


class Meter(NamedTuple):
    """Measures stretches of a recording.

    Attributes:
        center: subtracted from each snapshot, `(p,)`.
        matrix: whitens what is left, and removes the known signals, `(r, p)`.
        sources: how many strong directions are taken for signals, and removed too.
    """

    center: Inexact[np.ndarray, " p"]
    matrix: Inexact[np.ndarray, "r p"]
    sources: int

    def __call__(self, x: Inexact[np.ndarray, "S m p"]) -> Float[np.ndarray, "S 1+p"]:
        """In dB, each stretch's median level, and then each channel's own share of it."""
        x = dithered(x.reshape(-1, x.shape[-1])).reshape(x.shape)  # zero has no level in dB
        y = _held((x - self.center) @ self.matrix.T)
        y = y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)
        rank = np.full((len(y), 1), len(self.matrix), np.float32)
        sensors = _unit_rows(self.matrix.T)[None].astype(y.dtype)
        for _ in range(self.sources):
            source = _strongest_source(y, sensors, rank)
            y, sensors = (v - (v @ source.conj().swapaxes(1, 2)) * source for v in (y, sensors))
            sensors, rank = _unit_rows(sensors), rank - energies(source)
        power = energies(y) / rank + np.float32(1e-30)
        own = sensors.conj() @ y.swapaxes(1, 2)
        shares = np.log((own.real**2 + own.imag**2) / power[:, None] + np.float32(1e-6)).mean(2)
        return DB * np.column_stack([np.log(np.sort(power)[:, power.shape[1] // 2]), shares])

    def raw_levels(self, x: Inexact[np.ndarray, "m p"]) -> Float[np.ndarray, " p"]:
        """Each channel's level in dB, over that of the median channel."""
        levels = 2 * DB * np.log(np.sort(abs(dithered(x) - self.center), 0)[len(x) // 2] + 1e-30)
        return levels - np.median(levels)


def _held(y: np.ndarray) -> np.ndarray:
    """y, clipped so that it can be squared in single precision."""
    return np.clip(y.view(y.real.dtype), -1e15, 1e15).view(y.dtype)


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(energies(rows))[..., None]
    return rows / np.maximum(sizes, 1e-30)


def _strongest_source(y: np.ndarray, sensors: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Each stretch's strongest direction, `(S, 1, r)`, or zero if it is noise or one sensor."""
    signs, (rows, size) = _unit_rows(y), y.shape[1:]
    values, vectors = np.linalg.eigh(signs.swapaxes(1, 2) @ signs.conj())
    source = vectors[:, None, :, -1]
    in_noise = 1.1 * (1 + (size / rows) ** 0.5 + (size / _WHITENING_ROWS) ** 0.5) ** 2
    is_strong = values[:, -1] * rank[:, 0] > np.minimum(in_noise, 0.75 * rank[:, 0]) * rows
    is_sensor = (abs((sensors * source.conj()).sum(2)) ** 2).max(1) > _ONE_SENSOR
    # A loud source leaks unless the snapshots that show it best count most.
    along = y @ source.conj().swapaxes(1, 2)
    weight = 1 / (
        energies(y - along * source)[..., None] + np.float32(1e-8) * abs(along) ** 2 + 1e-20
    )
    source = _unit_rows((weight * along.conj()).swapaxes(1, 2) @ y)
    return source * (is_strong & ~is_sensor)[:, None, None]


def learn_meter(
    x: HostRecording, signals: Inexact[np.ndarray, "p q"] | None, sources: int
) -> Meter | None:
    """The meter for this noise, or None if there is none to measure."""
    precision, x = float(np.finfo(x.dtype).eps), widened(thin(x, _WHITENING_ROWS))
    if len(x) < 2 * x.shape[1] + 2 or not (rough := rough_whitening(x, precision)).live.any():
        return None
    whitening = refine(x, rough, centre=False, steps=_WHITENING_STEPS)
    center, matrix = np.asarray(whitening.center), np.asarray(whitening.matrix[whitening.live])
    if signals is not None:
        spans = signal_spans(signals.T[None], np.iscomplexobj(x))[0]
        left, values, _ = np.linalg.svd(matrix @ _unit_rows(widened(spans)).T)
        rank = int((values > 1e-6 * values[0]).sum())
        matrix = left[:, rank:].conj().T @ matrix if rank < len(matrix) else matrix
    # An estimated zero would stand out once the noise has fallen.
    has_offset = energies(matrix @ center) > 0.1 * len(matrix)
    return Meter(center * has_offset, matrix, min(sources, len(matrix) // 2))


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
    recordings: Sequence[HostRecording], test: Test, signals: AnyArray | None = None
) -> dict[str, object] | None:
    """The summary of x0, and of x1 if there is one, as a rule with this test keeps it.

    Known signals are no part of the noise: these, or else the test's. Without any, neither is the
    strongest source from any direction, or the two strongest for a scan.
    """
    signals = test.signals() if signals is None else np.asarray(signals)
    sources = 2 if cell_count(test) else int(signals is None)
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
