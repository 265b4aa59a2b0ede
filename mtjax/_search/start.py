"""The member of a family that a search starts from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import jax

from mtjax._base.backend import as_scalar
from mtjax._base.pytree import is_traced
from mtjax._base.types import AnyArray
from mtjax._method.distances import Mahalanobis, Residual, check_residual
from mtjax._method.families import Constant, MTFunction
from mtjax._search.width import width_range

# An MT-function, or what builds one from a width and a distance.
Family = MTFunction | Callable[..., MTFunction]


class Start(NamedTuple):
    """Where a search begins.

    Attributes:
        is_given: whether the user chose this very member of the family.
        has_best_width: whether a model has chosen its width already.
    """

    u: MTFunction
    is_given: bool
    has_best_width: bool = False


def is_member(family: Family) -> TypeGuard[MTFunction]:
    """Whether it is an MT-function already, and not what builds one."""
    return hasattr(family, "log_weight") and not isinstance(family, type)


def start_of(
    family: Family, distance: Callable[[], Residual | Mahalanobis], recordings: Sequence[AnyArray]
) -> Start:
    """The member that was given, or one at the data's scale on the model's `distance()`."""
    if family is Constant:
        return Start(Constant(), is_given=False)
    is_given = is_member(family)
    if not is_given and not callable(family):
        raise TypeError(f"family must be a class such as Gaussian, or an instance: {family!r}.")
    used: Any = getattr(family, "distance", None) if is_given else distance()
    if isinstance(used, Residual) and not is_traced(used):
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
    return Start(u, is_given)
