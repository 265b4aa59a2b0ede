"""Shared types, with their shapes. N counts snapshots, p channels, and K widths or cells."""

from typing import TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
from jax import Array
from jaxtyping import Float, Inexact, Int, PyTree, Shaped

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Inexact[Array, " p"]
Matrix: TypeAlias = Inexact[Array, "p p"]
Basis: TypeAlias = Inexact[Array, "p q"]

Snapshots: TypeAlias = Inexact[Array, "*batch p"]
PerSnapshot: TypeAlias = Float[Array, "*batch"]
Trial: TypeAlias = Inexact[Array, "N p"]
Trials: TypeAlias = Inexact[Array, "*batch N p"]
PerTrial: TypeAlias = Float[Array, "*batch"]
# One number for each snapshot of each trial.
Series: TypeAlias = Float[Array, "*batch N"]

# A recording that has been checked, on the host.
HostRecording: TypeAlias = Inexact[np.ndarray, "N p"]

# What users pass: arrays, and also lists and data frames.
SnapshotsLike: TypeAlias = Shaped[Array, "*batch p"] | npt.ArrayLike
TrialsLike: TypeAlias = Shaped[Array, "*batch N p"] | npt.ArrayLike
RecordingLike: TypeAlias = Shaped[Array, "N p"] | npt.ArrayLike


# An MT-function's or a score's parameters, and what an optimiser keeps beside them.
Params: TypeAlias = PyTree[Inexact[Array, "..."]]
Index: TypeAlias = int | np.integer | Int[Array | np.ndarray, ""]

# Learning runs in NumPy for `fit`, and in JAX under a transformation. These are its types: an array
# of either library; one whose library the result keeps; a number; and a truth value.
AnyArray: TypeAlias = Array | np.ndarray
ArrayT = TypeVar("ArrayT", Array, np.ndarray, AnyArray)
AnyNumber: TypeAlias = AnyArray | np.floating | np.integer | float
AnyBool: TypeAlias = AnyArray | np.bool_ | bool
