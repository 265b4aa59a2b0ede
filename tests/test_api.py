import inspect
import re
import subprocess
import sys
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


def public_lines():
    made_by_us = (
        mt.Rule,
        mt.Report,
        mt.Decision,
        mt.FitWarning,
        mt.baselines.GGD,
        mt.baselines.SVM,
    )
    for name, value in exported():
        yield name + ("" if value in made_by_us else signature(value))
        if inspect.isclass(value) and not issubclass(value, Warning | tuple):
            members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            for member in sorted(m for m in members if not m.startswith("_")):
                part = getattr(value, member, None)
                yield f"{name}.{member}{signature(part) if inspect.isroutine(part) else ''}"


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
