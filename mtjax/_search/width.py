"""Families that have a width, and the widths that suit the data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol, TypeGuard

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.pytree import Pytree, as_tree, replace
from mtjax._base.recordings import thin
from mtjax._base.types import HostRecording, PerSnapshot, Snapshots
from mtjax._method.families import MTFunction
from mtjax._search.samples import at_each_row


class HasWidth(MTFunction, Protocol):
    """An MT-function that is a record with these fields, among others."""

    @property
    def width(self) -> ArrayLike:
        """ω."""

    @property
    def distance(self) -> Callable[[Array], Array]:
        """What ω² divides."""


def with_width(u: MTFunction, width: ArrayLike) -> HasWidth:
    """u with another width."""
    copy: Callable[..., HasWidth] = (
        replace if isinstance(u, Pytree) else getattr(type(u), "_replace", dataclasses.replace)
    )
    return copy(u, width=width)


def has_width(u: MTFunction) -> TypeGuard[HasWidth]:
    """Whether u is a record with the fields `width` and `distance`."""
    names = getattr(u, "_fields", None) or getattr(u, "__dataclass_fields__", ())
    return "width" in names and "distance" in names


def width_range(
    distance: Callable[[Snapshots], PerSnapshot], recordings: Sequence[HostRecording]
) -> tuple[float, float, float]:
    """A width too narrow for both classes, a moderate one, and one too wide to matter."""
    return range_of_distances(
        [at_each_row("The distance", as_tree(distance), x) for x in recordings]
    )


def range_of_distances(distances: Sequence[np.ndarray]) -> tuple[float, float, float]:
    """`width_range`, from each class's distances."""
    both = [thin(np.asarray(d), 2048) for d in distances]
    both = [d[d > 0].astype(float) for d in both]
    if not all(len(d) and np.median(d) < np.inf for d in both):
        raise ValueError(
            "The distance is zero or not finite on most of a recording, so no width can be "
            "chosen. Check that the data has noise in it, and that a scatter is positive "
            "definite; or use family=Constant."
        )
    typical = np.sqrt(max(np.median(d) for d in both))
    narrow = np.sqrt(min(np.quantile(d, 0.05, method="lower") for d in both)) / 3
    return float(narrow), float(1.5 * typical), float(16 * typical)
