"""JAX's settings that the library's own arithmetic relies on, whatever the caller's are."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def with_own_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Trace the function with real and complex arrays free to mix, and products in full precision.

    Code that also runs in NumPy writes `@`, which cannot name a precision.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
