"""Families that have a width, and the widths that suit the data."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol, TypeGuard

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.backend import fails, namespace
from mtjax._base.pytree import Pytree, as_tree, replace
from mtjax._base.rows import quantile_where, thin
from mtjax._base.types import AnyArray, PerSnapshot, Snapshots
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
    distance: Callable[[Snapshots], PerSnapshot], recordings: Sequence[AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A width too narrow for both classes, a moderate one, and one too wide to matter."""
    return range_of_distances(
        [at_each_row("The distance", as_tree(distance), x) for x in recordings]
    )


def range_of_distances(distances: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`width_range`, from each class's distances.

    For a Gaussian u, the narrow width gives all but a twentieth of the snapshots a weight below
    e⁻⁹, and the wide one gives the median snapshot a weight of 0.996.
    """
    xp, both = namespace(distances), [thin(d, 2048) for d in distances]
    low, middle = (
        xp.sqrt(xp.stack([quantile_where(d, d > 0, level, empty=np.inf) for d in both]))
        for level in (0.05, 0.5)
    )
    if fails(middle.max() < np.inf):
        raise ValueError(
            "The distance is zero or not finite on most of a recording, so no width can be "
            "chosen. Check that the data has noise in it, and that a scatter is positive "
            "definite; or use family=Constant."
        )
    return low.min() / 3, 1.5 * middle.max(), 16 * middle.max()
