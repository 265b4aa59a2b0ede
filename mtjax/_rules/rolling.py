"""A detector that needs no training recording, and follows the noise."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from mtjax._base.arrays import to_host, working_dtype
from mtjax._base.backend import blas_threads_for
from mtjax._base.batches import Unaligned
from mtjax._base.options import check_count
from mtjax._base.pytree import internal
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, ArrayT, HostRecording, RecordingLike, Trials
from mtjax._base.warn import warn
from mtjax._data.recording import (
    Names,
    by_name,
    names_of,
    rate_of,
    unwrapped,
    warn_of_bad_channels,
    warn_of_rates,
)
from mtjax._data.segments import Segments
from mtjax._data.training import as_recordings, rounding_warning
from mtjax._live.arrivals import Arrivals
from mtjax._live.background import Background
from mtjax._live.decision import (
    Decision,
    Stretch,
    undecided,
    without_windows,
)
from mtjax._live.drift import DriftWarning
from mtjax._live.events import Event
from mtjax._live.outages import Outages
from mtjax._live.past import Past
from mtjax._live.run import RecordingOrBlocks, RuleSource, Run, live_blocks
from mtjax._live.slider import Slider
from mtjax._live.sources import PlaneWaves
from mtjax._live.wiring import WiringWatch
from mtjax._method.criteria import Criterion, check_goal
from mtjax._models.clutter.beams import REVERSED
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.clutter.novelty import Novelty
from mtjax._models.clutter.wideband import Wideband
from mtjax._models.model import check_h1
from mtjax._rules.bad_channels import GoodChannels
from mtjax._rules.refit import WARM_UP_WINDOWS, Fitted, Refit
from mtjax._rules.rule import Rule, decide_windows

# The noise is looked at so many times in a memory, and a rule on a full memory is fitted every
# second time. Twice as often gained nothing on sea clutter.
_LOOKS = 8
# A statistic has left its law if this share of the latest quarter of a memory has p-values under
# the second.
_MOST_WINDOWS, _SMALL_P, _FEWEST_TO_JUDGE = 0.8, 0.1, 8
# Events are taken for new noise once they fill this share of half a memory, or `_MOST_WINDOWS` of
# a whole one.
_UNBROKEN = 0.95
_STAYS_HIGH = "the statistic stays high, as it also would for a signal that never stops"
# A smaller change of the noise is abrupt only if it has raised the statistic too.
_LARGE_DB = 9.0
# Array elements in one batch of windows.
_BATCH = 2**18


class _Start(NamedTuple):
    """What every run of a `Rolling` begins with: its `noise=`, if it was given any.

    Attributes:
        cuts: the rows of the noise at which its time is cut, counted back from its end.
    """

    refit: Refit
    rows: HostRecording | None = None
    cuts: Sequence[int] = ()
    fitted: Fitted | None = None


class WholeFile(NamedTuple):
    """A recording of which any rows can be read, `rows(first, end)`, and its cuts in time."""

    rows: Callable[[int, int], np.ndarray]
    segments: Segments


class _Tracker(RuleSource):
    """Fits again and again on the recent past. All that it does happens at fixed rows, and each
    window is decided whole, so the sizes of the blocks do not matter.

    Args:
        rolling: is given each new rule.
        file: the whole recording, if rows that are still to come may fill the memory.
        waves: where events are looked for, if the model has no directions.
        is_live: whether the recording's end is unknown, so that a warning cannot wait for it.
    """

    def __init__(
        self,
        rolling: "Rolling",
        start: _Start,
        file: WholeFile | None,
        waves: PlaneWaves | None,
        *,
        is_live: bool,
    ) -> None:
        self.is_live = is_live
        self.rolling, self.start, self.file, self.waves = rolling, start, file, waves
        self.refit, self.names, self.obstacle = start.refit, start.refit.names, ""
        self.n, self.memory, self.step = rolling.n, rolling.memory, -(-rolling.memory // _LOOKS)
        self.coverage = rolling.model.coverage()
        self.cells, self.wiring = self.coverage.cells, WiringWatch(self.coverage.axis)
        # Such a model finds waves or energy in time, and not targets among snapshots.
        self.has_arrivals = self.coverage.band is not None or isinstance(rolling.model, Novelty)
        self.past = Past(
            np.empty((0, 0)) if start.rows is None else start.rows, self.n, self.memory
        )
        # Rows count as noise from `oldest`, and were learned ahead up to `seen`.
        self.oldest, self.seen, self.look = self.past.first, -sys.maxsize, self.step
        self.fitted, rolling.rule = start.fitted, start.fitted and start.fitted.rule
        self.rule: Rule | None = None  # None too while it learns anew
        self.background: Background | None = None
        self.earlier: list[Rule] = []  # the rules at the last looks
        self.outages = Outages(self.n, guesses=start.refit.zero_is_data is not None)
        self.channels: list[int] = []  # those that are present
        self.coming = np.empty((0, 0))  # the rest of the block
        self.may_stop = False  # whether a channel may do so at the row that is due
        self.switched = -sys.maxsize  # where the channels last changed

    def checked(self, block: RecordingLike) -> np.ndarray:
        refit, like = self.refit, self.past.rows
        if not like.shape[1] and not self.names:
            refit = refit._replace(good=GoodChannels.of(block))
        names = self.names or refit.good.names or None
        warn_of_bad_channels(block, names)
        warn_of_rates(
            rate_of(block),
            self.coverage.sample_rate or refit.sample_rate,
            "The recording",
            "the detector",
        )
        self.names = names or names_of(block)
        self.refit = refit._replace(
            names=self.names, sample_rate=refit.sample_rate or rate_of(block)
        )
        x = to_host(by_name(refit.good.of_recording(block), names, "the recording", "the detector"))
        if not x.size:
            return np.empty((0, 0))
        x = x[:, None] if x.ndim == 1 and isinstance(refit.model, Novelty) else x
        if x.ndim != 2:
            raise ValueError(f"Expected snapshots as rows, (N, p), but got {x.shape}.")
        if not self.past.position:
            refit.good.of_model(refit.model).check(x[:1000].astype(working_dtype(x.dtype)))
            for text in rounding_warning("The recording", x):
                warn(text, RuntimeWarning)
        if not like.shape[1]:
            like = self.past.rows = np.empty((0, x.shape[1]), working_dtype(x.dtype))
        if x.shape[1] != like.shape[1] or (x.dtype.kind == "c") > (like.dtype.kind == "c"):
            raise ValueError(
                f"The snapshots so far had {like.shape[1]} channels of {like.dtype}, and these "
                f"have {x.shape[1]} of {x.dtype}. They must be alike."
            )
        if not self.past.position:
            self.channels = list(range(x.shape[1]))
            if self.file:
                self._takes_other_channels(0)
            self._use(self.start.fitted)
            self._learn_ahead()
        self.coming = x
        self._set_due()
        return x

    def _set_due(self) -> None:
        """The next look, or sooner if a channel stops."""
        self.has_rule, position = self.rule is not None, self.past.position
        coming = self.coming[: self._look_due() - position]
        if file := self.file:
            end = min(self._look_due() + self.outages.least + 1, file.segments.size)
            coming = file.rows(position, end) if position < end else coming
        rows = self.outages.rows_until_next(coming, looks_ahead=bool(file))
        self.may_stop = rows is not None and position + rows <= self._look_due()
        self.due = position + cast(int, rows) if self.may_stop else self._look_due()

    def _look_due(self) -> int:
        """A look waits for the last window that starts before it."""
        return max(self.look, (self.look - 1) // self.hop * self.hop + self.n)

    def _taken(self, x: ArrayT) -> ArrayT:
        """The channels that the latest rule takes."""
        places = self.fitted.channels if self.fitted else self.channels
        return x if len(places) == x.shape[-1] else x[..., places]

    def _taken_names(self) -> Names | None:
        return self.names and tuple(self._taken(np.array(self.names)).tolist())

    def slider(self) -> Slider:
        def decide(x: Trials, _: Windows | None) -> tuple[Decision, AnyArray | None]:
            if self.rule is None:
                return undecided(np.arange(batch), self.cells, like.real.dtype)[1:]
            if self.rule.channels < x.shape[-1]:
                x = x.trials(0, x.shape[0]) if isinstance(x, Unaligned) else x
            return decide_windows(self.rule, self._taken(x), None, finds_gaps=True)

        like = self.past.rows
        trial = jax.ShapeDtypeStruct((self.n, like.shape[1]), like.dtype)
        batch = max(1, min(-(-self.step // self.hop), _BATCH // trial.size))
        return Slider(decide, trial, self.hop, can_slide=False, cells=self.cells, batch=batch)

    def observe(self, block: np.ndarray, rows: slice, origin: int, stretch: Stretch) -> Stretch:
        self.outages.feed(block[rows])
        self.coming = block[rows.stop :]
        if self.fitted and len(stretch.starts):
            recent = np.concatenate([self.past.rows[-self.n :], block[rows]])
            ends = stretch.starts + self.n - (origin + rows.stop - len(recent))
            stopped = self.outages.has_just_stopped(self._taken(recent), ends, self.fitted.noise)
            stretch = without_windows(stretch, stopped)
        if self.rule and self.background:
            stretch = self.background.decided(stretch, self.rule.null(), float(self.rule.threshold))
        self.past.add(block[rows], stretch)
        if self.rule:
            self.wiring.feed(
                self.rule.test,
                stretch,
                lambda k: self._taken(self.past.between(k, k + self.n)),
                self._taken_names(),
            )
        return stretch

    def arrivals(self) -> Callable[[Event], list[Event]] | None:
        band, rate = self.coverage.band, self.coverage.sample_rate or 1
        arrivals = Arrivals(
            self.past, band and (band[0] / rate, band[1] / rate), self.waves, self.when
        )

        model, geometry = self.refit.good.of_model(self.refit.model), None
        if self.waves:
            geometry = self.waves.positions
        elif isinstance(model, Wideband) and self.coverage.axis:
            geometry = np.asarray(model.delays).T

        def of(run: Event) -> list[Event]:
            rule, noise, _, channels = cast(Fitted, self.fitted)
            arrivals.use(channels, float(rule.null().sf(rule.threshold)), geometry)
            return arrivals.of(run, noise, rule.test, self._taken_names())

        return of if self.has_arrivals else None

    def why_undecided(self, size: int) -> str | None:
        if self.fitted is not None:
            return None
        least = -(-WARM_UP_WINDOWS * self.n // self.step) * self.step + self.n
        return self.obstacle or (
            f"The recording is too short: Rolling needs {least:,} snapshots without gaps before it "
            "decides. Record more, pass noise=, or choose a smaller n and memory."
        )

    def renew(self, segments: Segments) -> None:
        """Go on without a channel that has stopped, or with one that is back. And look, if due."""
        position = self.past.position
        is_unsettled = self.may_stop or len(self.channels) < self.past.rows.shape[1]
        is_unsettled |= bool(self.outages.lengths.max() >= self.outages.least)
        if is_unsettled and self._takes_other_channels(position):
            self.rule, self.seen, self.earlier, self.switched = None, -sys.maxsize, [], position
            if self.file:
                self._learn_ahead(max(position - self.memory // 2, 0))
            else:
                self._fit_past(position, segments)
        if position == self._look_due():
            self._look(segments)
        if self.is_live:
            self.outages.warn(self.names, self.when, is_over=False)
        self._set_due()

    def finish(self) -> None:
        self.outages.warn(self.names, self.when, is_over=True)

    def _around(self, position: int) -> tuple[HostRecording, int]:
        """A memory's rows that could be learned from at this position, and the first of them."""
        if not self.file:
            x = self.past.between(max(self.oldest, position - self.memory), position)
            return x, position - len(x)
        first = max(position - self.memory // 2, 0)
        return self.file.rows(first, min(first + self.memory, self.file.segments.size)), first

    def _takes_other_channels(self, position: int) -> bool:
        """Settle on the channels that are present in the window up to this position."""
        x, first = self._around(position)
        is_lost, row = self.outages.lost(x), position - first
        found = self.outages.present(is_lost, slice(max(row - self.n, 0), row + 2))
        earlier, self.channels = self.channels, self.channels if found is None else found.tolist()
        self.outages.left_out |= set(range(is_lost.shape[1])) - set(self.channels)
        return self.channels != earlier

    def _fit_past(self, end: int, segments: Segments) -> None:
        first = max(self.oldest, end - self.memory)
        x = self.past.between(first, end)
        cuts = np.append(self.start.cuts, segments.edges[1:-1]) - (end - len(x))
        self._use(self._fit(x, cuts, self.past.events_between(first, end)))

    def _look(self, segments: Segments) -> None:
        """Look for a change, and fit on the rows before `look` when that is due."""
        self.earlier = [*self.earlier[-1:], self.rule] if self.rule else []
        with np.errstate(all="ignore"), blas_threads_for(self.past.rows.shape[1]):
            change = self._lasting_event() or self._change()
        if change:
            self.oldest, self.seen, self.rule, self.earlier = change[0], -sys.maxsize, None, []
            self.past.accept_events()
            warn(
                f"From about {self.when(max(self.oldest, 0))}, {change[1]}. Rolling has dropped "
                "the older noise, and learns anew.",
                DriftWarning,
            )
            self._learn_ahead()
        known = self.look - self.oldest
        is_due = self.rule is None or 2 * known <= self.memory or not self.look // self.step % 2
        if is_due and self.look > self.seen and known >= max(self.step, WARM_UP_WINDOWS * self.n):
            self._fit_past(self.look, segments)
        self.look += self.step

    def _learn_ahead(self, earliest: int = 0) -> None:
        """In a file, fit on a memory from the oldest noise on, or from where that first gives a
        rule. Until the run is past those rows, no fit on the past alone replaces it."""
        if not (file := self.file):
            return
        for first in range(max(self.oldest, earliest), file.segments.size, self.memory // 2):
            self.seen = min(first + self.memory, file.segments.size)
            with np.errstate(over="ignore"):
                x = np.asarray(file.rows(first, self.seen), self.past.rows.dtype)
            fitted = self._fit(x, file.segments.edges[1:-1] - first, None)
            self._use(fitted, max(self.past.position - first, 0) / len(x))
            if fitted or self.seen == file.segments.size:
                return

    def _fit(
        self, x: HostRecording, cuts: np.ndarray, in_event: np.ndarray | None
    ) -> Fitted | None:
        try:
            is_lost = self.outages.lost(x)
            is_out = np.asarray(is_lost[:, self.channels].any(1) & ~is_lost.all(1))
            x = np.where(is_out[:, None], np.nan, x) if is_out.any() else x
            return self.refit.on_channels(x, cuts, in_event, self.channels)
        except ValueError as error:  # the noise may yet change
            self.obstacle = str(error).replace("x0", "the recording")
            if self.fitted or (len(x) >= self.memory and not self.file):
                waits = "Rolling cannot learn from the latest noise, and waits."
                self.refit.tell([f"{waits} {self.obstacle}"])
            return None

    def _use(self, fitted: Fitted | None, place: float = 1.0) -> None:
        """Decide by this fit from now on, which is this far through its noise."""
        if fitted:
            self.fitted, self.rule, self.rolling.rule = fitted, fitted.rule, fitted.rule
            if fitted.quiet:
                self.background = Background(
                    fitted.quiet, place, self.hop / self.n, is_on=self.past.is_on
                )
                self.usual = self.background.usual
            if any(REVERSED in text for text in fitted.rule.record().warnings):
                self.wiring.stop()

    def _lasting_event(self) -> tuple[int, str] | None:
        """Where events began that have lasted too long to be anything but new noise."""
        half, in_event = (
            self.memory // 2,
            self.past.events_between(self.look - self.memory, self.look),
        )
        if (
            in_event[-half:].sum() <= _UNBROKEN * half
            and in_event.sum() <= _MOST_WINDOWS * self.memory
        ):
            return None
        unbroken = int(np.append(in_event[::-1], False).argmin())
        return self.look - max(unbroken - self.n, int(_UNBROKEN * half)), _STAYS_HIGH

    def _change(self) -> tuple[int, str] | None:
        """Where the noise has changed abruptly in the latest quarter of a memory, and how."""
        first, (starts, decision, _) = self.look - 2 * self.step, self.past.windows
        if len(self.earlier) < 2 or first < self.switched:
            return None
        rule, recent, pvalues = (
            self.earlier[0],
            self._taken(self.past.between(first, self.look)),
            np.asarray(decision.pvalue),
        )
        # The watch hears all frequencies, and would take any loud arrival for noise.
        watch = None if self.has_arrivals else rule.watch(None)
        drift = watch and (
            watch.feed(
                recent, rule.gaps().rows(recent, 0, len(recent)), np.zeros(len(recent), bool)
            )
            or watch.finish()
        )
        since = pvalues[starts >= first + drift.start] if drift else np.empty(0)
        since = since[~np.isnan(since)]
        is_raised = len(since) and np.median(since) < 2 * _SMALL_P
        if drift and (abs(drift.db) >= _LARGE_DB or is_raised):
            return first + drift.start, drift.change()
        is_small = pvalues[starts >= first] < _SMALL_P
        is_event = self.past.events_between(first, self.look).mean() > 1 - _MOST_WINDOWS
        if len(is_small) >= _FEWEST_TO_JUDGE and is_small.mean() >= _MOST_WINDOWS and not is_event:
            return self.look - self.step, _STAYS_HIGH
        return None


class Rolling:
    """Learns the noise from the recent past of a recording, and decides on its present.

    No window is judged by a rule that has seen it, or anything after it. Windows are not `valid`
    until there is enough noise to learn from: an eighth of the memory, and at least 8 windows.
    Events are left out of the learning, until they have lasted for half of the memory. They are
    then taken for new noise. `Novelty`'s statistic is corrected for the drift of its median over
    the last 12 windows outside events, so a level that wanders raises no alarm.

    A channel that is flat or NaN for a window or more is left out there, with one warning.
    After an abrupt change of the noise it drops what is older, with a `DriftWarning`. Each call of
    `slide`, `stream` or `events` starts anew.

    Args:
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: `Novelty`, `AdaptiveDetection`, `Scan` or `Wideband`.
        memory: how many snapshots to learn from. It must hold 16 windows. With far fewer than 1/α,
            the threshold is a guess beyond the data.
        noise: snapshots from just before the recording, so that its first window is decided too.
        guess_gaps: as in `fit`.

    Attributes:
        rule: the latest `Rule`, or None before there is one. It can be saved and used as any other.

    Example:
        >>> x = np.random.default_rng(0).standard_t(4, (6000, 4))
        >>> x[5000:5064] += 4 * np.random.default_rng(1).normal(size=(64, 1))
        >>> model = mt.AdaptiveDetection(np.ones(4))
        >>> rolling = mt.Rolling(mt.NeymanPearson(1e-4), n=16, model=model, memory=4000)
        >>> [event.start < 5010 < event.end for event in rolling.events(x, hop=4)]
        [True]
    """

    rule: Rule | None = None

    def __init__(
        self,
        criterion: Criterion,
        *,
        n: int,
        model: NoiseOnlyModel,
        memory: int,
        noise: RecordingLike | None = None,
        guess_gaps: bool = True,
    ) -> None:
        check_goal(criterion, None)
        if not isinstance(model, NoiseOnlyModel):
            raise TypeError(
                "Rolling learns from noise alone, so model must be Novelty, AdaptiveDetection, "
                "Scan "
                f"or Wideband, not {type(model).__name__}."
            )
        check_h1(model, None, None)
        self.criterion, self.model = criterion, model
        self.n, self.memory = check_count("n", n), check_count("memory", memory)
        if self.memory < (least := 2 * WARM_UP_WINDOWS * self.n):
            raise ValueError(
                f"memory must hold 16 windows, {least:,} snapshots, but is {memory:,}."
            )
        # A stream is no training data: zeros that recur in it are more likely dropouts.
        zeros = np.zeros((), bool) if guess_gaps else None
        self._start = _Start(
            Refit(criterion, model, self.n, self.memory, zeros, set(), GoodChannels())
        )
        if noise is not None:
            self._start = self._from_noise(unwrapped(noise), guess_gaps=guess_gaps)

    def _from_noise(self, noise: RecordingLike, *, guess_gaps: bool) -> _Start:
        noise = (good := GoodChannels.of(noise)).of_recording(noise)
        data = as_recordings({"noise": noise}, guess_gaps=guess_gaps)
        rows, segments = data.recordings[0][-self.memory :].copy(), data.segments[0]
        cuts = segments.edges[1:-1] - segments.size
        refit = self._start.refit._replace(
            zero_is_data=data.zero_is_data,
            good=good,
            names=names_of(noise),
            sample_rate=rate_of(noise),
        )
        if (fitted := refit.on(rows, cuts + len(rows), None)) is None:
            raise ValueError(
                f"noise has {len(rows):,} snapshots, too few to learn from: it takes "
                f"{WARM_UP_WINDOWS} windows, and 4 snapshots for each channel. Pass more, or "
                "leave it out."
            )
        self.rule = fitted.rule
        return _Start(refit, rows, cuts.tolist(), fitted)

    @internal
    def source(
        self,
        total: int | None,
        *,
        file: WholeFile | None = None,
        waves: PlaneWaves | None = None,
        is_hourly: bool = False,
    ) -> RuleSource:
        """What gives a `Run` its rules. It starts anew. The options are for `mtjax detect`."""
        refit = self._start.refit._replace(
            criterion=self.criterion, model=self.model, is_hourly=is_hourly
        )
        return _Tracker(self, self._start._replace(refit=refit), file, waves, is_live=total is None)

    def slide(self, recording: RecordingOrBlocks, *, hop: int | None = None) -> Decision:
        """As `Rule.slide`: decide on the windows that start at 0, hop, 2·hop, …"""
        return Run(self.source, recording, hop).slide()

    def stream(
        self, blocks: Iterable[RecordingLike], *, hop: int | None = None
    ) -> Iterator[Decision]:
        """As `Rule.stream`: for each block, `(m, p)`, the windows that end in it, if any."""
        yield from Run(self.source, live_blocks(blocks), hop).stream()

    def events(
        self,
        recording: RecordingOrBlocks,
        *,
        hop: int | None = None,
        sample_rate: float | None = None,
    ) -> list[Event]:
        """As `Rule.events`: the alarms of `slide`, merged.

        With `Novelty` or `Wideband`, an event starts at its onset and lasts while the statistic is
        unusual. A scan gives one event for each direction that the energy comes from.
        """
        return Run(self.source, recording, hop).events(sample_rate, self.model.coverage().axis)
