"""From the alarms of a `Rolling` on real samples to events with onsets and directions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.rows import thin
from mtjax._base.types import HostRecording
from mtjax._base.warn import warn
from mtjax._data.gaps import finite_rows
from mtjax._data.recording import Names
from mtjax._live.decision import Stretch
from mtjax._live.events import Event, LocatedEvent, ScannedEvent
from mtjax._live.past import Past
from mtjax._live.sources import PlaneWaves, Source, fit_of, onset, sources_in
from mtjax._method.window_test import Test
from mtjax._models.clutter.beams import Beams, on_reversal, reversed_sensor
from mtjax._models.clutter.frames import WidebandTest

# A wave fits poorly if it explains under this share of its event, or of one with other waves in it.
_POOR_FIT, _POOR_AMONG_OTHERS = 0.25, 0.2
# Or if one at any of these multiples of its speed explains so many times as much.
_OTHER_SPEEDS, _BETTER = [0.25, 0.35, 0.5, 0.7, 1.4, 2, 2.8, 4], 1.3
# After so many windows of an event, one that is 10 dB over all of the last twice as many begins
# another. Syllables and the swells of an eruption do not.
_SETTLED, _LOUDER = 4, np.log(10)
# Events that are named for a poor fit, before the rest are passed over.
_MOST_NAMED = 5


class _Aim(NamedTuple):
    """The waves that are tried: their delays and whitened vectors, and any bearings and
    slownesses."""

    beams: Beams
    delays: np.ndarray
    cells: np.ndarray
    grid: np.ndarray | None


class Arrivals:
    """Gives each run of alarms its onset, and parts it at new arrivals and by its sources.

    Args:
        past: holds the samples of an event when it ends.
        band: in cycles a sample, or None for snapshots.
        waves: where to look, if the detector has no directions of its own.
        when: a row's time, in the words of a message.
    """

    def __init__(
        self,
        past: Past,
        band: tuple[float, float] | None,
        waves: PlaneWaves | None,
        when: Callable[[int], str],
    ) -> None:
        self.past, self.band, self.waves, self.when = past, band, waves, when
        self.poor_fits, self.loudest = 0, -np.inf
        self.noise: HostRecording | None = None
        self.aim: _Aim | None = None
        self.all_waves, self.channels, self.alpha = waves, list[int](), 1.0
        self.is_blind = False  # whether the sensors that are left cannot give a bearing

    def use(self, channels: list[int], alpha: float, geometry: np.ndarray | None) -> None:
        """Take the channels at these places, and this false-alarm rate for a second source.

        `geometry` has a row of coordinates or delays for each of all the channels.
        """
        self.channels, self.alpha = channels, alpha
        if waves := self.all_waves:
            self.waves = dataclasses.replace(waves, positions=waves.positions[channels])
        self.is_blind = geometry is not None and _extent(geometry[channels]) < _extent(geometry)

    def _between(self, first: int, end: int) -> HostRecording:
        return self.past.between(first, end)[:, self.channels]

    def of(
        self, event: Event, noise: HostRecording, test: Test, names: Names | None
    ) -> list[Event]:
        """The events in a run of alarms whose times are rows, by a test that learned this noise."""
        windows, n, end = self.past.windows, self.past.n, int(event.end)
        firsts = [max(int(event.start), self.past.first)]
        firsts += [] if isinstance(test, WidebandTest) else _rises(windows, firsts[0], end, n)
        onsets = [self._onset(first, end, noise) for first in firsts]
        onsets[0] = onsets[0] if onsets[0] > firsts[0] else int(event.start)
        found, aim = [], None if self.is_blind else self._aim(noise, test)
        for first, start, stop in zip(firsts, onsets, [*onsets[1:], end], strict=True):
            own = _from(dataclasses.replace(event, end=stop), start)
            own = _with_its_peak(own, windows, n) if len(firsts) > 1 else own
            found += self._by_source(own, first, aim, names) if aim else [own]
        return list(map(self._without_bearing, found)) if self.is_blind else found

    def _without_bearing(self, event: Event) -> Event:
        fields: dict[str, Any] = vars(event) | {"cell": None, "coordinate": np.nan}
        return ScannedEvent(**fields, speed=np.nan) if self.waves else LocatedEvent(**fields)

    def _onset(self, first: int, end: int, noise: HostRecording) -> int:
        """Where the energy steps up in the window that starts at `first`, if that can be told."""
        n = self.past.n
        x = self._between(first - n, min(first + 2 * n, end + n // 2))
        is_whole = first - n >= self.past.first and finite_rows(x).all()
        return first - n + onset(x, noise, self.band, n) if is_whole else first

    def _by_source(self, event: Event, first: int, aim: _Aim, names: Names | None) -> list[Event]:
        """An event for each wave in this one, whose first window starts at `first`."""
        past, end, n, hop = self.past, int(event.end), self.past.n, aim.beams.frames.hop
        x = self._between(first, max(end, first + 4 * hop))
        x = np.pad(x := x[finite_rows(x)], ((0, max(2 * hop - len(x), 0)), (0, 0)), "edge")
        bearings = None if aim.grid is None else aim.grid[:, 0]
        whole, sources = sources_in(
            aim.beams.bins(x), aim.cells, max(3, n // hop - 1), bearings, self.alpha
        )
        # Parts that were chosen for fitting a wave always do, even in wind.
        if not sources or _misfit(whole, aim.cells, aim, _POOR_AMONG_OTHERS):
            sources = [whole]
        found = []
        for source in sources:
            own = event
            if len(sources) > 1:
                start, stop = (first + hop * k for k in (source.frames[0], source.frames[-1] + 2))
                own = _from(event, start) if start > event.start + n else event
                own = dataclasses.replace(
                    own, end=max(min(stop, end), own.start + 1), cell=source.wave
                )
                own = _with_its_peak(own, past.windows, n)
            found.append(self._judged(own, source, aim, x, names))
        return sorted(found, key=lambda own: own.start)

    def _aim(self, noise: HostRecording, test: Test) -> _Aim | None:
        """Where to look, if there is a geometry. It lasts as long as the noise does."""
        if self.band and noise is not self.noise:
            grid = self.waves.grid(self.band[1]) if self.waves else None
            if self.waves and grid is not None:
                delays = self.waves.delays(grid)
            elif isinstance(test, WidebandTest) and test.is_scan:
                delays = np.asarray(test.delays)
            else:
                return None
            beams = Beams.of(noise, self.band, np.ptp(delays, 1).max(), self.past.n)
            cells = beams.cells(delays).astype(np.complex64)
            self.noise, self.aim = noise, _Aim(beams, delays, cells, grid)
        return self.aim

    def _judged(
        self, event: Event, source: Source, aim: _Aim, x: HostRecording, names: Names | None
    ) -> Event:
        """The event with any bearing and speed. Warns if it does not fit them."""
        cells = aim.cells
        if self.waves and self.band and aim.grid is not None:
            near = self.waves.around(aim.grid[source.core.fits(cells).argmax()], self.band[1])
            cells = aim.beams.cells(self.waves.delays(near))
            bearing, slowness = near[source.core.fits(cells).argmax()].tolist()
            cell = int(abs((self.waves.bearings - bearing + 180) % 360 - 180).argmin())
            fields = vars(event) | {"cell": cell, "coordinate": round(bearing, 1) % 360}
            event = ScannedEvent(**fields, speed=1 / slowness)
            if event.peak > self.loudest:
                found = reversed_sensor(x, aim.beams.frames, aim.delays)
                self.loudest = np.inf if found else event.peak
                if found:
                    warn(on_reversal(found[0], names, None))
        if misfit := _misfit(source, cells, aim, _POOR_FIT):
            self.poor_fits += 1
            if self.poor_fits <= _MOST_NAMED:
                warn(
                    f"The event at {self.when(int(event.start))} fits its direction poorly: "
                    + misfit
                    + " Later ones are not named." * (self.poor_fits == _MOST_NAMED)
                )
        return event


def _extent(geometry: np.ndarray) -> int:
    """0 for sensors at one place, 1 on a line, and otherwise 2."""
    sizes = np.linalg.svd(geometry - geometry.mean(0)[None], compute_uv=False)[:2]
    return int((sizes > sizes[0] / 1000).sum())


def _rises(windows: Stretch, first: int, end: int, n: int) -> list[int]:
    """The windows of a run at which a far louder arrival begins, by a statistic in log energy."""
    is_own = (windows.starts >= first) & (windows.starts + n <= end) & windows.decision.valid
    starts, levels = windows.starts[is_own], np.asarray(windows.decision.statistic)[is_own]
    found = [first]
    for start, level in zip(starts.tolist(), levels, strict=True):
        if start >= found[-1] + _SETTLED * n:
            before = levels[slice(*starts.searchsorted([start - 2 * _SETTLED * n, start - n + 1]))]
            found += [start] * bool(level > before.max(initial=-np.inf) + _LOUDER > -np.inf)
    return found[1:]


def _misfit(source: Source, cells: np.ndarray, aim: _Aim, least: float) -> str | None:
    """How the best of these cells fails to explain a source, if it does."""
    fit, delays = fit_of(source.core, cells), thin(aim.delays, 240)
    fits = [fit_of(source.core, aim.beams.cells(delays / k)) for k in _OTHER_SPEEDS]
    found = f"a plane wave explains {max(fit, 0):.0%} of it."
    if max(fits) > _BETTER * max(fit, _POOR_FIT):
        factor, best = _OTHER_SPEEDS[np.argmax(fits)], min(max(fits), 1)
        other = f"One of {factor:g} times the speed explains {best:.0%}."
        return f"{found} {other} Try a range of speeds that holds it."
    cause = "It may be noise at single sensors, or the speed or the positions may be wrong."
    return f"{found} {cause}" if fit < least else None


def _with_its_peak(event: Event, windows: Stretch, n: int) -> Event:
    """The peak among the windows whose middle lies in the event."""
    middles, decision = windows.starts + n // 2, windows.decision
    own = np.flatnonzero((middles >= event.start) & (middles < event.end) & decision.valid)
    if not len(own):
        return event
    top = own[np.argmax(decision.statistic[own])]
    peak, pvalue = float(decision.statistic[top]), float(decision.pvalue[own].min())
    event = dataclasses.replace(
        event, peak=peak, peak_start=int(windows.starts[top]), pvalue=pvalue
    )
    return _from(event, event.start)


def _from(event: Event, start: float) -> Event:
    return dataclasses.replace(event, start=start, peak_start=max(event.peak_start, start))
