"""A rule as JSON and arrays. Types are looked up in a fixed table, never imported."""

import collections
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from mtjax._base.pytree import Frozen, assemble, freeze, has_frozen, is_network, stored
from mtjax.io._limits import FormatError
from mtjax.io._rules.schema import SAVED_NAMES, SCHEMA


def _field_names(cls: Any) -> list[str]:
    return (
        list(cls._fields) if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]
    )


def _needs_template(node: Any) -> bool:
    """Whether it is a network that its classes and arrays alone do not describe."""
    if not is_network(node):
        return False
    if has_frozen(freeze(node)) or not dataclasses.is_dataclass(node):
        return True
    try:
        encode([getattr(node, name) for name in _field_names(type(node))], {}, {})
    except TypeError:
        return True
    return False


def _filled(template: Any, name: str, leaves: list[np.ndarray]) -> Any:
    """The user's network, with the saved arrays in place of its own."""
    own, tree = jax.tree.flatten(freeze(template))
    if not is_network(template) or list(map(np.shape, own)) != list(map(np.shape, leaves)):
        raise FormatError(
            f"the {name} given as like has other arrays than the one that was saved. Build it "
            "with the same layers and sizes."
        )
    return jax.tree.unflatten(tree, leaves)


def encode(node: Any, arrays: dict[str, np.ndarray], supplied: dict[str, Any]) -> Any:
    """The description of `node`. Its arrays and the user's code are collected by name."""

    def each(values: Iterable[object]) -> list[Any]:
        return [encode(value, arrays, supplied) for value in values]

    def name_of(code: object, name: str = "") -> str:
        name = name or getattr(code, "__name__", type(code).__name__)
        while supplied.setdefault(name, code) is not code:  # two lambdas, say
            name += "_"
        return name

    if _needs_template(node):
        leaves = jax.tree.leaves(freeze(node))
        return {"network": name_of(node, type(node).__name__), "leaves": each(leaves)}
    if isinstance(node, Frozen):
        return {"frozen": encode(node.value, arrays, supplied)}
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        arrays[f"a{len(arrays)}"] = np.asarray(node)
        return {"array": f"a{len(arrays) - 1}"}
    if node is None or isinstance(node, bool | int | float | str):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: each(node)}
    if isinstance(node, dict):
        return {"dict": [each(item) for item in node.items()]}
    if isinstance(node, jax.tree_util.Partial) and not node.args and not node.keywords:
        return {"function": name_of(node.func), "wrapped": True}
    if isinstance(node, tuple) or dataclasses.is_dataclass(node):
        cls = type(node)
        if cls in SAVED_NAMES:
            kind, fields = {"type": SAVED_NAMES[cls]}, SCHEMA[SAVED_NAMES[cls]].fields
        else:
            fields = {name: name for name in _field_names(cls)}
            # A named tuple with no members of its own can be rebuilt without its class.
            bare = isinstance(node, tuple) and all(
                name[0] == "_" or name in (*fields, "count", "index") for name in dir(cls)
            )
            kind = {"record": cls.__name__} if bare else {"class": name_of(cls)}
        values = each(stored(node, attribute) for attribute in fields.values())
        return kind | {"fields": dict(zip(fields, values, strict=True))}
    if callable(node) and jax.tree_util.all_leaves([node]):
        return {"function": name_of(node), "wrapped": False}
    raise TypeError(
        f"A rule that holds a {type(node).__name__} cannot be saved. Keep parameters in dicts, "
        "lists, tuples or dataclasses."
    )


def decode(node: Any, arrays: Mapping[str, np.ndarray], supply: Callable[[str], Any]) -> Any:
    """The inverse of `encode`. `supply(name)` gives the user's function or class."""

    def each(values: Iterable[object]) -> list[Any]:
        return [decode(value, arrays, supply) for value in values]

    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"array": key}:
            return arrays[key]
        case {"list": items}:
            return each(items)
        case {"tuple": items}:
            return tuple(each(items))
        case {"dict": items}:
            return dict(each(item) for item in items)
        case {"function": name, "wrapped": wrapped}:
            return jax.tree_util.Partial(supply(name)) if wrapped else supply(name)
        case {"network": name, "leaves": leaves}:
            return _filled(supply(name), name, each(leaves))
        case {"frozen": value}:
            return freeze(decode(value, arrays, supply))
        case {"record": name, "fields": fields}:
            return collections.namedtuple(name, list(fields))(*each(fields.values()))
    if "type" in node:
        cls, fields = SCHEMA[node["type"]]
    else:
        cls = supply(node["class"])
        fields = {name: name for name in _field_names(cls)}
    values = each(node["fields"][name] for name in fields)
    if issubclass(cls, tuple):
        return cls(*values)
    if "type" in node:
        return assemble(cls, dict(zip(fields.values(), values, strict=True)))
    built = object.__new__(cls)
    for name, value in zip(fields.values(), values, strict=True):
        object.__setattr__(built, name, value)
    return built
