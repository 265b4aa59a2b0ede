"""A fitted decision rule."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from mtjax._base.arrays import to_host
from mtjax._base.batch import stream
from mtjax._base.options import check_probability
from mtjax._base.pytree import Pytree, assemble, is_traced, replace, static
from mtjax._base.sharding import over_trials
from mtjax._base.types import PerCell, PerTrial, Trials, TrialsLike
from mtjax._calibration.estimates import Estimate
from mtjax._method.criteria import Bayes, Criterion, check_criterion
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._rules.fit_record import FitRecord
from mtjax._rules.report import FitWarning, Report, make_report, tabulate
from mtjax._statistics.statistic import Test


class Decision(Pytree):
    """What a rule says of each trial. Every field has the batch's shape, `(...)`.

    Attributes:
        statistic: T. NaN if the trial is not valid.
        pvalue: P(T ≥ statistic) under H0, from the calibration that gave the threshold.
        reject: whether T is above the threshold, which decides for H1. False if not valid.
        ess: the effective sample size of the trial's weights; n for a test that has none.
        valid: False if the trial holds a NaN, or no snapshot with any weight.
    """

    statistic: PerTrial
    pvalue: PerTrial
    reject: Bool[Array, "*batch"]
    ess: PerTrial
    valid: Bool[Array, "*batch"]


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

    def __call__(self, x: TrialsLike) -> Decision:
        """Decide on trials, `(..., n, p)`. With one channel, `(..., n)` will do."""
        decision = stream(_decide, self, self._trials(x))
        if not is_traced(decision) and decision.valid.is_fully_addressable:
            invalid = np.count_nonzero(~np.asarray(decision.valid))
            if invalid:
                warnings.warn(
                    f"{invalid} of {decision.valid.size} trials hold a NaN or nothing but "
                    "overflowing snapshots. They have valid=False, a NaN statistic and "
                    "reject=False; repair them or leave them out.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return decision

    def _trials(self, x: TrialsLike) -> Array | np.ndarray:
        x = x if isinstance(x, jax.Array) else to_host(x)
        if self.channels == 1 and x.shape[-2:] != (self.n, 1) and x.shape[-1:] == (self.n,):
            x = x[..., None]
        check_trials(self, x)
        return x

    def scan(self, x: TrialsLike) -> PerCell:
        """A `Scan` rule's statistic in each cell: `(..., n, p)` → `(..., K)`.

        It is on the scale of `threshold`, and its largest value is the rule's statistic.
        """
        if not self.test.cell_count():
            raise ValueError("This rule has no cells to scan. Fit one with model=Scan(steerings).")
        return stream(_scan, self, self._trials(x))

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
        lines = [(name, _describe(part)) for name, part in self.test.parts().items()]
        sure = "" if self.confidence is None else f" with confidence {self.confidence:g}"
        lines += [
            ("criterion", _describe(self.criterion) + sure),
            ("threshold", f"{self.threshold:.6g}"),
        ]
        return f"{head}\n{tabulate([*lines])}\n{self.report}"


def _describe(node: object) -> str:
    """A class's name with its scalar settings and the kind of its distance."""
    if isinstance(node, str):
        return node
    settings = [
        f"{name}={value:.4g}" if name != "distance" else type(value).__name__
        for name, value in getattr(node, "__dict__", {}).items()
        if name == "distance" or getattr(value, "shape", None) == ()
    ]
    return type(node).__name__ + (f"({', '.join(settings)})" if settings else "")


@jax.jit
def _decide(rule: Rule, x: Trials) -> Decision:
    return over_trials(_decide_locally, rule, x)


@jax.jit
def _scan(rule: Rule, x: Trials) -> PerCell:
    return over_trials(lambda rule, x: rule.test.evaluate_cells(_as_fitted(rule, x)), rule, x)


def _as_fitted(rule: Rule, x: Trials) -> Trials:
    return x.astype(jnp.result_type(x, 1j)) if rule._complex else x


