"""A rule as JSON and arrays. Types are looked up in a fixed table, never imported."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mtjax import baselines, sim
from mtjax._core import criteria, distances, families, radial, scores, statistic, training_free
from mtjax._core.weighted import Moments
from mtjax._fit import estimates, models
from mtjax._fit.rule import Rule

# These names, and those of the classes' fields, are the file format: see docs/files.md.
_CLASSES = (
    *(Rule, statistic.MTTest, statistic.FunctionTest, criteria.NeymanPearson, criteria.Bayes),
    *(distances.Residual, distances.Mahalanobis, radial.Gaussian, radial.Student, radial.Spline),
    *(families.Constant, families.Anisotropic, families.Custom, Moments),
    *(scores.GaussianScore, scores.EnergyScore, scores.LinearScore),
    *(scores.WidelyLinearScore, scores.WidelyLinearEnergyScore),
    *(estimates.NormalEstimate, estimates.TableEstimate, estimates.SimulatedEstimate),
    *(training_free.TrainingFreeDetector, training_free.TrainingFreeClassifier),
    *(training_free.CFARDetector, models.Detection, models.Classification),
    *(sim.DetectionScene, sim.ClassificationScene),
    *(sim.GaussianNoise, sim.ContaminatedNoise, sim.StudentNoise, sim.KNoise),
    *(getattr(baselines, name) for name in baselines.__all__),
)
_TYPES: dict[str, Any] = {cls.__name__: cls for cls in _CLASSES}


def _field_names(cls: Any) -> list[str]:
    return (
        list(cls._fields) if issubclass(cls, tuple) else [f.name for f in dataclasses.fields(cls)]
    )


def encode(node: Any, arrays: dict[str, np.ndarray], supplied: dict[str, Any]) -> Any:
    """The description of `node`. Its arrays and the user's code are collected by name."""

    def each(values: Any) -> list[Any]:
        return [encode(value, arrays, supplied) for value in values]

    def name_of(code: Any) -> str:
        name = getattr(code, "__name__", type(code).__name__)
        while supplied.setdefault(name, code) is not code:  # two lambdas, say
            name += "_"
        return name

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
        cls, names = type(node), _field_names(type(node))
        values = each(getattr(node, name) for name in names)
        if _TYPES.get(cls.__name__) is cls:
            names = [name.lstrip("_") for name in names]
            kind = {"type": cls.__name__}
        else:
            # A named tuple with no members of its own can be rebuilt without its class.
            bare = isinstance(node, tuple) and all(
                name[0] == "_" or name in (*names, "count", "index") for name in dir(cls)
            )
            kind = {"record": cls.__name__} if bare else {"class": name_of(cls)}
        return kind | {"fields": dict(zip(names, values, strict=True))}
    if callable(node) and jax.tree_util.all_leaves([node]):
        return {"function": name_of(node), "wrapped": False}
    raise TypeError(
        f"A rule that holds a {type(node).__name__} cannot be saved. Keep parameters in dicts, "
        "lists, tuples or dataclasses."
    )


def decode(node: Any, arrays: Any, supply: Callable[[str], Any]) -> Any:
    """The inverse of `encode`. `supply(name)` gives the user's function or class."""

    def each(values: Any) -> list[Any]:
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
        case {"record": name, "fields": fields}:
            return collections.namedtuple(name, list(fields))(*each(fields.values()))
    cls = _TYPES[node["type"]] if "type" in node else supply(node["class"])
    names = _field_names(cls)
    values = each(node["fields"][name.lstrip("_") if "type" in node else name] for name in names)
    if issubclass(cls, tuple):
        return cls(*values)
    built = object.__new__(cls)
    for name, value in zip(names, values, strict=True):
        object.__setattr__(built, name, value)
    return built
