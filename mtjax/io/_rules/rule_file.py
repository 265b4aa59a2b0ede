"""Saving and loading rules."""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mtjax._base.warn import warn
from mtjax._rules.rule import Rule, without_guessed_gaps
from mtjax.io._atomic import atomic_write
from mtjax.io._limits import FormatError, check_size, explained, npz_headers
from mtjax.io._rules.codec import decode, encode
from mtjax.io._rules.migrations import current_version, migrate

_FORMAT = "mtjax rule"
_LONGEST_PROBE = 2**18


def _probe(rule: Rule) -> np.ndarray:
    """Trials at every scale that `fit` accepts in float32."""
    scales = np.logspace(-16, 16, 33)[:, None, None]
    x = np.random.default_rng(0).standard_normal((2, 33, min(rule.n, 16), rule.channels)) * scales
    if not hasattr(rule.test, "u") and rule.n * rule.channels <= _LONGEST_PROBE:
        x = x[:, :, np.arange(rule.n) % x.shape[2]]  # a formula may take only whole windows
    return (
        (x[0] + 1j * x[1]).astype(np.complex64)
        if rule.expected().is_complex
        else x[0].astype(np.float32)
    )


def _responses(rule: Rule) -> dict[str, Callable[..., Array]]:
    """What the user's code must give again when the rule is loaded, by its name in the file."""
    if not hasattr(rule.test, "u"):
        return {"response": rule.test}
    return {"response": rule.u.log_weight, "score_response": rule.score}


def save(path: str | os.PathLike[str], rule: Rule) -> None:
    """Write a rule to one .npz file, atomically and without pickle.

    Your own code, such as the function of a `Custom` family, is recorded by name alone, and
    `load` must be given it.
    """
    if not isinstance(rule, Rule) or np.ndim(rule.threshold):
        raise TypeError(f"save(path, rule) needs one Rule, but got {type(rule).__name__}.")
    arrays: dict[str, Any] = {}
    supplied: dict[str, Any] = {}
    description = {
        "format": _FORMAT,
        "version": current_version(),
        "rule": encode(rule, arrays, supplied),
    }
    if supplied:
        arrays["probe"] = _probe(rule)
        arrays |= {member: np.asarray(f(arrays["probe"])) for member, f in _responses(rule).items()}
    description["supplied"] = sorted(supplied)
    with atomic_write(path) as file:
        np.savez_compressed(file, description=json.dumps(description), **arrays)


def load(
    path: str | os.PathLike[str],
    *,
    fn: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
    like: PyTree = None,
    guess_gaps: bool | None = None,
) -> Rule:
    """Read a rule that `save` wrote. It decides exactly as the saved one did.

    Args:
        path: the file.
        fn: your own code that the rule uses: the function of a `Custom` family, or your `Radial`
            subclass. If there are several, a mapping from their names. It is checked against
            values saved with the rule.
        like: for an Equinox or Flax network among the parameters, one of the same layers and
            sizes, whose arrays are replaced. For two, a list with u's first.
        guess_gaps: with False, only a NaN is a gap, however the rule was fitted.

    Raises:
        ValueError: if the file is damaged or newer than this version, or `fn` is missing or wrong.
    """
    with explained(path, "a saved rule"):
        arrays = _read_arrays(path)
        description = json.loads(str(arrays.pop("description")))
        if description["format"] != _FORMAT:
            raise FormatError("it is not a saved rule. Pass a file that save or `mtjax fit` wrote.")
        described = migrate(description["rule"], description["version"])
        code = _user_code(description["supplied"], fn, like)
        rule = jax.device_put(decode(described, arrays, code.__getitem__))
        for member, respond in _responses(rule).items():
            if member in arrays:
                _check_user_code(respond, arrays["probe"], arrays[member])
        _ = rule.report  # the parts must fit together
        jax.eval_shape(rule, rule.expected().trial_type())
    if any(array.dtype == np.float64 for array in arrays.values()) and not jax.config.read(
        "jax_enable_x64"
    ):
        warn(
            f"{path} was fitted in float64 and is loaded in float32. Enable jax_enable_x64 for "
            "identical decisions."
        )
    if guess_gaps and not rule.guesses_gaps():
        raise ValueError(
            f"{path} holds nothing to guess gaps from. Pass guess_gaps=True to calibrate instead."
        )
    return rule if guess_gaps in (None, True) else without_guessed_gaps(rule)


def _read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        headers = npz_headers(archive)
    if "description" not in headers:
        raise FormatError("it is not a saved rule. Pass a file that save or `mtjax fit` wrote.")
    check_size([sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())], 1)
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)


def _user_code(names: list[str], fn: object, like: PyTree) -> Mapping[str, Any]:
    code: dict[str, Any] = {}
    encode(like, {}, code)
    missing = [name for name in names if name not in code]
    code |= fn if isinstance(fn, Mapping) else dict.fromkeys(missing[: len(missing) == 1], fn)
    if missing := [name for name in names if code.get(name) is None]:
        example = "..." if len(missing) == 1 else "{name: ..., ...}"
        raise FormatError(
            f"the rule uses your own function or class ({', '.join(missing)}), as a Custom family "
            f"does, and files hold no code. Supply it in Python: load(path, fn={example}), with "
            "like=... for a network."
        )
    return {name: code[name] for name in names}


def _check_user_code(
    respond: Callable[..., Array], probe: np.ndarray, expected: np.ndarray
) -> None:
    try:
        found = np.asarray(respond(probe))
    except Exception as error:
        raise FormatError(
            f"the code given as fn fails on this rule's parameters: {error}"
        ) from error
    # Where a formula overflows, platforms may differ on just how.
    if (~np.isclose(found, expected, rtol=1e-3, atol=0, equal_nan=True)).mean() > 0.04:
        raise FormatError("the code given as fn is not what the rule was saved with. Pass that.")
