"""The base class that makes a frozen dataclass a pytree."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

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


def as_tree(function: Callable[..., Any]) -> Any:
    """Let a plain function pass through `jit`; a callable pytree is returned as it is."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    if is_leaf and jax.tree.leaves(function):
        return jax.tree_util.Partial(function)
    return function


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is hidden by a transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
