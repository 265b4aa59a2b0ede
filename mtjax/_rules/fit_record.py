"""What a rule remembers of its fit."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jax import Array

from mtjax._base.axis import Axis
from mtjax._tuning.tuning import Sensitivity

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
