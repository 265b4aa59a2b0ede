"""`lax`'s branches and loops, in forms that also work inside a user's `shard_map`.

There a value's type says along which axes it varies from device to device. So a constant has
another type than the data, and `lax` refuses a branch or a step that gives one for the other.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax
from jaxtyping import PyTree

from mtjax._base.types import AnyBool, Index

Tree = TypeVar("Tree")


def _is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(leaf: object) -> frozenset[str]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return frozenset(getattr(kind.manual_axis_type, "varying", ()))


def _varying(leaf: Array, *others: object) -> Array:
    """The leaf, typed to vary wherever one of the others does."""
    missing = frozenset().union(*map(_axes, others)) - _axes(leaf)
    return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf


def varying_together(tree: Tree) -> Tree:
    """The arrays, all typed alike.

    The gradient of an array that all devices share is summed where it meets one that varies. That
    must not be in a branch which only some of them take.
    """
    if not _is_in_shard_map():
        return tree
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return jax.tree.map(
        lambda v: _varying(v, *traced) if isinstance(v, jax.core.Tracer) else v, tree
    )


def _alike(branches: Sequence[Callable[[], Tree]]) -> Sequence[Callable[[], Tree]]:
    if not _is_in_shard_map():
        return branches
    traced = [jax.jit(branch) for branch in branches]  # so that each is traced once
    kinds = [branch.eval_shape() for branch in traced]
    return [lambda own=own: jax.tree.map(_varying, own(), *kinds) for own in traced]


def cond(condition: AnyBool, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`."""
    return lax.cond(condition, *_alike([if_true, if_false]))


def switch(index: Index, branches: Sequence[Callable[[], Tree]]) -> Tree:
    """`lax.switch`."""
    return lax.switch(index, _alike(branches))


def _settled(state: Tree, step: Callable[[Tree], Tree]) -> Tree:
    """The state, typed as the steps will leave it."""
    while _is_in_shard_map():
        wider = jax.tree.map(_varying, state, jax.eval_shape(step, state))
        if all(a is b for a, b in zip(*map(jax.tree.leaves, (wider, state)), strict=True)):
            break
        state = wider
    return state


def _typed_as(new: Tree, old: Tree) -> Tree:
    return jax.tree.map(_varying, new, old) if _is_in_shard_map() else new


def while_loop(
    goes_on: Callable[[Tree], AnyBool], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`."""

    def stepped(state: Tree) -> Tree:
        # Where a loop ends sooner on some devices, all that it carries varies.
        condition = goes_on(state)
        return jax.tree.map(lambda leaf: _varying(leaf, condition), step(state))

    state = _settled(state, stepped)
    return lax.while_loop(goes_on, lambda state: _typed_as(step(state), state), state)


def fori_loop(count: Index, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """`lax.fori_loop` from zero."""
    state = _settled(state, lambda state: step(jax.numpy.zeros((), int), state))
    return lax.fori_loop(0, count, lambda k, state: _typed_as(step(k, state), state), state)


def scan(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]],
    state: Tree,
    items: PyTree = None,
    *,
    length: int | None = None,
    unroll: bool = False,
) -> tuple[Tree, PyTree]:
    """`lax.scan`."""

    def typed(state: Tree, item: PyTree) -> tuple[Tree, PyTree]:
        new, result = step(state, item)
        return _typed_as(new, state), result

    state = _settled(state, lambda state: step(state, jax.tree.map(lambda v: v[0], items))[0])
    return lax.scan(typed, state, items, length=length, unroll=unroll)
