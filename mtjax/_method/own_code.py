"""Keeping compiled programs in step with a user's u and score."""

import functools

import jax
from jax import Array

from mtjax._base.arrays import working_dtype
from mtjax._base.digests import follow_changes, has_own_code
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import replace
from mtjax._base.types import AnyArray, Snapshots
from mtjax._method.custom import Formula
from mtjax._method.families import MTFunction, Radial
from mtjax._method.scores import Score


def _formula(node: Formula, x: Snapshots) -> Array:
    return node.fn(node.params, x)


def _profile(u: Radial, x: Snapshots) -> Array:
    return u.profile(x.real[:, 0])


def _log_weight(u: MTFunction, x: Snapshots) -> Array:
    return u.log_weight(x)


def _called(function: Score, x: Snapshots) -> Array:
    return function(x)


def follow_own_code(
    u: MTFunction | None,
    score: Score | None,
    x: AnyArray | jax.ShapeDtypeStruct,
    *,
    is_quick: bool = False,
) -> None:
    """`follow_changes` for the user's part of u and of a score, on snapshots like x."""
    if not has_own_code((u, score)):
        return
    follow = functools.partial(follow_changes, is_quick=is_quick)
    rows = jax.ShapeDtypeStruct((2, x.shape[-1]), working_dtype(x.dtype))
    if has_fast_form(u, Radial):
        follow("The profile of u", _profile, replace(u, distance=None), rows)
        follow("The distance of u", _called, u.distance, rows)
    else:
        follow("u", _formula if has_fast_form(u, Formula) else _log_weight, u, rows)
    follow("The score", _formula if has_fast_form(score, Formula) else _called, score, rows)
