"""How the library's programs are traced and compiled, and how they avoid compiling again."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np

from mtjax._base.backend import is_tracing
from mtjax._base.pytree import is_traced
from mtjax._base.types import ArrayT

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


FunctionT = TypeVar("FunctionT", bound=Callable[..., object])

# In JAX 0.10, the last for Python 3.11, XLA's older CPU emitters take a third off a first fit.
# JAX 0.12 has dropped the option, and is as quick without it. There this is `jax.jit`.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: FunctionT, static_argnames: Sequence[str] = ()) -> FunctionT:
    """`jax.jit` for programs that run for less time than they take to compile, as `fit`'s do."""
    function = cast(FunctionT, with_own_settings(function))
    plain = jax.jit(function, static_argnames=static_argnames)
    quick = jax.jit(function, static_argnames=static_argnames, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        return (quick if _has_options() and not is_traced((args, kwargs)) else plain)(
            *args, **kwargs
        )

    return cast(FunctionT, call)


@functools.cache
def _has_options() -> bool:
    """Whether this XLA knows them."""
    try:
        jax.jit(lambda: 0, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Two lengths in each octave, away from powers of two and round numbers, where recordings cluster.
_STEPS = (35, 53)
_SHORTEST = 512


def padded_length(size: int, n: int = 1) -> int:
    """The length to pad to. One of under four decisions keeps its own, which sets its windows.

    So does one under `jit`, which compiles for each length anyway.
    """
    if size < max(_SHORTEST, 4 * n) or is_tracing():
        return size
    lengths = (step << shift for shift in itertools.count() for step in _STEPS)
    return next(length for length in lengths if length >= size)


def padded(x: ArrayT, length: int, fill: float | None = None) -> ArrayT | np.ndarray:
    """x continued to this length with `fill`, or with its own rows again."""
    if len(x) == length:
        return x
    extra = length - len(x)
    tail = (
        np.resize(x[:extra], (extra, *x.shape[1:]))
        if fill is None
        else np.full(extra, fill, x.dtype)
    )
    return np.concatenate([x, tail])
