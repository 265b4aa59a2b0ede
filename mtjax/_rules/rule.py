"""A fitted decision rule."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtjax._base.arrays import as_array
from mtjax._base.backend import is_tracing
from mtjax._base.batches import by_platform, map_chunks, map_ranges, stream
from mtjax._base.compiling import quick_jit, with_own_settings
from mtjax._base.kernels import materialise
from mtjax._base.options import check_count
from mtjax._base.pytree import Pytree, assemble, internal, is_traced, replace, static
from mtjax._base.rows import Windows
from mtjax._base.sharding import auto_sharded, over_trials
from mtjax._base.types import Index, RecordingLike, Trial, Trials, TrialsLike
from mtjax._base.warn import FitWarning, warn
from mtjax._calibration.estimates import Estimate
from mtjax._data.gaps import Gaps
from mtjax._data.recording import breaks_for_windows, breaks_of, described, unwrapped
from mtjax._data.segments import Segments
from mtjax._live.decision import Decision, Stretch, warn_of_invalid, without_windows
from mtjax._live.drift import Drift, NoiseWatch
from mtjax._live.events import Event
from mtjax._live.inputs import Expected, Labels
from mtjax._live.monitor import Monitor, first_drift
from mtjax._live.noise_summary import NoiseSummary
from mtjax._live.run import RecordingOrBlocks, Run, is_in_blocks, live_blocks
from mtjax._method.criteria import Bayes, Criterion, check_goal
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import Evaluation
from mtjax._method.window_test import Test
from mtjax._models.clutter.scanning import Axis, CellTest, PerCell, cell_count, largest_of
from mtjax._rules.report import FitRecord, Report, describe, make_report, tabulate

# One suspect trial has its whole chunk searched. A TPU compiles a still smaller one far sooner.
_GAP_CHUNK = 2**20


class Rule(Pytree):
    """A test with its threshold, made by `fit`, `calibrate` or `load`.

    It is a pytree, so it passes through `jit` and `vmap`. Print it for its report.

    Attributes:
        test: the statistic, `(..., n, p)` → `(...)`.
        criterion: what the threshold serves.
        threshold: H1 is decided above it.
        confidence: the confidence with which the false-alarm rate is at most α, or None.
        n: snapshots in a decision.
        channels: p.
    """

    test: Test
    criterion: Criterion
    threshold: Array
    confidence: Array | None
    _null: Estimate
    _h0: Estimate
    _h1: Estimate | None
    _log: Array
    _gaps: Gaps | None  # None if the user wants none guessed at
    n: int = static()
    channels: int = static()
    _complex: bool = static()

    @property
    def u(self) -> MTFunction:
        """The MT-function, if the test has a fixed one."""
        return self.test.u  # type: ignore[attr-defined]

    @property
    def score(self) -> Score:
        """The score, if the test has one."""
        return self.test.score  # type: ignore[attr-defined]

    @property
    def report(self) -> Report:
        """Predicted rates, the search's path and warnings. Not available under `jit`."""
        laws = (self._h0.for_decisions(None), self._h0, self._h1)
        return make_report(self.criterion, self.threshold, laws, FitRecord.unpack(self._log))

    @property
    def channel_names(self) -> tuple[str, ...] | None:
        """The names that the channels had in training. Named data is matched to them."""
        return self.expected().names()

    @property
    def sample_rate(self) -> float | None:
        """Snapshots a second in training, if the data said so. Data at another rate warns."""
        return self.expected().labels().sample_rate

    def __call__(self, x: TrialsLike) -> Decision:
        """Decide on trials, `(..., n, p)`. With one channel, `(..., n)` will do."""
        decision = stream(_decide, self, self.expected().trials(x))
        if not is_traced(decision) and decision.valid.is_fully_addressable:
            warn_of_invalid(int(np.count_nonzero(~np.asarray(decision.valid))), decision.valid.size)
        return decision

    def scan(self, x: TrialsLike) -> PerCell:
        """A `Scan` rule's statistic in each cell: `(..., n, p)` → `(..., K)`.

        It is on the scale of `threshold`, and its largest value is the rule's statistic.
        """
        if not cell_count(self.test):
            raise ValueError("This rule has no cells to scan. Fit one with model=Scan(steerings).")
        return stream(_scan, self, self.expected().trials(x))

    def slide(self, recording: RecordingOrBlocks, *, hop: int | None = None) -> Decision:
        """Decide on the windows of a recording that start at 0, hop, 2·hop, …

        It works in bounded memory, and warns once, with a `DriftWarning`, if the noise or the
        statistic is no longer what it was in training.

        Args:
            recording: `(N, p)`, such as a memory map, or an iterator over its blocks.
            hop: snapshots between the starts of windows. By default n.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(3, 1000, 3))
            >>> rule = mt.fit(x[0], 2 * x[1], mt.NeymanPearson(0.05), n=10)
            >>> rule.slide(x[2], hop=5).reject.shape
            (199,)
        """
        if is_tracing() or is_traced((self, recording if isinstance(recording, jax.Array) else 0)):
            return _traced_slide(self, cast(RecordingLike, recording), hop)
        return Run(self.source, recording, hop).slide()

    def stream(
        self, blocks: Iterable[RecordingLike], *, hop: int | None = None
    ) -> Iterator[Decision]:
        """`slide` on live data: for each block, `(m, p)`, the windows that end in it, if any."""
        yield from Run(self.source, live_blocks(blocks), hop).stream()

    def events(
        self,
        recording: RecordingOrBlocks,
        *,
        hop: int | None = None,
        sample_rate: float | None = None,
    ) -> list[Event]:
        """The alarms of `slide`, merged where their windows overlap, touch or follow each other.

        Times are in seconds if `sample_rate` is given, or a whole recording knows its own, as a
        frame with a time index does. It warns of snapshots at the end that fill no window.
        """
        run = Run(self.source, recording, hop)
        self.expected().warn_of_rate(None if sample_rate == run.sample_rate else sample_rate)
        return run.events(sample_rate, self.axis())

    def drift(self, x: TrialsLike) -> Drift | None:
        """What `slide` would warn of on a recording or a batch, `(..., p)`, or None.

        That is a change of the noise, or a statistic that is too high for α.

        Raises:
            ValueError: if x is too short to tell, or the rule has no summary of its training data.
        """
        if is_in_blocks(x := unwrapped(x)):
            return first_drift(Run(self.source, x, None))
        checked = self.expected().snapshots(x)
        if checked.ndim == 2:
            return first_drift(
                Run(self.source, described(np.asarray(checked), None, None, breaks_of(x)), None)
            )
        trials = Segments.of([checked.shape[-2]] * math.prod(checked.shape[:-2]))
        rows = np.asarray(checked).reshape(trials.size, self.channels)
        segments = trials if checked.shape[-2] > self.n else None
        return first_drift(Run(self.source, rows, None, segments))

    @internal
    def source(self, total: int | None) -> Monitor:
        """What gives this rule to a `Run` along a recording of this length."""
        decide = functools.partial(decide_windows, self, finds_gaps=False)
        alpha = float(getattr(self.criterion, "alpha", 1))
        gaps, watch = self.gaps(), self.watch(total)
        return Monitor(decide, self.expected(), self.test, self.axis(), gaps, watch, alpha)

    @internal
    def watch(self, total: int | None) -> NoiseWatch | None:
        """A watch on a recording of this length, if the rule knows its noise."""
        record = self.record()
        if record.noise is None:
            return None
        summary = NoiseSummary.from_json(record.noise)
        return NoiseWatch(
            summary,
            record.channel_names,
            self.gaps(),
            level_free=self.test.traits().ignores_level,
            has_steering=self.test.traits().has_steering,
            total=total,
        )

    @internal
    def expected(self) -> Expected:
        """What the rule checks its input against."""

        @functools.cache
        def labels() -> Labels:
            if is_traced(self._log):
                return Labels()
            record = self.record()
            names = tuple(record.channel_names or ()) or None
            return Labels(names, record.sample_rate, tuple(record.recorded_names))

        return Expected(self.n, self.channels, self._complex, labels)

    @internal
    def record(self) -> FitRecord:
        """What the rule remembers of its fit."""
        return _unpacked(np.asarray(self._log, np.uint8).tobytes())

    @internal
    def null(self) -> Estimate:
        """The law that p-values come from."""
        return self._null

    @internal
    def axis(self) -> Axis | None:
        """Where a scan's cells lie, if the model said."""
        return self.record().axis

    @internal
    def gaps(self) -> Gaps:
        """What counts as a filled gap, on the host."""
        return jax.device_get(self._gaps or Gaps.unknown())

    @internal
    def guesses_gaps(self) -> bool:
        """Whether the user has left that on."""
        return self._gaps is not None

    @internal
    def decision_of(self, evaluation: Evaluation) -> Decision:
        """The decision on statistics and their effective sample sizes."""
        statistic, ess = evaluation
        valid, reject = ~jnp.isnan(statistic), statistic > self.threshold
        pvalue = self._null.pvalue(statistic).astype(statistic.dtype)
        if not isinstance(self.criterion, Bayes):
            # At the threshold itself, rounding must not part `reject` from `pvalue <= alpha`.
            alpha = jnp.asarray(self.criterion.alpha, pvalue.dtype)
            above = alpha * (1 + 2 * jnp.finfo(alpha.dtype).eps)
            below = alpha * (1 - 2 * jnp.finfo(alpha.dtype).eps)
            pvalue = jnp.where(reject, jnp.minimum(pvalue, below), jnp.maximum(pvalue, above))
        pvalue, ess = (jnp.where(valid, value, jnp.nan) for value in (pvalue, ess))
        return Decision(statistic, pvalue, reject, ess, valid)

    def with_criterion(self, criterion: Criterion, *, confidence: float | None = None) -> "Rule":
        """The same test at another α or other priors, without a new search or any data.

        Args:
            criterion: the new criterion.
            confidence: as in `fit`. A Neyman–Pearson rule keeps its own unless one is given.
        """
        if confidence is None and self.confidence is not None and not isinstance(criterion, Bayes):
            confidence = float(self.confidence)
        return set_threshold(self, criterion, confidence)

    def __repr__(self) -> str:
        head = f"Rule for {self.n} snapshots of {self.channels} channels"
        if not isinstance(self.threshold, np.ndarray | jax.Array) or is_traced(self):
            return head
        if self.threshold.ndim:
            return f"{head}, stacked {self.threshold.shape}"
        lines = [(name, describe(part)) for name, part in self.test.parts().items()]
        sure = "" if self.confidence is None else f" with confidence {self.confidence:g}"
        lines += [
            ("criterion", describe(self.criterion) + sure),
            ("threshold", f"{self.threshold:.6g}"),
        ]
        return f"{head}\n{tabulate([*lines])}\n{self.report}"


