"""Eager checks of numeric options."""

from typing import Any

import numpy as np

from mtjax._base.limits import LIMITS
from mtjax._base.pytree import is_traced


def check_probability(name: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if np.ndim(value) or not 0 < np.asarray(value) < 1:
        raise ValueError(f"{name} must be one number strictly between 0 and 1, but is {value}.")


def check_positive(name: str, value: Any, below: float = np.inf) -> None:
    """Refuse numbers that are not above 0 and under `below`, if their values are known."""
    if is_traced(value):
        return
    known = np.asarray(value)
    if not ((known > 0) & (known < below)).all():
        wanted = "positive and finite" if below == np.inf else f"strictly between 0 and {below:g}"
        raise ValueError(f"{name} must be {wanted}, but is {value}.")


def check_count(name: str, value: Any) -> int:
    """`value` as an int, which must be at least 1, and within its limit if `name` has one."""
    if isinstance(value, int | float | np.integer) and LIMITS.get(name, np.inf) < value < np.inf:
        raise ValueError(f"{name} can be at most {LIMITS[name]:,}, but is {value:,}. Use fewer.")
    whole = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and value % 1 == 0
    if not whole or value < 1:
        raise ValueError(f"{name} must be a whole number, at least 1, but is {value!r}.")
    return int(value)


def checked_band(band: Any, sample_rate: Any) -> tuple[float, float]:
    """The lowest and highest frequency, which must lie under half of a valid sample rate."""
    if np.ndim(sample_rate) or not 0 < sample_rate < np.inf:
        raise ValueError(f"sample_rate must be a positive number, but is {sample_rate}.")
    if np.shape(band) != (2,) or not 0 <= band[0] < band[1] <= sample_rate / 2:
        raise ValueError(
            f"band must be (low, high) in Hz, up to half the sample rate, {sample_rate / 2:g} Hz, "
            f"but is {band}."
        )
    return float(band[0]), float(band[1])
