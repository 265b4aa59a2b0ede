"""The public API as lines of text. `python tests/api_listing.py` prints them, for the pin."""

import inspect
import re
import typing

import numpy as np

import mtjax as mt
from mtjax._comparison.result import Row
from mtjax._method.weighted import WeightedSnapshots


def exported(module=mt):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value)
        else:
            yield f"{module.__name__}.{name}", value


def signature(function):
    given = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in given.parameters.values()]
    text = str(given.replace(parameters=bare, return_annotation=given.empty))
    return re.sub(r"<class '.*?(\w+)'>", r"\1", text)


# Users get these from functions and never build them, so they may gain fields.
RESULTS = (mt.Rule, mt.Report, mt.Decision, mt.Drift, mt.Event, mt.sim.Rate, mt.sim.Roc)
FITTED = (mt.baselines.AMF, mt.baselines.ANMF, mt.baselines.GGD, mt.baselines.SVM)
PROTOCOLS = (mt.MTFunction, mt.TunableScore, mt.sim.Noise)
NEVER_BUILT = (*RESULTS, *FITTED, *PROTOCOLS, mt.FitWarning, mt.DriftWarning, mt.io.Recording)
RETURNED = {
    f"{function.__name__}()": typing.get_type_hints(function)["return"]
    for function in (
        mt.check_family,
        mt.influence,
        mt.saddlepoint,
        mt.empirical,
        mt.compare,
        mt.tune,
    )
} | {"compare().rows": Row, "Model.fit_score().h": WeightedSnapshots}


def members(name, cls):
    own = vars(cls) if issubclass(cls, np.ndarray) or cls is WeightedSnapshots else dir(cls)
    for member in sorted({*own, *getattr(cls, "__dataclass_fields__", ())}):
        if member == "__call__" or not (member.startswith("_") or is_internal(cls, member)):
            part = getattr(cls, member, None)
            yield f"{name}.{member}{signature(part) if inspect.isroutine(part) else ''}"


def public_lines():
    for name, value in exported():
        yield name + ("" if value in NEVER_BUILT else signature(value))
        if inspect.isclass(value) and not issubclass(value, Warning | tuple):
            yield from members(name, value)
    classifier = mt.sklearn.WindowClassifier  # its other members are scikit-learn's
    yield f"mtjax.sklearn.WindowClassifier{signature(classifier)}"
    for name, cls in RETURNED.items():
        yield from members(f"mtjax.{name}", cls)


def is_internal(cls, member):
    return any(hasattr(vars(base).get(member), "is_internal") for base in cls.__mro__)


if __name__ == "__main__":
    print(*public_lines(), sep="\n")
