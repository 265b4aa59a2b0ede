"""Whether a fast form applies, or would pass by a method that the user has written."""

import inspect
from typing import TypeGuard, TypeVar

import numpy as np

from mtjax._base.pytree import MethodT, is_traced
from mtjax._base.types import AnyArray
from mtjax._base.warn import warn

NodeT = TypeVar("NodeT")


def hook(method: MethodT) -> MethodT:
    """Mark a method that subclasses write, and that every fast form of its class calls."""
    vars(method)["is_hook"] = True
    return method


def is_ours(code: object) -> bool:
    """Whether this package defines the class or function."""
    return str(getattr(code, "__module__", "")).startswith("mtjax.")


def writer_of(node: object, method: str) -> type:
    """The class whose version of the method the node has."""
    return next(cls for cls in type(node).__mro__ if method in vars(cls))


def overrides(node: object, method: str) -> bool:
    """Whether a subclass or a mixin of the user's has written this method."""
    return not is_ours(writer_of(node, method))


def has_fast_form(node: object, cls: type[NodeT]) -> TypeGuard[NodeT]:
    """Whether code that is written for `cls` may stand in for the node's own methods.

    It may if the node is a `cls`, and the user has overridden none of its methods but the hooks.
    """
    if not isinstance(node, cls):
        return False
    if is_ours(type(node)):
        return True
    return not any(
        overrides(node, name)
        for name, method in inspect.getmembers(cls, inspect.isfunction)
        if (name == "__call__" or not name.startswith("__")) and not hasattr(method, "is_hook")
    )


def check_unchanged(found: AnyArray, assumed: AnyArray, problem: str) -> None:
    """For a formula that has no plain form: refuse an override that gives other values than those
    it assumes. Traced values cannot show that, and get a warning."""
    if is_traced((found, assumed)):
        warn(problem)
    elif not np.allclose(found, assumed, 1e-4, 0, equal_nan=True):
        raise TypeError(problem)
