import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import mtjax as mt

PINNED = Path(__file__).with_name("public_api.txt")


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
RESULTS = (mt.Rule, mt.Report, mt.Decision, mt.sim.Rate, mt.sim.Roc)
NEVER_BUILT = (*RESULTS, mt.FitWarning, mt.baselines.GGD, mt.baselines.SVM)
RETURNED = {
    f"{function.__name__}()": typing.get_type_hints(function)["return"]
    for function in (mt.check_family, mt.influence, mt.saddlepoint)
}


def members(name, cls):
    for member in sorted({*dir(cls), *getattr(cls, "__dataclass_fields__", ())}):
        if member == "__call__" or not member.startswith("_"):
            part = getattr(cls, member, None)
            yield f"{name}.{member}{signature(part) if inspect.isroutine(part) else ''}"


def public_lines():
    for name, value in exported():
        yield name + ("" if value in NEVER_BUILT else signature(value))
        if inspect.isclass(value) and not issubclass(value, Warning | tuple):
            yield from members(name, value)
    for name, cls in RETURNED.items():
        yield from members(f"mtjax.{name}", cls)


def test_the_public_names_and_signatures_are_pinned():
    assert list(public_lines()) == PINNED.read_text("utf-8").splitlines()


def test_every_public_name_is_documented():
    for name, value in exported():
        assert not (value.__doc__ or name).startswith((name, value.__name__ + "(")), name


def test_importing_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
from mtjax import *
assert before.items() <= jax.config.values.items()
assert not {"matplotlib", "sklearn", "h5py", "sigmf", "pandas", "numba"} & sys.modules.keys()
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
