"""Choosing among the variables of a file."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from mtjax._base.warn import warn
from mtjax._data.recording import Names
from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate
from mtjax.io._recordings.screen import warn_of_left_out

RATE_NAME = re.compile(
    r"fs|sr|s_?rate|sfreq|rate|sampl(e|ing)[ _]?(rate|freq(uency)?)(_?hz)?", re.I
)
_MOST_LISTED = 12


class Variable(NamedTuple):
    """Anything that a file holds under a name.

    Attributes:
        load: gives the array, or is None for what is no numeric array.
        kind: what that is instead.
        size: how many numbers it may hold, or 0 if they only describe another variable.
        is_nested: whether it is inside a struct, a cell or a group.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray] | None
    kind: str = ""
    size: float = 0
    is_nested: bool = False

    @classmethod
    def numeric(
        cls,
        name: str,
        shape: Sequence[int],
        load: Callable[[], np.ndarray],
        *,
        is_nested: bool = False,
    ) -> "Variable":
        """An array of numbers."""
        return cls(name, tuple(map(int, shape)), load, "", math.prod(map(int, shape)), is_nested)

    def __str__(self) -> str:
        return f"{self.name} {self.shape}" if self.load else f"{self.name} ({self.kind})"


def _listing(variables: Sequence[Variable]) -> str:
    largest = sorted(variables, key=lambda variable: -variable.size)
    more = f" and {len(largest) - _MOST_LISTED} more" * (len(largest) > _MOST_LISTED)
    return ", ".join(map(str, largest[:_MOST_LISTED])) + more or "nothing"


def _as_path(name: str) -> str:
    return name.replace("/", ".").strip(".")


def _named(variables: Sequence[Variable], name: str) -> Variable:
    found = [v for v in variables if v.name == name] or [
        v for v in variables if _as_path(v.name) == _as_path(name)
    ]
    if not found or found[0].load is None:
        remedy = " Save its numbers as a plain matrix." * bool(found)
        raise FormatError(
            f"it has no numeric variable {name!r}. It holds {_listing(variables)}.{remedy}"
        )
    return found[0]


def choose(variables: Sequence[Variable], name: str | None) -> Variable:
    """The named numeric array, or the only one that could be a recording."""
    if name is not None:
        return _named(variables, name)
    numeric = [v for v in variables if v.load and v.size > 1]
    numeric = numeric or [v for v in variables if v.load and math.prod(v.shape) > 1]
    if not numeric:
        raise FormatError(
            f"it holds no numeric array to read, only {_listing(variables)}. Save the recording as "
            "a matrix."
        )
    flat = [v for v in numeric if len(v.shape) < 3]
    flat = [v for v in flat if not v.is_nested] or flat or numeric
    larger = [v for v in variables if v.size > flat[0].size]
    is_vector = flat[0].size == max(flat[0].shape)
    if len(flat) > 1 or (larger and is_vector):
        cube = f" {OF_THREE_AXES}" * any(len(v.shape) > 2 for v in numeric)
        raise FormatError(
            f"it holds several matrices or other variables: {_listing(variables)}. Choose with "
            f"variable=NAME.{cube}"
        )
    if larger:
        warn(f"Read {flat[0]}, beside the larger {_listing(larger)}. To choose, use variable=NAME.")
    return flat[0]


OF_THREE_AXES = (
    "If three axes hold trials, the commands read them as they are. In Python, load them yourself "
    "and pass np.moveaxis(x, channel_axis, -1) to fit. If they do not, save one slice, such as "
    "x[0], or reshape with the channels last."
)


def as_matrix(x: np.ndarray, *, has_row_vectors: bool = False) -> tuple[np.ndarray, Names | None]:
    """A stored array as a matrix, with the names of its fields if it has any."""
    fields = x.dtype.names or ()
    if x.ndim == 1 and (names := tuple(name for name in fields if x.dtype[name].kind in "iufc")):
        warn_of_left_out([(k, name) for k, name in enumerate(fields) if name not in names])
        return structured_to_unstructured(x[list(names)]), names
    if x.dtype.kind not in "iufc" or x.ndim > 2:
        remedy = OF_THREE_AXES if x.ndim > 2 else "Save it as (snapshots, channels)."
        raise FormatError(
            f"it holds {x.dtype} of shape {x.shape}, but a recording is a numeric vector or "
            f"matrix. {remedy}"
        )
    return (x.reshape(-1, 1) if x.ndim < 2 or (has_row_vectors and len(x) == 1) else x), None


def oriented(
    x: np.ndarray, request: Request, rate: float | None, *, has_row_vectors: bool = False
) -> Opened:
    """A stored array as a recording. A vector is one channel, whichever way it lies."""
    if request.trials and x.ndim == 3:
        x = x.swapaxes(1, 2) if request.channels_as_rows else x
        rows = as_matrix(x.reshape(len(x) * x.shape[1], x.shape[2]))[0]
        samples = Samples.of(rows.T if request.channels_as_rows else rows)
        return Opened(samples, None, rate, trial_length=x.shape[1])
    matrix, names = as_matrix(x, has_row_vectors=has_row_vectors)
    is_vector = x.ndim < 2 or (has_row_vectors and len(x) == 1)
    return Opened(
        Samples.of(matrix.T if is_vector and request.channels_as_rows and not names else matrix),
        names,
        rate,
    )


def oriented_variable(
    chosen: Variable, request: Request, rate: float | None, *, has_row_vectors: bool = False
) -> Opened:
    """A numeric variable as a recording."""
    if len(chosen.shape) > 2 + request.trials:
        raise FormatError(f"{chosen} is no vector or matrix. {OF_THREE_AXES}")
    x = cast(Callable[[], np.ndarray], chosen.load)()
    return oriented(x, request, rate, has_row_vectors=has_row_vectors)


def open_variable(
    variables: Sequence[Variable], request: Request, *, has_row_vectors: bool = False
) -> Opened:
    """The chosen variable, with the sample rate if one number beside it is named as that."""
    chosen = choose(variables, request.variable)
    family, rates = _as_path(chosen.name).rpartition(".")[0], []
    for variable in variables:
        parent, _, name = _as_path(variable.name).rpartition(".")
        if (
            variable.load
            and variable.size == 1
            and parent in (family, "")
            and RATE_NAME.fullmatch(name)
        ):
            rates.append((parent == family, as_rate(variable.load()) or 0))
    rate = max(rates, default=(0, 0))[1] or None
    return oriented_variable(chosen, request, rate, has_row_vectors=has_row_vectors)
