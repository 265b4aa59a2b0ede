"""A detector that needs no training recording, and follows the noise."""

from collections.abc import Iterable, Iterator
from typing import Any, cast

import jax
import numpy as np

from mtjax._base.arrays import to_host, working_dtype
from mtjax._base.batches import release_pages
from mtjax._base.options import check_count
from mtjax._base.pytree import internal, replace
from mtjax._base.types import HostRecording, RecordingLike
from mtjax._base.warn import FitWarning, collected_warnings, warn
from mtjax._data.gaps import Gaps, finite_rows
from mtjax._data.recording import (
    Names,
    breaks_for_windows,
    breaks_of,
    by_name,
    names_of,
    rate_of,
    unwrapped,
    warn_of_rates,
)
from mtjax._data.segments import Breaks
from mtjax._data.training import as_recordings, rounding_warning
from mtjax._method.criteria import Criterion, check_goal
from mtjax._method.families import Constant
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.model import make_request
from mtjax._rules.decision import (
    Decision,
    Stretch,
    joined,
    undecided,
    warn_of_invalid,
    without_windows,
)
from mtjax._rules.fit import rule_for
from mtjax._rules.live.events import Event, EventMerger, warn_of_remainder
from mtjax._rules.live.monitor import Source, is_in_blocks
from mtjax._rules.live.tracker import WARM_UP_WINDOWS, Tracker
from mtjax._rules.rule import Rule
from mtjax._tuning.calibration import Automatic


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
        self.criterion, self.model = criterion, model
        self.n, self.memory = check_count("n", n), check_count("memory", memory)
        if self.memory < (least := 2 * WARM_UP_WINDOWS * self.n):
            raise ValueError(
                f"memory must hold 16 windows, {least:,} snapshots, but is {memory:,}."
            )
        noise = unwrapped(noise)
        self._given: tuple[Names | None, float | None] = (names_of(noise), rate_of(noise))
        self._facts, self._told, self._obstacle = self._given, set[str](), ""
        self._start: tuple[HostRecording, Rule] | None = None
        # A stream is no training data: zeros that recur in it are more likely dropouts.
        self._zero_is_data = np.zeros((), bool) if guess_gaps else None
        if noise is not None:
            data = as_recordings({"noise": noise}, guess_gaps=guess_gaps)
            rows, self._zero_is_data = data.recordings[0][-self.memory :].copy(), data.zero_is_data
            if self._learn(rows) is None:
                raise ValueError(
                    self._obstacle
                    or f"noise has {len(rows):,} snapshots, too few to learn from: it takes "
                    f"{WARM_UP_WINDOWS} windows, and 4 snapshots for each channel. Pass more, or "
                    "leave it out."
                )
            self._start = (rows, cast(Rule, self.rule))

    def _fit(self, x: HostRecording) -> Rule:
        model = self.model.for_memory(self.n, self.memory, x.shape[1])
        request, data = make_request(
            model,
            x,
            None,
            self.criterion,
            n=self.n,
            family=Constant,
            search=None,
            key=None,
            guess_gaps=self._zero_is_data is not None,
        )
        request = replace(request, memory=self.memory)
        return rule_for(model, request, data, Automatic(), None, *self._facts, drop_targets=True)

    def _learn(self, x: HostRecording) -> Rule | None:
        """A rule for this noise, which becomes `rule`; or None if there is too little of it.

        Noise that gives no rule, such as the zeros of a receiver that is starting, may yet change.
        """
        x = np.where(np.isfinite(x), x, np.nan)
        usable = finite_rows(x)
        if self._zero_is_data is not None:
            usable &= ~Gaps.of([x], self._zero_is_data).rows(x, 0, len(x))
        if usable.sum() < max(WARM_UP_WINDOWS * self.n, 4 * x.shape[1]):
            return None
        try:
            with collected_warnings():  # those that matter are in the rule's record
                self.rule = self._fit(x[usable])
        except ValueError as error:
            self._obstacle = str(error)
            if self.rule or len(x) >= self.memory:
                self._tell([f"Rolling cannot learn from the latest noise, and waits. {error}"])
            return None
        self._tell(self.rule.record().warnings)
        return self.rule

    def _tell(self, texts: Iterable[str]) -> None:
        for text in texts:
            if text[:30] not in self._told:
                self._told.add(text[:30])  # its figures differ from one fit to the next
                warn(text, FitWarning)

    def _checked(self, given: RecordingLike, tracker: Tracker | None) -> np.ndarray:
        """A block as `(m, p)`, with its channels as in the first."""
        given = unwrapped(given)
        names, rate = self._facts
        self._facts = (names or names_of(given), rate or rate_of(given))
        warn_of_rates(
            rate_of(given), self.model.known_sample_rate() or rate, "The recording", "the detector"
        )
        x = to_host(by_name(given, names, "the recording", "the detector"))
        if not x.size:
            return x
        if x.ndim != 2:
            raise ValueError(f"Expected snapshots as rows, (N, p), but got {x.shape}.")
        if tracker is None:
            self.model.check(x[:1000].astype(working_dtype(x.dtype)))
            for text in rounding_warning("The recording", x):
                warn(text, RuntimeWarning)
        like = tracker.rows if tracker else self._start[0] if self._start else x
        if x.shape[1] != like.shape[1] or (x.dtype.kind == "c") > (like.dtype.kind == "c"):
            raise ValueError(
                f"The snapshots so far had {like.shape[1]} channels of {like.dtype}, and these "
                f"have {x.shape[1]} of {x.dtype}. They must be alike."
            )
        return x

    @internal
    def stretches(
        self, blocks: Iterable[RecordingLike], hop: int | None, breaks: Breaks
    ) -> Iterator[Iterator[Stretch]]:
        """For each block, the decisions on the windows that end in it."""
        hop, tracker = self.n if hop is None else check_count("hop", hop), None
        self._facts, self.rule, self._obstacle = self._given, self._start and self._start[1], ""
        for block in blocks:
            if not (x := self._checked(block, tracker)).size:
                yield iter(())
                continue
            if tracker is None:
                dtype = self._start[0].dtype if self._start else working_dtype(x.dtype)
                trial = jax.ShapeDtypeStruct((self.n, x.shape[1]), dtype)
                tracker = Tracker(
                    self._learn, trial, hop, self.memory, self.model.cell_count(), self._start
                )
            own = breaks_for_windows(breaks_of(block), len(x), self.n)
            breaks.add(own, tracker.position, len(x))
            yield self._told_of_gaps(tracker, x, breaks)

    def _told_of_gaps(self, tracker: Tracker, x: np.ndarray, breaks: Breaks) -> Iterator[Stretch]:
        valid: list[Any] = [np.ones(0, bool)]
        for stretch in tracker.push(x):
            stretch = without_windows(stretch, breaks.are_crossed(stretch.starts, self.n))
            valid.append(stretch.decision.valid[: None if tracker.rule else 0])
            release_pages(x)
            yield stretch
        warn_of_invalid(np.concatenate(valid))

    @internal
    def along(self, recording: Source, hop: int | None, breaks: Breaks) -> Iterator[Stretch]:
        """The decisions on a whole recording, some at a time."""
        source: Any = unwrapped(recording)
        for found in self.stretches(source if is_in_blocks(source) else [source], hop, breaks):
            yield from found
        if self.rule is None:
            raise ValueError(self.why_undecided())

    @internal
    def why_undecided(self) -> str:
        """Why the recording so far has given no rule."""
        step = -(-self.memory // 8)
        least = -(-WARM_UP_WINDOWS * self.n // step) * step + self.n
        return self._obstacle or (
            f"The recording is too short: Rolling needs {least:,} snapshots without gaps before it "
            "decides. Record more, pass noise=, or choose a smaller n and memory."
        )

    def _decisions(self, stretches: Iterable[Stretch]) -> Decision:
        nothing = undecided(np.empty(0, int), 0, np.dtype(np.float32))
        return jax.device_put(
            joined([nothing, *(s._replace(cells=None) for s in stretches)]).decision
        )

    def slide(self, recording: Source, *, hop: int | None = None) -> Decision:
        """As `Rule.slide`: decide on the windows that start at 0, hop, 2·hop, …"""
        return self._decisions(self.along(recording, hop, Breaks()))

    def stream(
        self, blocks: Iterable[RecordingLike], *, hop: int | None = None
    ) -> Iterator[Decision]:
        """As `Rule.stream`: for each block, `(m, p)`, the windows that end in it, if any."""
        given = unwrapped(blocks)
        given = [given] if given is not blocks and hasattr(given, "shape") else given
        return map(self._decisions, self.stretches(given, hop, Breaks()))

    def events(
        self, recording: Source, *, hop: int | None = None, sample_rate: float | None = None
    ) -> list[Event]:
        """As `Rule.events`: the alarms of `slide`, merged."""
        recording, hop = unwrapped(recording), self.n if hop is None else check_count("hop", hop)
        rate = getattr(recording, "sample_rate", None) if sample_rate is None else sample_rate
        merger = EventMerger(self.n, hop, rate, self.model.cell_axis(), breaks := Breaks())
        found = [
            event for part in self.along(recording, hop, breaks) for event in merger.feed(part)
        ]
        warn_of_remainder(breaks.size, self.n, hop)
        return found + merger.finish()
