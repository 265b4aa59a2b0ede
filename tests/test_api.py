import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
from api_listing import exported, public_lines

PINNED = Path(__file__).with_name("public_api.txt")


def parameters(text):
    """A signature's positional parameters and its keyword ones, each with its default."""
    given = ast.parse(f"def f({text or ')'}: ...").body[0].args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults

    def described(names, values):
        return [(a.arg, v and ast.unparse(v)) for a, v in zip(names, values, strict=True)]

    return described(given.args, defaults), described(given.kwonlyargs, given.kw_defaults)


def serves(new, old):
    """Whether calls written for the old signature mean the same under the new one."""
    (positional, keywords), (old_positional, old_keywords) = parameters(new), parameters(old)
    kept = [pair for pair in keywords if pair in old_keywords]
    added = [default for _, default in set(keywords) - set(kept)]
    return positional == old_positional and kept == old_keywords and None not in added


def by_name(lines):
    return dict(re.fullmatch(r"((?:[\w.]|\(\)\.)+)\(?(.*)", line).groups() for line in lines)


def test_the_public_names_and_signatures_are_pinned():
    found, pinned = by_name(public_lines()), by_name(PINNED.read_text("utf-8").splitlines())
    assert found.keys() == pinned.keys()
    assert [name for name in pinned if not serves(found[name], pinned[name])] == []


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        ("a, b=1, *, c, d=2)", True),
        ("a, b=1, *, c, e=None, d=2)", True),
        ("a, b=1, *, c, d=2, e)", False),
        ("a, b=1, *, c)", False),
        ("a, *, c, d=2)", False),
        ("b, a=1, *, c, d=2)", False),
        ("a, b=1, *, d=2, c)", False),
        ("a, b=1, *, c, d=3)", False),
    ],
)
def test_the_pin_accepts_only_a_new_optional_keyword(new, accepted):
    assert serves(new, "a, b=1, *, c, d=2)") == accepted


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
