"""Control flow that runs in NumPy on known values, and in JAX on traced ones.

Learning is written once against these. `fit` runs it on the host, where nothing has to compile and
only the branch that is needed runs. `tune` and `objective` trace the same code.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from mtjax._base import loops
from mtjax._base.pytree import is_traced
from mtjax._base.types import AnyBool, AnyNumber, Index

Tree = TypeVar("Tree")


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_tracing() -> bool:
    """Whether an enclosing `jit` is recording operations, even those on known values."""
    return is_traced(jax.device_put(0))


def fetch(tree: Tree) -> Tree:
    """The arrays on the host, unless they are traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def constant(tree: Tree) -> Tree:
    """The arrays without their derivatives. Use it only where the result does not move with them:
    for a discrete choice, or a choice of units or coordinates."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StaticBool:
    """A condition that is part of a tree's structure, so that `jit` compiles only its branch."""

    value: bool

    def __bool__(self) -> bool:
        return self.value


def as_condition(value: AnyBool) -> "StaticBool | jax.Array":
    """A boolean to pass through `jit`, for `branch`."""
    return cast(jax.Array, value) if is_traced(value) else StaticBool(bool(value))


def branch(
    condition: AnyBool | StaticBool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]
) -> Tree:
    """`lax.cond`, or a plain `if` when the condition is known."""
    if is_traced(condition):
        return loops.cond(cast(jax.Array, condition), if_true, if_false)
    return if_true() if condition else if_false()


def select(condition: AnyBool, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees of the same structure."""
    if is_traced(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def take(stacked: Tree, index: Index) -> Tree:
    """These entries along the first axis of every array."""
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], stacked)


def map_over(function: Callable[[PyTree], Tree], items: PyTree) -> Tree:
    """`lax.map`: the function's results on each entry along the first axis, stacked."""
    if is_tracing():
        return lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    results = fetch([function(take(items, k)) for k in range(count)])
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *results)


def while_loop(
    goes_on: Callable[[Tree], AnyBool], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`. Gradients cannot pass through it."""
    if is_tracing():
        return loops.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def iterate(step: Callable[[Tree], tuple[Tree, AnyBool]], state: Tree, most: int) -> Tree:
    """Apply `step` up to `most` times, differentiably. It gives the next state, and whether that
    has settled."""

    def once(last: tuple[Tree, AnyBool], _: None = None) -> tuple[tuple[Tree, AnyBool], None]:
        return branch(last[1], lambda: last, lambda: step(last[0])), None

    last: tuple[Tree, AnyBool] = (state, np.False_)
    if is_tracing():
        return loops.scan(jax.checkpoint(once), last, length=most)[0][0]
    for _ in range(most):
        last = once(last)[0]
    return last[0]


def fails(condition: AnyBool) -> bool:
    """Whether a check is known to fail. A traced value cannot raise an error."""
    return not is_traced(condition) and not condition


def as_scalar(value: AnyNumber) -> "float | jax.Array":
    """A known number as a Python float, so that it compiles the same whatever computed it."""
    return cast(jax.Array, value) if is_traced(value) else float(value)


# Smaller matrices gain nothing from threads, which spin while they wait on a busy machine.
_SMALL = 256

_libraries = functools.cache(ThreadpoolController)
# The limit can be the whole process's, so only one thread at a time sets and restores it.
_turn = threading.Lock()


@contextlib.contextmanager
def blas_threads_for(size: int) -> Iterator[None]:
    """One thread if the matrices have few columns, and otherwise as many as were set."""
    with contextlib.ExitStack() as stack:
        if size <= _SMALL and _turn.acquire(blocking=False):
            stack.callback(_turn.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield
