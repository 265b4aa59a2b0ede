"""What a rule remembers of its fit, and that in words and figures."""

import dataclasses
import json
import math
import statistics
import textwrap
from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtjax._base.compiling import quick_jit
from mtjax._calibration.estimates import INTERVAL, Estimate
from mtjax._method.criteria import Bayes, Criterion
from mtjax._models.clutter.scanning import Axis
from mtjax._models.clutter.sensitivity import DETECTABLE_POWER, Sensitivity

# A record is padded to a multiple of this, so that most rules share their compiled programs.
_BLOCK_BYTES = 2**14


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitRecord:
    """What does not change with the threshold, and no compiled program needs.

    The names of these fields are part of the file format. A new one needs a default.

    Attributes:
        calibration: how the law under H0 was estimated, and why.
        amount: how much data that law rests on, counted in `unit`.
        search: how the test was chosen. `path`, `widths` and `converged` are as in `Report`.
        noise: a `NoiseSummary`, as JSON.
        recorded_names: all the channels of training, if bad ones were left out.
    """

    calibration: str
    amount: int
    unit: str
    search: str | None = None
    path: Sequence[float] = ()
    widths: Sequence[float] | None = None
    converged: bool = True
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    sensitivity: Sensitivity | None = None
    channel_names: Sequence[str] | None = None
    sample_rate: float | None = None
    axis: Axis | None = None
    noise: Mapping[str, object] | None = None
    recorded_names: Sequence[str] = ()

    def pack(self) -> np.ndarray:
        """The record as bytes of a fixed length.

        As a leaf it travels with the rule through `jit`, `vmap` and files; as static text it would
        recompile for each fit.
        """
        text = json.dumps(vars(self)).encode()
        return np.frombuffer(text.ljust(-(-len(text) // _BLOCK_BYTES) * _BLOCK_BYTES), np.uint8)

    @classmethod
    def unpack(cls, packed: Array | np.ndarray) -> Self:
        """The inverse of `pack`."""
        fields = json.loads(np.asarray(packed, np.uint8).tobytes())
        curve, axis = fields.get("sensitivity"), fields.get("axis")
        return cls(
            **fields | {"sensitivity": curve and Sensitivity(*curve), "axis": axis and Axis(*axis)}
        )


_quantile = statistics.NormalDist().inv_cdf
# The data does not support a rate whose interval reaches this many times above it.
_WIDEST_RATIO = 4.0


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """What a fit found. The intervals are 95%, and cover the error of finite training data.

    Attributes:
        size: the predicted false-alarm rate.
        size_interval: bounds on the true one, widened if need be to hold `size`.
        power: the predicted detection rate, or None without H1 data. Its normal deviate is
            discounted by its own variance, so that a small training set promises little.
        power_interval: bounds on the true one.
        risk: the predicted Bayes risk, or None under Neyman–Pearson.
        detectable_snr_db: for `AdaptiveDetection` and `Scan`, the level of a Gaussian signal that
            is detected 9 times in 10, on the scale of their `snr_db`. Otherwise None.
        calibration: how the threshold was set, and why.
        search: how u was chosen.
        path: the search's loss at each width, or its held-out loss at each step.
        widths: the widths of a line search, or None.
        converged: whether the search settled.
        warnings: what `fit` warned of.
        notes: advice.
    """

    size: float
    size_interval: tuple[float, float]
    power: float | None
    power_interval: tuple[float, float] | None
    risk: float | None
    detectable_snr_db: float | None = None
    calibration: str
    search: str | None
    path: np.ndarray
    widths: np.ndarray | None
    converged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        def rate(value: float | None, interval: tuple[float, float] | None) -> str | None:
            if value is None or interval is None:
                return None
            return f"{value:.3g} (95% interval {interval[0]:.2g} to {interval[1]:.2g})"

        return tabulate(
            [
                ("search", self.search and self.search + ", not converged" * (not self.converged)),
                ("calibration", self.calibration),
                ("false alarms", rate(self.size, self.size_interval)),
                ("power", rate(self.power, self.power_interval)),
                ("risk", None if self.risk is None else f"{self.risk:.3g}"),
                *(("warning", text) for text in self.warnings),
                *(("note", text) for text in self.notes),
            ]
        )


def tabulate(lines: list[tuple[str, str | None]]) -> str:
    """Labelled lines, wrapped. Those without a text are left out."""
    return "\n".join(
        textwrap.fill(text, 100, initial_indent=f"  {label:14}", subsequent_indent=" " * 16)
        for label, text in lines
        if text
    )


@quick_jit
def _rate_at(law: Estimate, threshold: Array) -> Array:
    # A statistic that ties with the threshold raises no alarm, and a table steps just past it.
    above = jnp.where(threshold == 0, 1e-30, jnp.nextafter(threshold, jnp.inf))
    return jnp.stack([law.sf(above), law.deviate(above), law.error(above)])


def _tail(deviate: float) -> float:
    return math.erfc(deviate / 2**0.5) / 2


def _rate(law: Estimate, threshold: Array) -> tuple[float, float, float, tuple[float, float]]:
    """P(T > threshold), its deviate, the deviate's error, and the interval."""
    if math.isinf(threshold):
        deviate, error = float(threshold), 0.0
        rate = _tail(deviate)
    else:
        rate, deviate, error = np.asarray(_rate_at(law, threshold)).tolist()
    interval = (_tail(deviate + INTERVAL * error), _tail(deviate - INTERVAL * error))
    return rate, deviate, error, interval


def _support_warning(alpha: float, deviate: float, error: float, record: FitRecord) -> list[str]:
    """A warning if the calibration data leaves the false-alarm rate too uncertain."""
    if np.isinf(deviate):
        return [
            f"The rule never decides for H1: {record.amount:,} {record.unit} give no p-value as "
            f"small as alpha = {alpha:.3g}. Calibrate on {round(100 / alpha):,}, or choose a "
            "larger alpha."
        ]
    ceiling = min(_WIDEST_RATIO * alpha, (1 + alpha) / 2)
    factor = (INTERVAL * error / (_quantile(ceiling) - _quantile(alpha))) ** 2
    if factor <= 1:
        return []
    needed = float(f"{factor * record.amount:.2g}")
    remedy = "Choose a larger alpha."
    if record.amount:
        remedy = (
            f"It would take about {needed:,.0f} {record.unit} or more, where there are "
            f"{record.amount:,}; or choose a larger alpha."
        )
    return [
        f"The H0 data cannot support alpha = {alpha:.3g}: the true false-alarm rate is uncertain "
        f"by more than a factor of {_WIDEST_RATIO:g}. {remedy}"
    ]


def _sensitivity_note(curve: Sensitivity | None, level: float | None) -> list[str]:
    if curve is None or level is None:
        return []
    if np.isinf(level):
        return ["No signal level is detected reliably. Use a larger n or alpha, or record more."]
    vector = "the steering vector" if curve.cell is None else f"row {curve.cell} of the bank"
    amplitude = 10 ** ((level - curve.gain_db) / 20)
    return [
        f"A signal at {level:.1f} dB after whitening is detected with power {DETECTABLE_POWER}. "
        f"In the data's units that is {vector} times an rms amplitude of {amplitude:.3g}."
    ]


def make_report(
    criterion: Criterion,
    threshold: Array,
    laws: tuple[Estimate, Estimate, Estimate | None],
    record: FitRecord,
) -> Report:
    """The report at this threshold, from the predictive and estimated H0 laws and the H1 law."""
    predictive, h0, h1 = laws
    size = _rate(predictive, threshold)[0]
    _, deviate, error, size_interval = _rate(h0, threshold)
    # Far beyond the data, the mean rate comes from rare training sets outside the interval.
    size_interval = (size_interval[0], max(size_interval[1], size))
    warnings = list(record.warnings)
    power = power_interval = risk = None
    if h1 is not None:
        _, deviate1, error1, power_interval = _rate(h1, threshold)
        cautious = deviate1 + min(error1, INTERVAL) * error1
        power = _tail(cautious)
    if isinstance(criterion, Bayes):
        prior0, loss10, loss01 = (float(np.asarray(value)) for value in vars(criterion).values())
        risk = loss10 * prior0 * size + loss01 * (1 - prior0) * _tail(-cautious)
        if math.isinf(threshold):
            warnings.append(
                f"Always deciding H{int(threshold < 0)} costs less than any threshold, so the "
                "rule ignores the data. Check the priors and losses, or use a larger n."
            )
    else:
        warnings += _support_warning(float(np.asarray(criterion.alpha)), deviate, error, record)
    detectable = record.sensitivity.detectable_db(float(threshold)) if record.sensitivity else None
    return Report(
        size=size,
        size_interval=size_interval,
        power=power,
        power_interval=power_interval,
        risk=risk,
        detectable_snr_db=detectable,
        calibration=record.calibration,
        search=record.search,
        path=np.array(record.path),
        widths=np.array(record.widths) if record.widths else None,
        converged=record.converged,
        warnings=tuple(warnings),
        notes=(*_sensitivity_note(record.sensitivity, detectable), *record.notes),
    )


def describe(node: object) -> str:
    """A class's name with its scalar settings and the kind of its distance."""
    if isinstance(node, str):
        return node
    settings = [
        f"{name}={value:.4g}" if name != "distance" else type(value).__name__
        for name, value in getattr(node, "__dict__", {}).items()
        if name == "distance" or getattr(value, "shape", None) == ()
    ]
    return type(node).__name__ + (f"({', '.join(settings)})" if settings else "")