def _decide_locally(rule: Rule, x: Trials) -> Decision:
    statistic, ess = rule.test.evaluate(_as_fitted(rule, x))
    valid, reject = ~jnp.isnan(statistic), statistic > rule.threshold
    pvalue = rule._null.pvalue(statistic).astype(statistic.dtype)
    if not isinstance(rule.criterion, Bayes):
        # At the threshold itself, rounding must not part `reject` from `pvalue <= alpha`.
        alpha = jnp.asarray(rule.criterion.alpha, pvalue.dtype)
        above = alpha * (1 + 2 * jnp.finfo(alpha.dtype).eps)
        below = alpha * (1 - 2 * jnp.finfo(alpha.dtype).eps)
        pvalue = jnp.where(reject, jnp.minimum(pvalue, below), jnp.maximum(pvalue, above))
    pvalue, ess = (jnp.where(valid, value, jnp.nan) for value in (pvalue, ess))
    return Decision(statistic, pvalue, reject, ess, valid)


@jax.jit
def _threshold(criterion: Criterion, h0: Estimate, h1: Estimate) -> Array:
    return criterion.threshold(h0, h1)


def check_goal(criterion: Criterion, confidence: float | None, *, has_h1: bool = True) -> None:
    """Refuse a criterion and confidence that cannot be served."""
    check_criterion(criterion)
    if confidence is not None:
        check_probability("confidence", confidence)
    if isinstance(criterion, Bayes) and confidence is not None:
        raise ValueError("confidence bounds a false-alarm rate, so it needs NeymanPearson(alpha).")
    if isinstance(criterion, Bayes) and not has_h1:
        raise ValueError("A Bayes threshold needs the law under H1. Pass h1, or use NeymanPearson.")


def set_threshold(rule: Rule, criterion: Criterion, confidence: float | None) -> Rule:
    """The rule with the threshold for this criterion. It raises the report's warnings."""
    check_goal(criterion, confidence, has_h1=rule._h1 is not None)
    null = rule._h0.for_decisions(confidence)
    threshold = _threshold(criterion, rule._h0 if isinstance(criterion, Bayes) else null, rule._h1)
    if np.isnan(threshold):
        raise ValueError(
            "The statistic is not finite on the training data, so there is no threshold. Its "
            "outliers may overflow: use a family that suppresses them, such as Gaussian."
        )
    rule = replace(
        rule, criterion=criterion, threshold=threshold, confidence=confidence, _null=null
    )
    # Leaves on the device, none weakly typed: every rule of this form then shares its programs.
    rule = jax.device_put(jax.tree.map(np.asarray, rule))
    for text in rule.report.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return rule


def check_trials(rule: Rule, x: Trials | np.ndarray | jax.ShapeDtypeStruct) -> None:
    """Refuse trials of another shape or kind than the rule decides on."""
    expected = (rule.n, rule.channels)
    if x.shape[-2:] != expected:
        given = f"n = {x.shape[-2]}, p = {x.shape[-1]}" if x.ndim > 1 else "one dimension"
        remedy = "Cut the recording into windows of that shape, or fit for this one."
        if x.shape[-2:] == expected[::-1]:
            remedy = "It looks transposed: snapshots are rows, so swap the last two axes."
        raise ValueError(
            f"This rule decides on n = {rule.n} snapshots of p = {rule.channels} channels, "
            f"but x has {given} (shape {x.shape}). {remedy}"
        )
    if x.dtype.kind == "c" and not rule._complex:
        raise ValueError("This rule was fitted on real data, but x is complex. Fit it anew.")


def trial_type(rule: Rule) -> jax.ShapeDtypeStruct:
    """The shape of the rule's trials, and their dtype in single precision."""
    return jax.ShapeDtypeStruct(
        (rule.n, rule.channels), np.complex64 if rule._complex else np.float32
    )


def null_estimate(rule: Rule) -> Estimate:
    """The estimated law under H0, without any allowance for its error."""
    return rule._h0


def unset_rule(
    test: Test,
    laws: tuple[Estimate, Estimate | None],
    record: FitRecord,
    trial: jax.ShapeDtypeStruct,
) -> Rule:
    """A rule for trials of this shape and dtype that still needs `set_threshold`."""
    n, channels = trial.shape
    fields = {"test": test, "_h0": laws[0], "_h1": laws[1], "_log": record.pack(), "n": n}
    return assemble(Rule, fields | {"channels": channels, "_complex": trial.dtype.kind == "c"})
