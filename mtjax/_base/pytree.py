"""Frozen dataclasses as pytrees, and parameter trees with leaves that are no numbers."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mtjax._base.types import Params

NodeT = TypeVar("NodeT")
MethodT = TypeVar("MethodT", bound=Callable[..., object])


def internal(method: MethodT) -> MethodT:
    """Mark a method that the package shares, and that is not public API even on a public class.

    The mark holds for overrides too. The API pin and the reference leave such methods out.
    """
    vars(method)["is_internal"] = True
    return method


def static(**kwargs: Any) -> Any:
    """A field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Subclasses are frozen dataclasses whose fields, unless `static`, are children."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        children = [f.name for f in fields if f.name not in fixed]

        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(node: Pytree) -> tuple[list[object], tuple[object, ...]]:
            values = [stored(node, name) for name in children]
            return values, tuple([getattr(node, name) for name in fixed])

        def with_keys(node: Pytree) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            values, statics = flatten(node)
            return list(zip(keys, values, strict=True)), statics

        def unflatten(statics: tuple[object, ...], values: Iterable[object]) -> Pytree:
            return assemble(cls, dict(zip(fixed + children, (*statics, *values), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        # A list would become many leaves, and an int would compile apart from a float.
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type in (ArrayLike, ArrayLike | None) and value is not None:
                vars(self)[field.name] = as_leaf(value)


def stored(node: object, name: str) -> Any:
    """A field as the node holds it, past any descriptor."""
    return vars(node)[name] if name in getattr(node, "__dict__", ()) else getattr(node, name)


def assemble(cls: type[NodeT], values: dict[str, object]) -> NodeT:
    """An instance with these fields, without `__init__`: JAX's placeholders would pass no check."""
    node = object.__new__(cls)
    vars(node).update(values)
    return node


def replace(node: NodeT, **changes: object) -> NodeT:
    """A copy of a `Pytree` with other fields, unchecked."""
    return assemble(type(node), vars(node) | changes)


def as_leaf(value: Any) -> Any:
    """A number, list or array as one inexact leaf, which later writes to it cannot change."""
    if isinstance(value, int | float):
        return float(value)
    if not isinstance(value, jax.Array):
        traced = any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(value))
        value = jax.numpy.asarray(value) if traced else np.array(value)
    return value.astype(float) if value.dtype.kind in "biu" else value


def copied(tree: PyTree) -> PyTree:
    """The tree with JAX arrays of its own, so that donating either leaves the other whole."""

    def copy(leaf: object) -> object:
        return leaf.copy() if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(copy, tree)


def as_tree(function: Callable[..., Any]) -> Any:
    """Let a plain function pass through `jit`; a callable pytree is returned as it is."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if is_leaf and jax.tree.leaves(function):
        return jax.tree_util.Partial(function)
    return function


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is hidden by a transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
        stored = copied(vars(node)[self.name])
        return thaw(stored) if has_frozen(stored) else stored

    def __set__(self, node: object, value: PyTree) -> None:
        vars(node)[self.name] = copied(freeze(value))
