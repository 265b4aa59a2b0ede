"""What a rule checks of the data that it is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mtjax._base.arrays import to_host, working_dtype
from mtjax._base.types import RecordingLike, Trials, TrialsLike
from mtjax._base.warn import warn
from mtjax._data.recording import (
    Names,
    Recording,
    as_fitted_on,
    by_name,
    has_names,
    rate_of,
    take_channels,
    unwrapped,
    warn_of_bad_channels,
    warn_of_rates,
)
from mtjax._data.training import rounding_warning


class Labels(NamedTuple):
    """A rule's channels, its sample rate, and all of training's channels if it left out bad
    ones."""

    names: Names | None = None
    sample_rate: float | None = None
    recorded: Names = ()


class Expected(NamedTuple):
    """The data that a rule was fitted on. Its `labels()` take time to read."""

    n: int
    channels: int
    is_complex: bool
    labels: Callable[[], Labels]

    def names(self) -> Names | None:
        """The channels' names, if they had any."""
        return self.labels().names

    def trial_type(self) -> jax.ShapeDtypeStruct:
        """The shape of a trial, and its dtype in single precision."""
        dtype = np.complex64 if self.is_complex else np.float32
        return jax.ShapeDtypeStruct((self.n, self.channels), dtype)

    def warn_of_rate(self, rate: float | None) -> None:
        """Warn if this sample rate is not that of training."""
        if rate:
            warn_of_rates(rate, self.labels().sample_rate, "The recording", "the training data")

    def check_shape(self, x: Trials | np.ndarray | jax.ShapeDtypeStruct) -> None:
        """Refuse trials of another shape or kind."""
        if x.shape[-2:] != (self.n, self.channels):
            given = f"n = {x.shape[-2]}, p = {x.shape[-1]}" if x.ndim > 1 else "one dimension"
            remedy = "For a long recording use rule.slide, or fit for this shape."
            if x.shape[-2:] == (self.channels, self.n):
                remedy = "It looks transposed: snapshots are rows, so swap the last two axes."
            raise ValueError(
                f"This rule decides on n = {self.n} snapshots of p = {self.channels} channels, "
                f"but x has {given} (shape {x.shape}). {remedy}"
            )
        self._refuse_complex(x.dtype)

    def _refuse_complex(self, dtype: np.dtype) -> None:
        if dtype.kind == "c" and not self.is_complex:
            raise ValueError("This rule was fitted on real data, but x is complex. Fit it anew.")

    def warn_of_values(self, x: Array | np.ndarray) -> None:
        """Warn of data that gives a decision, but probably not the one that was meant."""
        found = rounding_warning("x", x)
        if self.is_complex and x.dtype.kind != "c":
            found.append(
                "This rule was fitted on complex data, but x is real, which can cost all its "
                "power. Pass I and Q as complex numbers (io.read has iq=True), or fit on real data."
            )
        for text in found:
            warn(text, RuntimeWarning)

    def with_its_columns(self, x: Any) -> Any:
        """x with any columns that its reader left out and the rule needs, and without the bad
        channels of training if it is a plain array that has those too."""
        if isinstance(x, Recording | list | tuple):
            x = as_fitted_on(x, self.names(), self.channels)
        if not isinstance(x, np.ndarray | Array) or x.ndim < 2 or x.shape[-1] <= self.channels:
            return x
        names, _, recorded = self.labels()
        if has_names(x) or x.shape[-1] != len(recorded):
            return x
        places = [recorded.index(name) for name in names or ()]
        return x[..., places] if isinstance(x, Array) else take_channels(x, places)

    def _in_order(self, x: TrialsLike) -> Array | np.ndarray:
        x = unwrapped(x)
        self.warn_of_rate(rate_of(x))
        x = self.with_its_columns(x)
        if has_names(x):
            warn_of_bad_channels(x, self.names())
            x = by_name(x, self.names(), "x", "the rule")
        return x if isinstance(x, jax.Array) else to_host(x)

    def trials(self, x: TrialsLike) -> Array | np.ndarray:
        """x as checked trials, `(..., n, p)`."""
        x = self._in_order(x)
        if self.channels == 1 and x.shape[-2:] != (self.n, 1) and x.shape[-1:] == (self.n,):
            x = x[..., None]
        self.check_shape(x)
        self.warn_of_values(x)
        return x

    def snapshots(self, x: TrialsLike) -> Array | np.ndarray:
        """x as checked snapshots, `(..., p)` with two axes or more."""
        x = self._in_order(x)
        if self.channels == 1 and (x.ndim == 1 or x.shape[-1:] == (self.n,) != (1,)):
            x = x[..., None]
        if x.ndim < 2 or x.shape[-1] != self.channels:
            hint = " It looks transposed: pass x.T." * (x.ndim == 2 and len(x) == self.channels)
            raise ValueError(
                f"This rule takes snapshots as rows, (N, {self.channels}), but x has shape "
                f"{x.shape}.{hint}"
            )
        self._refuse_complex(working_dtype(x.dtype))
        return x

    def recording(self, x: RecordingLike) -> Array | np.ndarray:
        """x as one recording, `(N, p)`. It may be empty."""
        x = unwrapped(x)
        if not has_names(x) and np.shape(x) in ((0,), (0, 0)):
            return np.empty((0, self.channels), np.float32)
        if (
            self.channels == 1
            and np.ndim(x) == 2
            and np.shape(x)[1] == self.n != 1
            and not has_names(x)
        ):
            raise ValueError(f"This rule takes one channel, but x has shape {np.shape(x)}.")
        x = self.snapshots(x)
        if x.ndim != 2:
            raise ValueError(
                f"Expected one recording, (N, p), but got {x.shape}. For a batch of trials call "
                "the rule itself."
            )
        return x
