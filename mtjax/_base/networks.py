"""Parameter trees with leaves that are no numbers, such as a network's activation functions."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from mtjax._base.pytree import as_leaf
from mtjax._base.types import Params

_LIBRARIES = ("equinox", "flax")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Frozen:
    """A leaf that has moved into its tree's structure, where nothing traces or tunes it."""

    identity: object
    value: object = dataclasses.field(compare=False)


def is_network(node: object) -> bool:
    """Whether it is a module or a state of Equinox or Flax."""
    owners = (cls.__module__.partition(".")[0] for cls in type(node).__mro__)
    return any(owner in _LIBRARIES for owner in owners) and not jax.tree_util.all_leaves([node])


def _is_of(leaf: object, kind: type) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, kind)


def _frozen(leaf: Any) -> Frozen:
    if not isinstance(leaf, jax.Array | np.ndarray):
        return Frozen((type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)), leaf)
    if isinstance(leaf, jax.core.Tracer):
        return Frozen(id(leaf), leaf)
    with jax.ensure_compile_time_eval():
        data = jax.random.key_data(leaf) if _is_of(leaf, jax.dtypes.prng_key) else leaf
    return Frozen((str(leaf.dtype), leaf.shape, np.asarray(data).tobytes()), leaf)


def freeze(tree: PyTree) -> Params:
    """The tree with tunable leaves alone: a network's inexact arrays, and any other number."""

    def one(node: Any) -> Any:
        if is_network(node):
            return jax.tree.map(lambda v: v if _is_of(v, jnp.inexact) else _frozen(v), node)
        is_fixed = callable(node) or isinstance(node, str) or _is_of(node, jax.dtypes.prng_key)
        return _frozen(node) if is_fixed else as_leaf(node)

    return jax.tree.map(one, tree, is_leaf=is_network)


def _is_frozen(node: object) -> bool:
    return isinstance(node, Frozen)


def has_frozen(tree: Params) -> bool:
    """Whether `freeze` has changed the tree's structure."""
    return any(map(_is_frozen, jax.tree.leaves(tree, is_leaf=_is_frozen)))


def thaw(tree: Params) -> PyTree:
    """The inverse of `freeze`."""
    return jax.tree.map(lambda v: v.value if _is_frozen(v) else v, tree, is_leaf=_is_frozen)


class FrozenField:
    """A `Pytree`'s field that is stored frozen, and reads as it was given."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, node: object, owner: type) -> PyTree:
        if node is None:
            raise AttributeError(self.name)  # tells dataclasses that there is no default
        stored = vars(node)[self.name]
        return thaw(stored) if has_frozen(stored) else stored

    def __set__(self, node: object, value: PyTree) -> None:
        vars(node)[self.name] = freeze(value)
