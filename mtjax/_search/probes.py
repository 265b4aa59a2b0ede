"""What a search asks of a family before it starts."""

from typing import Any

import jax
import numpy as np

from mtjax._base.recordings import thin
from mtjax._method.families import MTFunction


def is_blind(u: MTFunction, signals: np.ndarray, x: np.ndarray) -> bool:
    """Whether adding any of the signals leaves the weights alone, throughout u's family."""
    x = thin(x, 64)
    peaks = np.abs(signals).max(0)
    steps = (signals[:, peaks > 0] / peaks[peaks > 0]).T * np.median(np.abs(x - x[::-1]))
    moved = np.stack([x, *(x + step for step in steps)])
    generator = np.random.default_rng(0)
    nudges = [generator.normal(0, 0.1, np.shape(leaf)) for leaf in jax.tree.leaves(_params(u))]
    log_weights = np.asarray(_nudged_log_weight(u, nudges, moved))
    log_weights = log_weights[:, np.isfinite(log_weights).all(0)]
    if not log_weights.size:
        return False
    change = np.abs(log_weights[1:] - log_weights[0]).max(0)
    return bool(np.median(change) <= 1e-3 * np.median(np.abs(np.diff(log_weights[0]))))


def parameter_count(u: MTFunction) -> int:
    """How many real numbers the family tunes."""
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in jax.tree.leaves(_params(u)))


@jax.jit
def params_of(u: MTFunction) -> Any:
    """`u.params`, in one compiled call."""
    return u.params


def _params(u: MTFunction) -> Any:
    return jax.eval_shape(params_of, u)


@jax.jit
def _nudged_log_weight(u: MTFunction, nudges: list[Any], x: Any) -> Any:
    leaves, tree = jax.tree.flatten(u.params)
    params = jax.tree.unflatten(
        tree, [leaf + nudge for leaf, nudge in zip(leaves, nudges, strict=True)]
    )
    return u.with_params(params).log_weight(x)
