"""What a rule says."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from mtjax._base.backend import namespace
from mtjax._base.pytree import Pytree, replace
from mtjax._base.types import PerTrial
from mtjax._base.warn import warn


class Decision(Pytree):
    """What a rule says of each trial. Every field has the batch's shape, `(...)`.

    Attributes:
        statistic: T. NaN if the trial is not valid.
        pvalue: P(T ≥ statistic) under H0, from the calibration that gave the threshold.
        reject: whether T is above the threshold, which decides for H1. False if not valid.
        ess: the effective sample size of the trial's weights; n for a test that has none.
        valid: False if the trial holds a NaN, a filled gap or a break in time, or no
            snapshot with any weight.
    """

    statistic: PerTrial
    pvalue: PerTrial
    reject: Bool[Array, "*batch"]
    ess: PerTrial
    valid: Bool[Array, "*batch"]


class Stretch(NamedTuple):
    """Consecutive windows of a recording, on the host: where they start, and what was decided."""

    starts: Int[np.ndarray, " windows"]
    decision: Decision
    cells: Float[np.ndarray, "windows K"] | None


def without_windows(stretch: Stretch, is_out: Bool[np.ndarray, " windows"]) -> Stretch:
    """The stretch, in which the windows that are out are not valid."""
    if not is_out.any():
        return stretch
    xp = namespace(stretch.decision)
    fields = {
        name: xp.where(is_out, False if value.dtype == bool else np.nan, value)
        for name, value in vars(stretch.decision).items()
    }
    cells = None if stretch.cells is None else xp.where(is_out[:, None], np.nan, stretch.cells)
    return Stretch(stretch.starts, replace(stretch.decision, **fields), cells)


def joined(stretches: Sequence[Stretch]) -> Stretch:
    """One stretch from several."""
    if len(stretches) == 1:
        return stretches[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *stretches)


def warn_of_invalid(invalid: int, total: int) -> None:
    """Warn, at the user's call, if any of so many trials was not valid."""
    if invalid:
        warn(
            f"{invalid} of {total} trials hold a NaN, a gap that was filled with zeros or "
            "one repeated snapshot, a break in time, or nothing but overflowing snapshots. They "
            "have valid=False, a NaN statistic and reject=False; repair them or leave them out. "
            "If zeros and repeats are data, pass guess_gaps=False.",
            RuntimeWarning,
        )


def undecided(starts: np.ndarray, cells: int, dtype: np.dtype) -> Stretch:
    """Windows that are not valid."""
    values, flags = np.full(len(starts), np.nan, dtype), np.zeros(len(starts), bool)
    fields: list[jax.Array] = [values, values, flags, values, flags]  # type: ignore[list-item]
    return Stretch(starts, Decision(*fields), np.tile(values[:, None], cells) if cells else None)
