"""What a comparison found, with intervals from whole blocks."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mtjax._base.imports import special

# Each often makes the very rule that its plain form does, so it counts only if it beats that.
VARIANTS = {
    "Discriminant, lags": "Discriminant",
    "Discriminant, no Adam": "Discriminant",
    "AdaptiveDetection, mismatch": "AdaptiveDetection",
}
# Real targets are often louder, and off the vector: so many dB, and this share of the whitened
# energy.
OTHER_SIGNALS = {"loud": (12.0, 0.0), "loud, off the vector": (18.0, 0.6)}
# For another signal, a test is behind by this much power. Without an α, power is taken at this
# rate.
_BEHIND, _USUAL_RATE = 0.05, 0.05
# False alarms are clearly above α at this many times it, if that is two standard errors too.
_TOO_MANY = 1.5


class Outcome(NamedTuple):
    """A test's results on one fold's held-out windows, for each hypothesis.

    Attributes:
        placements: for each window, the share of the other class that it is on the right side of.
        blocks: the stretch of time that each window is in.
    """

    placements: Sequence[np.ndarray]
    rejects: Sequence[np.ndarray]
    blocks: Sequence[np.ndarray]


def _by_block(folds: Sequence[Outcome]) -> Float[np.ndarray, "folds blocks"]:
    """Each pair of blocks' pull on the AUC, after DeLong."""
    count = min(blocks[-1] for fold in folds for blocks in fold.blocks) + 1

    def means(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        return (np.bincount(blocks, values) / np.bincount(blocks))[:count]

    return np.array([sum(map(means, fold.placements, fold.blocks)) for fold in folds])


def _margin(by_block: Float[np.ndarray, "folds blocks"]) -> float:
    """Half the width of a 95% interval. Blocks count as independent, and their windows do not."""
    by_block = by_block if by_block.shape[1] > 1 else by_block.T
    dof = by_block.size - len(by_block)
    variance = ((by_block - by_block.mean(1, keepdims=True)) ** 2).sum() / dof
    return float(special.stdtrit(dof, 0.975) * np.sqrt(variance / by_block.size))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """One test's results on held-out windows. Its figures are NaN if it failed.

    Attributes:
        auc: the area under the ROC curve.
        auc_interval: 95%, from the spread between blocks.
        size: the realised false-alarm rate.
        power: the realised detection rate.
        roc: false-alarm rates, and the power at each, `(2, K)`.
        other_powers: for an injected signal, the power for louder ones at an exact rate of α.
        error: why the test failed, or None.
    """

    auc: float = math.nan
    auc_interval: tuple[float, float] = (math.nan, math.nan)
    size: float = math.nan
    power: float = math.nan
    roc: np.ndarray | None = dataclasses.field(default=None, repr=False)
    other_powers: Mapping[str, float] = dataclasses.field(default_factory=dict)
    error: str | None = None


def _row(folds: Sequence[Outcome] | str, independent: int, alpha: float) -> Row:
    if isinstance(folds, str):
        return Row(error=folds)
    outcome = jax.tree.map(lambda *parts: np.concatenate(parts), *folds)
    auc, step = float(outcome.placements[1].mean()), 1 / independent
    held = float(np.clip(auc, step / 2, 1 - step / 2))
    logit_margin = _margin(_by_block(folds)) / (held * (1 - held))
    low, high = special.expit(special.logit(held) + np.array([-1, 1]) * logit_margin)
    sizes = np.geomspace(step, 1, 200)
    powers = np.searchsorted(np.sort(1 - outcome.placements[1]), sizes, "right")
    return Row(
        auc=auc,
        auc_interval=(max(min(float(low), auc - step), 0), min(max(float(high), auc + step), 1)),
        size=float(outcome.rejects[0].mean()),
        power=float(outcome.rejects[1].mean()),
        roc=np.stack([sizes, powers / outcome.placements[1].size]),
        other_powers={
            name: float(np.mean(places >= 1 - alpha))
            for name, places in zip(OTHER_SIGNALS, outcome.placements[2:], strict=False)
        },
    )


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Comparison:
    """What `compare` found. It prints as a table, and `plot.comparison` draws it.

    Attributes:
        rows: each test's `auc`, `auc_interval`, `size`, `power`, `roc` and `error`, by name and
            best first.
        best: the test that clearly beats all others, or None if the data cannot tell.
        verdict: that in a sentence.
        method: what the figures rest on.
    """

    rows: Mapping[str, Row]
    best: str | None
    verdict: str
    method: str

    def __repr__(self) -> str:
        width = max(map(len, ["test", *self.rows])) + 2
        lines = [f"{'test':{width}}  AUC    95% interval   false alarms   power"]
        signals = next(iter(self.rows.values()), Row()).other_powers
        lines[0] += "".join(f"   {signal}" for signal in signals)
        for name, row in self.rows.items():
            low, high = row.auc_interval
            figures = f"{row.auc:.3f}  {low:.3f} to {high:.3f}{row.size:15.3f}{row.power:8.3f}"
            figures += "".join(
                f"{v:{len(signal) + 3}.2f}" for signal, v in row.other_powers.items()
            )
            lines.append(f"{name:{width}}{f'failed: {row.error}' if row.error else figures}")
        return "\n".join(
            [*lines, "", *(textwrap.fill(t, 100) for t in (self.verdict, self.method))]
        )


def _false_alarms(rows: Mapping[str, Row], alpha: float, independent: int) -> str:
    """A sentence on the tests whose false alarms are clearly above α, if any."""
    limit = max(_TOO_MANY * alpha, alpha + 2 * (alpha * (1 - alpha) / independent) ** 0.5)
    over = [
        f"{name} ({row.size / alpha:.1f} times)" for name, row in rows.items() if row.size > limit
    ]
    return f" False alarms are clearly above alpha for {'; '.join(over)}." * bool(over)


def _other_signals(rows: Mapping[str, Row], first: str) -> str:
    """For each other signal, a sentence on whether the first test is still as good as any."""
    text = ""
    for signal, own in rows[first].other_powers.items():
        powers = {name: row.other_powers.get(signal, 0) for name, row in rows.items()}
        top = max(powers, key=powers.__getitem__)
        found = f"{first} is as good as any"
        if powers[top] > own + _BEHIND:
            found = f"{top} has more power, {powers[top]:.2f} against {own:.2f}"
        text += f" For one that is {signal}: {found}."
    return text


def summarise(
    outcomes: Mapping[str, Sequence[Outcome] | str],
    independent: Sequence[int],
    alpha: float | None,
    method: str,
) -> Comparison:
    """The table and the verdict. The classes have so many windows that do not overlap."""
    rows = {
        name: _row(outcome, min(independent), alpha or _USUAL_RATE)
        for name, outcome in outcomes.items()
    }
    rows = dict(sorted(rows.items(), key=lambda item: 1 if item[1].error else -item[1].auc))
    worked = {name: found for name in rows if not isinstance(found := outcomes[name], str)}

    def beats(name: str, other: str) -> bool:
        margin = _margin(_by_block(worked[name]) - _by_block(worked[other]))
        return rows[name].auc - rows[other].auc > margin

    first, *others = [
        name for name in worked if VARIANTS.get(name) not in worked or beats(name, VARIANTS[name])
    ] or [""]
    level, best = [name for name in others if not beats(first, name)], None
    if not worked:
        verdict = "Every test failed."
    elif rows[first].auc_interval[0] <= 0.5:
        verdict = "The data cannot tell: no test clearly separates the hypotheses."
    elif level:
        verdict = f"{first} leads, but the data cannot tell it from {' or '.join(level)}."
    else:
        best, verdict = first, f"{first} is best."
    if worked and (top := next(iter(worked))) != first:
        verdict += f" {top!r} is not clearly better than plain {VARIANTS[top]}."
    if worked and rows[first].other_powers:
        verdict = f"For a faint signal on the vector: {verdict}{_other_signals(rows, first)}"
    verdict += _false_alarms(rows, alpha, independent[0]) if alpha else ""
    return Comparison(rows=rows, best=best, verdict=verdict, method=method)
