"""Where a search starts: a member of the family at the data's scale, and the widths around it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mtjax._base.backend import as_scalar, fails, namespace
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, as_tree, is_traced, replace
from mtjax._base.rows import quantile_where, thin
from mtjax._base.types import AnyArray, PerSnapshot, Snapshots
from mtjax._method.distances import Mahalanobis, Residual, check_residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.window_test import Test
from mtjax._tuning.samples import at_each_row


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


def can_sweep(test: Test) -> TypeGuard[MTTest]:
    """Whether the test is a weighted mean whose u has a width."""
    return is_weighted_mean(test) and has_width(test.u)


def at_width(test: MTTest, width: ArrayLike) -> MTTest:
    """The test with another width of u."""
    return replace(test, u=with_width(test.u, width))


# Enough for a twentieth quantile that is right to about a tenth.
_RANGE_ROWS = 2048


def width_range(
    distance: Callable[[Snapshots], PerSnapshot], recordings: Sequence[AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A width too narrow for both classes, a moderate one, and one too wide to matter."""
    return range_of_distances(
        [at_each_row("The distance", as_tree(distance), thin(x, _RANGE_ROWS)) for x in recordings]
    )


def range_of_distances(distances: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`width_range`, from each class's distances.

    For a Gaussian u, the narrow width gives all but a twentieth of the snapshots a weight below
    e⁻⁹, and the wide one gives the median snapshot a weight of 0.996.
    """
    xp, both = namespace(distances), [thin(d, _RANGE_ROWS) for d in distances]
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


# An MT-function, or what builds one from a width and a distance.
Family = MTFunction | Callable[..., MTFunction]


class Start(NamedTuple):
    """Where a search begins.

    Attributes:
        is_given: whether the user chose this very test, or this member of the family.
        has_best_width: whether a model has chosen its width already.
    """

    test: Test
    is_given: bool
    has_best_width: bool = False


def is_member(family: Family) -> TypeGuard[MTFunction]:
    """Whether it is an MT-function already, and not what builds one."""
    return hasattr(family, "log_weight") and not isinstance(family, type)


def first_member(
    family: Family, distance: Callable[[], Residual | Mahalanobis], recordings: Sequence[AnyArray]
) -> MTFunction:
    """The member that was given, or one at the data's scale on the model's `distance()`."""
    if family is Constant:
        return Constant()
    if isinstance(family, Test):
        raise TypeError(
            f"{type(family).__name__} is a whole test. Pass it as test=, with no model."
        )
    is_given = is_member(family)
    if not is_given and not callable(family):
        raise TypeError(f"family must be a class such as Gaussian, or an instance: {family!r}.")
    used: Any = getattr(family, "distance", None) if is_given else distance()
    if has_fast_form(used, Residual) and not is_traced(used):
        check_residual(used)
    u: Any = family
    if not is_given:
        width = as_scalar(width_range(used, recordings)[1])
        try:
            u = u(width, used)
        except TypeError as error:
            raise TypeError(f"family(width, distance) failed: {error} Pass an instance.") from error
    if jax.tree_util.all_leaves([u]):
        raise TypeError(
            f"{type(u).__name__} is not a pytree. Use Custom, subclass Radial, or register it "
            "with jax.tree_util.register_dataclass."
        )
    return u
