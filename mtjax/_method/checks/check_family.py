"""A check for whoever designs an MT-function family."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from mtjax._base.networks import freeze
from mtjax._base.pytree import as_tree
from mtjax._base.recordings import thin
from mtjax._base.training_data import as_recording
from mtjax._base.types import HostRecording, Params, RecordingLike, Snapshots
from mtjax._method.checks.check_score import SCORE_CHECKS
from mtjax._method.checks.hostile import typical_directions, with_extremes
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import moments


@dataclasses.dataclass(frozen=True, kw_only=True)
class FamilyCheck:
    """What `check_family` found."""

    finite: bool
    differentiable: bool
    batchable: bool
    robust: bool
    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems


@jax.jit
def _log_weight(u: MTFunction, x: Snapshots | np.ndarray) -> jax.Array:
    return u.log_weight(x)


def _finite(u: MTFunction, x: HostRecording) -> bool:
    values = np.asarray(_log_weight(u, with_extremes(x)))
    return bool(np.isfinite(values[:-2]).mean() > 0.5 and (values < np.inf).all())


def _differentiable(u: MTFunction, x: HostRecording) -> bool:
    def total(params: Params, x: jax.Array) -> jax.Array:
        return moments(u.with_params(params), x).mean.real.sum()

    slopes = jax.jit(jax.grad(total))(freeze(u.params), with_extremes(x))
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def _batchable(u: MTFunction, x: HostRecording) -> bool:
    rows = x[np.arange(6) % len(x)]
    alone = np.stack([_log_weight(u, row) for row in rows])
    rebuilt = jax.jit(lambda u, x: u.with_params(u.params).log_weight(x))(u, rows.reshape(2, 3, -1))
    others = [np.reshape(rebuilt, 6), jax.vmap(_log_weight, (None, 0))(u, rows)]
    return alone.shape == (6,) and all(np.allclose(alone, v, 1e-3, 1e-4) for v in others)


def _robust(u: MTFunction, x: HostRecording) -> bool:
    directions, radii = typical_directions(x), np.array([1e4, 1e6, 1e-4, 1e-6])
    values = [np.asarray(_log_weight(u, float(r) * directions)) for r in radii]
    with np.errstate(invalid="ignore"):
        outward = values[1] - values[0] + 2 * np.log(radii[1] / radii[0])
        inward = values[3] - values[2]
    return not (outward > 0.1).any() and not (inward > 0.1).any() and not np.isnan(values).any()


_CHECKS: dict[str, tuple[Callable[..., bool], str]] = {
    "finite": (_finite, "log u is NaN or +inf on the data, at zero, or at a huge snapshot."),
    "differentiable": (
        _differentiable,
        "The gradient is not finite. Avoid norm(x)**2, sqrt and log at zero.",
    ),
    "batchable": (
        _batchable,
        "log u changes with the batch, or through with_params(params). Reduce over axis=-1 alone.",
    ),
    "robust": (
        _robust,
        "u does not meet condition (15): it must be bounded, and fall at least as 1/‖y‖².",
    ),
}


def check_family(u: MTFunction, x: RecordingLike, *, score: Score | None = None) -> FamilyCheck:
    """Try an MT-function on typical snapshots x, `(N, p)`, and on hostile ones made from them.

    The check is numerical, and runs u under `jit`. It probes (15) along the data's own
    directions, so it passes a u on a `Residual`, which like the paper's (42) ignores outliers
    exactly along the signal.

    A `score` is put to the same checks under the weights of u. It is robust if u·ψ is bounded.

    Returns:
        A record that is true if every check passed, with these fields.

        - `finite`: log u is finite on the data, and neither +∞ nor NaN at zero and at overflow.
        - `differentiable`: its gradient in `params` is finite at all of those.
        - `batchable`: it gives the same on one snapshot, on a batch, and under `vmap`.
        - `robust`: u and u·‖y‖² stay bounded in the directions of the data: condition (15).
        - `problems`: a sentence on each failure.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 3))
        >>> mt.check_family(mt.Student(1.0, mt.Residual([1.0, 0.0, 0.0]), tail=0.5), x).robust
        False
    """
    x = thin(as_recording("x", x, guess_gaps=False), 256)
    if not hasattr(u, "log_weight"):
        raise TypeError("u must be an MT-function. For a score, pass check_family(u, x, score=).")
    results, problems = dict.fromkeys(_CHECKS, True), []
    checks: list[tuple[str, Callable[..., bool], str, tuple[object, ...]]]
    checks = [(name, *check, (u, x)) for name, check in _CHECKS.items()]
    if score is not None:
        checks += [(name, *check, (u, as_tree(score), x)) for name, check in SCORE_CHECKS.items()]
    for name, check, advice, arguments in checks:
        try:
            passed = check(*arguments)
        except (TypeError, ValueError, IndexError) as error:
            passed, advice = False, f"The {name} check raised: {str(error).splitlines()[0]}"
        if not passed:
            results[name] = False
            problems.append(advice)
    return FamilyCheck(**results, problems=tuple(problems))
