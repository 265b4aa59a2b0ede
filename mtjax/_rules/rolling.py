"""A detector that needs no training recording, and follows the noise."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mtjax._base.arrays import to_host, working_dtype
from mtjax._base.backend import blas_threads_for
from mtjax._base.options import check_count
from mtjax._base.pytree import internal, replace
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Trials
from mtjax._base.warn import FitWarning, collected_warnings, warn
from mtjax._data.gaps import Gaps, finite_rows
from mtjax._data.recording import (
    Names,
    by_name,
    described,
    names_of,
    rate_of,
    unwrapped,
    warn_of_bad_channels,
    warn_of_rates,
)
from mtjax._data.segments import Segments
from mtjax._data.training import as_recordings, rounding_warning
from mtjax._live.decision import (
    Decision,
    Stretch,
    undecided,
)
from mtjax._live.drift import DriftWarning, rows_near_alarms
from mtjax._live.events import Event
from mtjax._live.run import RecordingOrBlocks, RuleSource, Run, live_blocks
from mtjax._live.slider import Slider
from mtjax._live.wiring import WiringWatch
from mtjax._method.criteria import Criterion, check_goal
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.model import Budget, as_model, check_h1, make_request
from mtjax._rules.bad_channels import GoodChannels
from mtjax._rules.fit import rule_for
from mtjax._rules.rule import Rule, decide_windows
from mtjax._tuning.calibration import Automatic

# The noise is looked at so many times in a memory, and a rule on a full memory is fitted every
# second time. Twice as often gained nothing on sea clutter.
_LOOKS = 8
# The fewest windows that a rule is fitted on. More would give a surer first threshold, later.
_WARM_UP_WINDOWS = 8
# A statistic has left its law if this share of the latest quarter of a memory has p-values under
# the second. A target does that too, once it has stayed for about a sixth of the memory.
_MOST_WINDOWS, _SMALL_P, _FEWEST_TO_JUDGE = 0.8, 0.1, 8
# A smaller change of the noise is abrupt only if it has raised the statistic too.
_LARGE_DB = 9.0
# Array elements in one batch of windows.
_BATCH = 2**18
_ALL_GOOD = GoodChannels()


class _Start(NamedTuple):
    """What every run of a `Rolling` begins with: its `noise=`, if it was given any.

    Attributes:
        zero_is_data: the channels whose zeros are no gap, or None if no gap is guessed at.
        cuts: the rows of the noise at which its time is cut, counted back from its end.
    """

    zero_is_data: np.ndarray | None
    names: Names | None = None
    sample_rate: float | None = None
    rows: HostRecording | None = None
    cuts: Sequence[int] = ()
    rule: Rule | None = None
    good: GoodChannels = _ALL_GOOD


class _Tracker(RuleSource):
    """Fits again and again on the recent past. All that it does happens at fixed rows, and each
    window is decided whole, so the sizes of the blocks do not matter.

    Args:
        rolling: has the settings, and is given each new rule.
        told: the warnings that were raised already, by their first words.
    """

    def __init__(self, rolling: "Rolling", start: _Start, told: set[str]) -> None:
        self.rolling, self.start, self.told, self.obstacle = rolling, start, told, ""
        self.n, self.memory, self.step = rolling.n, rolling.memory, -(-rolling.memory // _LOOKS)
        facts = rolling.model.known_facts()
        self.cells, self.model_rate = facts.cells, facts.sample_rate
        self.wiring = WiringWatch(facts.axis)
        self.names, self.sample_rate, self.good = start.names, start.sample_rate, start.good
        self.rule = rolling.rule = start.rule
        self.has_rule = self.rule is not None
        # `rows` ends at `position`, and counts as noise from `oldest`. The next look is at `look`.
        self.rows = np.empty((0, 0)) if start.rows is None else start.rows
        self.position, self.oldest, self.look = 0, -len(self.rows), self.step
        self.starts, self.pvalues, self.alarms = np.empty(0, int), np.empty(0), np.empty(0, bool)
        self.earlier: list[Rule] = []  # the rules at the last looks

    def checked(self, block: RecordingLike) -> np.ndarray:
        if not self.rows.shape[1] and not self.names:
            self.good = GoodChannels.of(block)
        names, rate = self.names or self.good.names or None, self.model_rate or self.sample_rate
        warn_of_bad_channels(block, names)
        self.names, self.sample_rate = names or names_of(block), self.sample_rate or rate_of(block)
        warn_of_rates(rate_of(block), rate, "The recording", "the detector")
        x = to_host(by_name(self.good.of_recording(block), names, "the recording", "the detector"))
        if not x.size:
            return np.empty((0, 0))
        if x.ndim != 2:
            raise ValueError(f"Expected snapshots as rows, (N, p), but got {x.shape}.")
        if not self.position:
            self.good.of_model(self.rolling.model).check(x[:1000].astype(working_dtype(x.dtype)))
            for text in rounding_warning("The recording", x):
                warn(text, RuntimeWarning)
        if not self.rows.shape[1]:
            self.rows = np.empty((0, x.shape[1]), working_dtype(x.dtype))
        like = self.rows
        if x.shape[1] != like.shape[1] or (x.dtype.kind == "c") > (like.dtype.kind == "c"):
            raise ValueError(
                f"The snapshots so far had {like.shape[1]} channels of {like.dtype}, and these "
                f"have {x.shape[1]} of {x.dtype}. They must be alike."
            )
        self._set_due()
        return x

    def _set_due(self) -> None:
        """A look waits for the last window that starts before it."""
        self.due = max(self.look, (self.look - 1) // self.hop * self.hop + self.n)

    def slider(self) -> Slider:
        def decide(x: Trials, _: Windows | None) -> tuple[Decision, AnyArray | None]:
            if self.rule is None:
                return undecided(np.arange(batch), self.cells, self.rows.real.dtype)[1:]
            return decide_windows(self.rule, x, None, finds_gaps=True)

        trial = jax.ShapeDtypeStruct((self.n, self.rows.shape[1]), self.rows.dtype)
        batch = max(1, min(-(-self.step // self.hop), _BATCH // trial.size))
        return Slider(decide, trial, self.hop, can_slide=False, cells=self.cells, batch=batch)

    def observe(self, block: np.ndarray, rows: slice, origin: int, stretch: Stretch) -> Stretch:
        kept = self.rows[-(self.memory + self.n) :]
        with np.errstate(over="ignore"):
            self.rows = np.concatenate([kept, block[rows]], dtype=kept.dtype)
        self.position, is_recent = origin + rows.stop, self.starts >= self.look - 2 * self.step
        self.starts = np.append(self.starts[is_recent], stretch.starts)
        self.pvalues = np.append(self.pvalues[is_recent], stretch.decision.pvalue)
        self.alarms = np.append(self.alarms[is_recent], stretch.decision.reject)
        if self.rule:
            self.wiring.feed(
                self.rule.test, stretch, lambda k: self._between(k, k + self.n), self.names
            )
        return stretch

    def why_undecided(self, size: int) -> str | None:
        if self.rolling.rule is not None:
            return None
        least = -(-_WARM_UP_WINDOWS * self.n // self.step) * self.step + self.n
        return self.obstacle or (
            f"The recording is too short: Rolling needs {least:,} snapshots without gaps before it "
            "decides. Record more, pass noise=, or choose a smaller n and memory."
        )

    def renew(self, segments: Segments) -> None:
        """Look for a change, and fit on the rows before `look` when that is due."""
        self.earlier = [*self.earlier[-1:], self.rule] if self.rule else []
        with np.errstate(all="ignore"), blas_threads_for(self.rows.shape[1]):
            change = self._change() if len(self.starts) else None
        if change:
            self.oldest, self.rule, self.earlier = change[0], None, []
            warn(
                f"From about snapshot {max(self.oldest, 0):,}, {change[1]}. Rolling has dropped "
                "the older noise, and learns anew.",
                DriftWarning,
            )
        known = self.look - self.oldest
        is_due = self.rule is None or 2 * known <= self.memory or not self.look // self.step % 2
        if is_due and known >= max(self.step, _WARM_UP_WINDOWS * self.n):
            x = self._between(self.look - min(known, self.memory), self.look)
            cuts = np.append(self.start.cuts, segments.edges[1:-1]) - (self.look - len(x))
            self.learn(x, cuts)
        self.look, self.has_rule = self.look + self.step, self.rule is not None
        self._set_due()

    def _between(self, first: int, end: int) -> np.ndarray:
        origin = self.position - len(self.rows)
        return self.rows[max(first - origin, 0) : end - origin]

    def _change(self) -> tuple[int, str] | None:
        """Where the noise has changed abruptly in the latest quarter of a memory, and how."""
        first = self.look - 2 * self.step
        if len(self.earlier) < 2:
            return None
        rule, recent = self.earlier[0], self._between(first, self.look)
        alarms = self.starts[self.alarms] if rule.test.traits().is_wideband else ()
        is_signal, watch = rows_near_alarms(alarms, first, len(recent), self.n), rule.watch(None)
        drift = watch and (
            watch.feed(recent, rule.gaps().rows(recent, 0, len(recent)), is_signal)
            or watch.finish()
        )
        since = self.pvalues[self.starts >= first + drift.start] if drift else np.empty(0)
        since = since[~np.isnan(since)]
        is_raised = len(since) and np.median(since) < 2 * _SMALL_P
        if drift and (abs(drift.db) >= _LARGE_DB or is_raised):
            return first + drift.start, drift.change()
        is_small = self.pvalues[self.starts >= first] < _SMALL_P
        if len(is_small) >= _FEWEST_TO_JUDGE and is_small.mean() >= _MOST_WINDOWS:
            text = "the statistic stays high, as it also would for a signal that never stops"
            return self.look - self.step, text
        return None

    def learn(self, x: HostRecording, cuts: np.ndarray) -> None:
        """Fit on this noise, whose time is cut at these rows, unless there is too little of it.

        Noise that gives no rule, such as the zeros of a receiver that is starting, may yet change.
        """
        x, zero_is_data = np.where(np.isfinite(x), x, np.nan), self.start.zero_is_data
        is_usable = finite_rows(x)
        if zero_is_data is not None:
            is_usable &= ~Gaps.of([x], zero_is_data).rows(x, 0, len(x))
        if is_usable.sum() < max(_WARM_UP_WINDOWS * self.n, 4 * x.shape[1]):
            return
        segments = Segments.between(np.searchsorted(cuts, np.flatnonzero(is_usable), "right"))
        breaks = [(int(row), 0.0) for row in segments.edges[1:-1]]
        try:
            # The warnings that matter are in the rule's record.
            with collected_warnings(), blas_threads_for(x.shape[1]):
                rule = self._fit(described(x[is_usable], None, None, breaks))
        except ValueError as error:
            self.obstacle = str(error)
            if self.rolling.rule or len(x) >= self.memory:
                self._tell([f"Rolling cannot learn from the latest noise, and waits. {error}"])
            return
        self.rule = self.rolling.rule = rule
        self._tell(rule.record().warnings)

    def _fit(self, x: HostRecording) -> Rule:
        model, guess_gaps = (
            self.good.of_model(self.rolling.model),
            self.start.zero_is_data is not None,
        )
        request, data = make_request(
            model, x, None, self.rolling.criterion, n=self.n, guess_gaps=guess_gaps
        )
        request = replace(request, budget=Budget.for_refits(self.memory))
        labels, is_target = (self.names, self.sample_rate), model.targets_in(request)
        return rule_for(
            model,
            request,
            data,
            Automatic(),
            None,
            *labels,
            is_target=is_target,
            drop_targets=True,
            good=self.good,
        )

    def _tell(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text[:30] not in self.told:
                self.told.add(text[:30])  # its figures differ from one fit to the next
                warn(text, FitWarning)


class Rolling:
    """Learns the noise from the recent past of a recording, and decides on its present.

    No window is judged by a rule that has seen it, or anything after it. Windows are not `valid`
    until there is enough noise to learn from: an eighth of the memory, and at least 8 windows.
    Stretches that look like the signal are left out of the learning. Targets that fill over a sixth
    of the noise that it holds cannot be told from that noise, and are learned as such.

    After an abrupt change of the noise it drops what is older, with a `DriftWarning`. Each call of
    `slide`, `stream` or `events` starts anew.

    Args:
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: `AdaptiveDetection`, `Scan` or `Wideband`.
        memory: how many snapshots to learn from. It must hold 16 windows. With far fewer than 1/α,
            the threshold is set high to be safe.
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
                "Rolling learns from noise alone, so model must be AdaptiveDetection, Scan or "
                f"Wideband, not {type(model).__name__}."
            )
        check_h1(as_model(model), None)
        self.criterion, self.model = criterion, model
        self.n, self.memory = check_count("n", n), check_count("memory", memory)
        if self.memory < (least := 2 * _WARM_UP_WINDOWS * self.n):
            raise ValueError(
                f"memory must hold 16 windows, {least:,} snapshots, but is {memory:,}."
            )
        # A stream is no training data: zeros that recur in it are more likely dropouts.
        self._start, self._told = _Start(np.zeros((), bool) if guess_gaps else None), set[str]()
        if noise is not None:
            self._start = self._from_noise(unwrapped(noise), guess_gaps=guess_gaps)

    def _from_noise(self, noise: RecordingLike, *, guess_gaps: bool) -> _Start:
        noise = (good := GoodChannels.of(noise)).of_recording(noise)
        data = as_recordings({"noise": noise}, guess_gaps=guess_gaps)
        rows, segments = data.recordings[0][-self.memory :].copy(), data.segments[0]
        cuts = segments.edges[1:-1] - segments.size
        start = _Start(
            data.zero_is_data, names_of(noise), rate_of(noise), rows, cuts.tolist(), good=good
        )
        tracker = _Tracker(self, start, self._told)
        tracker.learn(rows, cuts + len(rows))
        if tracker.rule is None:
            raise ValueError(
                tracker.obstacle
                or f"noise has {len(rows):,} snapshots, too few to learn from: it takes "
                f"{_WARM_UP_WINDOWS} windows, and 4 snapshots for each channel. Pass more, or "
                "leave it out."
            )
        return start._replace(rule=tracker.rule)

    @internal
    def source(self, total: int | None) -> RuleSource:
        """What gives a `Run` its rules. It starts anew."""
        return _Tracker(self, self._start, self._told)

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
        """As `Rule.events`: the alarms of `slide`, merged."""
        return Run(self.source, recording, hop).events(sample_rate, self.model.known_facts().axis)