@functools.partial(jax.jit, static_argnames=("layout", "finds_gaps"), inline=True)
@with_own_settings
def decide_windows(
    rule: Rule, x: Trials, layout: Windows | None, *, finds_gaps: bool
) -> tuple[Decision, PerCell | None]:
    """Decisions and a scan's cells, on whole windows or along a recording in this layout.

    With `finds_gaps`, each whole window is searched for a filled gap.
    """
    cells, fitted = None, _as_fitted(rule, x)
    test = rule.test
    test.follow_own_code(jax.ShapeDtypeStruct((rule.n, rule.channels), fitted.dtype), is_quick=True)
    if isinstance(test, CellTest) and test.scanned_cells():
        cells = test.evaluate_cells(fitted) if layout is None else test.slide_cells(fitted, layout)
        evaluation = largest_of(cells, rule.n)
    else:
        evaluation = test.evaluate(fitted) if layout is None else test.slide(fitted, layout)
    # Without this, each field of a sliding decision would sum the windows anew.
    statistic, ess = evaluation if layout is None else materialise(evaluation)
    if finds_gaps and rule._gaps is not None:
        has_gap = map_chunks(rule._gaps.in_trials, x, _GAP_CHUNK, tpu_gain=1 / 4)
        statistic = jnp.where(has_gap, jnp.nan, statistic)
        cells = None if cells is None else jnp.where(has_gap[..., None], jnp.nan, cells)
    return rule.decision_of((statistic, ess)), cells


