"""`jax.jit` for programs that run for less time than they take to compile."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax

from mtjax._base.pytree import is_traced
from mtjax._base.running.settings import with_own_settings

FunctionT = TypeVar("FunctionT", bound=Callable[..., object])

# In JAX 0.10, the last for Python 3.11, XLA's older CPU emitters take a third off a first fit.
# JAX 0.12 has dropped the option, and is as quick without it. There this is `jax.jit`.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def quick_jit(function: FunctionT, static_argnames: Sequence[str] = ()) -> FunctionT:
    """For `fit`'s own programs, which no other `jit` encloses. It changes no global setting."""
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