@functools.lru_cache(8)
def _unpacked(log: bytes) -> FitRecord:
    return FitRecord.unpack(np.frombuffer(log, np.uint8))


@jax.jit
def _decide(rule: Rule, x: Trials) -> Decision:
    return over_trials(lambda rule, x: decide_windows(rule, x, None, finds_gaps=True)[0], rule, x)


@jax.jit
def _scan(rule: Rule, x: Trials) -> PerCell:
    cells = over_trials(lambda rule, x: decide_windows(rule, x, None, finds_gaps=True)[1], rule, x)
    return cast(PerCell, cells)


def _traced_slide(rule: Rule, recording: RecordingLike, hop: int | None) -> Decision:
    """`slide` under a JAX transformation: one program, without the watch."""
    x = as_array(rule.expected().recording(recording))
    hop = rule.n if hop is None else check_count("hop", hop)
    starts = Windows.of(rule.n, hop).starts(len(x))
    found = Stretch(starts, _along(rule, x, hop=hop), None)
    segments = Segments.at_breaks(len(x), breaks_for_windows(breaks_of(recording), len(x), rule.n))
    return without_windows(found, segments.are_crossed(starts, rule.n)).decision


@auto_sharded
def _along(rule: Rule, x: Trial, *, hop: int) -> Decision:
    x = _as_fitted(rule, x)
    x = rule._gaps.as_nan(x) if rule._gaps else x
    layout = Windows.of(rule.n, hop)
    starts = layout.starts(len(x))
    is_shared = rule.test.traits().can_slide and len(starts) > 1

    def some(first: Index, count: int) -> Decision:
        if not is_shared:
            rows = jnp.asarray(starts)[first + jnp.arange(count)][:, None] + np.arange(rule.n)[None]
            return decide_windows(rule, x[rows], None, finds_gaps=False)[0]
        part = jax.lax.dynamic_slice_in_dim(x, first * hop, (count - 1) * hop + rule.n)
        return decide_windows(rule, layout.cut(part), layout, finds_gaps=False)[0]

    each = rule.channels * (hop if is_shared else rule.n)
    # Stretches overlap by a window, so a long window needs long ones.
    fewest = max(1, is_shared * 8 * rule.n // hop)

    def run(elements: int) -> Decision:
        return map_ranges(some, len(starts), max(elements // each, fewest))

    return by_platform(run, len(starts) * each, tpu_gain=1)


def _as_fitted(rule: Rule, x: Trials) -> Trials:
    if not rule._complex or x.dtype.kind == "c":
        return x
    return jax.tree.map(lambda v: v + 0j if jnp.ndim(v) else v, x)


@quick_jit
def _threshold(criterion: Criterion, h0: Estimate, h1: Estimate | None) -> Array:
    return criterion.threshold(h0, cast(Estimate, h1))


def set_threshold(rule: Rule, criterion: Criterion, confidence: float | None) -> Rule:
    """The rule with the threshold for this criterion. It raises the report's warnings."""
    check_goal(criterion, confidence, has_h1=rule._h1 is not None)
    null = rule._h0.for_decisions(confidence)
    threshold = _threshold(criterion, rule._h0 if isinstance(criterion, Bayes) else null, rule._h1)
    if math.isnan(threshold):
        raise ValueError(
            "The statistic is not finite on the training data, so there is no threshold. Its "
            "outliers may overflow: set them to NaN, or use a test that suppresses them."
        )
    rule = replace(
        rule, criterion=criterion, threshold=threshold, confidence=confidence, _null=null
    )
    # Leaves on the device, none weakly typed: every rule of this form then shares its programs.
    rule = jax.device_put(jax.tree.map(np.asarray, rule))
    for text in rule.report.warnings:
        warn(text, FitWarning)
    return rule


def without_guessed_gaps(rule: Rule) -> Rule:
    """The rule, for which only a NaN is a gap."""
    return replace(rule, _gaps=None)


def estimated_laws(rule: Rule) -> tuple[Estimate, Estimate | None]:
    """The estimated laws under H0 and H1, without any allowance for their error."""
    return rule._h0, rule._h1


def unset_rule(
    test: Test,
    laws: tuple[Estimate, Estimate | None],
    record: FitRecord,
    trial: jax.ShapeDtypeStruct,
    gaps: Gaps | None,
) -> Rule:
    """A rule for trials of this shape and dtype that still needs `set_threshold`."""
    n, channels = trial.shape
    fields = {
        "test": test,
        "_h0": laws[0],
        "_h1": laws[1],
        "_log": record.pack(),
        "n": n,
        "_gaps": gaps,
    }
    return assemble(Rule, fields | {"channels": channels, "_complex": trial.dtype.kind == "c"})
