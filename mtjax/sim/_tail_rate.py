"""Measuring a rate that is too small to count."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.backend import fetch, namespace
from mtjax._base.compiling import with_own_settings
from mtjax._base.imports import special
from mtjax._base.options import check_count, check_probability
from mtjax._base.pytree import as_tree, is_traced
from mtjax._base.types import AnyArray
from mtjax._base.warn import warn
from mtjax._calibration.monte_carlo import strata_of
from mtjax._calibration.splitting import MOST_ERROR, POPULATIONS, STUCK, Ladder, climb
from mtjax._method.window_test import Test
from mtjax.sim import _strata  # noqa: F401  (registers the scenes with strata_of)
from mtjax.sim._rates import Rate
from mtjax.sim._scenes import Scene
from mtjax.sim._statistics import tests_for

_FEWEST_TRIALS = 32 * POPULATIONS


def tail_rate(
    key: PRNGKeyArray,
    test: PyTree[Callable[..., object]],
    scene: Scene,
    threshold: ArrayLike,
    *,
    n: int,
    hypothesis: int = 0,
    trials: int | None = None,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
) -> PyTree[Rate]:
    """P(statistic > threshold), down to 10⁻²⁵, by multilevel splitting.

    The time grows with the logarithm of the rate. It warns if its moves stop mixing, which it
    cannot do under `jit` or `vmap`: there, distrust an interval that is wider than a factor of 3.

    Args:
        key: the random key.
        test: a `Rule`, a baseline, a training-free test, or a JAX function of one trial `(n, p)`.
            A list, tuple or dict of them gives a result of that form.
        scene: a source of independent snapshots.
        threshold: one, or an array of them, which one run serves.
        n: snapshots in a trial.
        hypothesis: 0 or 1.
        trials: how many climb the levels. Four times as many halve the error. By default 16384,
            and down to a quarter of that if they are long.
        confidence: of the interval.
        mesh: up to 16 devices to share the work. They do not change the result.

    Raises:
        ValueError: if the scene's snapshots depend on each other.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, 0.0, mt.sim.GaussianNoise())
        >>> test = mt.baselines.GQLRT(mt.Detection(a))
        >>> rate = mt.sim.tail_rate(jax.random.key(0), test, scene, 2.6, n=32)
        >>> bool(rate.low < 4.7e-11 < rate.high)  # the exact rate
        True
    """
    n, threshold = check_count("n", n), fetch(jnp.asarray(threshold, float))
    check_probability("confidence", confidence)
    if trials is not None and (trials := check_count("trials", trials)) < _FEWEST_TRIALS:
        raise ValueError(f"trials must be at least {_FEWEST_TRIALS}, but is {trials}.")
    if not threshold.size or (not is_traced(threshold) and np.isnan(np.asarray(threshold)).any()):
        raise ValueError("threshold is empty or NaN. Pass numbers, such as rule.threshold.")
    highest = namespace(threshold).where(threshold < np.inf, threshold, -np.inf).max()

    sampler = as_tree(scene.sampler(hypothesis))
    tests, form = jax.tree.flatten(
        tests_for(test, sampler, n), is_leaf=lambda node: isinstance(node, Test)
    )
    strata = [strata_of(sampler, own, n) for own in tests]
    ladders = (climb(key, own, n, threshold=highest, trials=trials, mesh=mesh) for own in strata)
    return jax.tree.unflatten(form, [_rate(ladder, threshold, confidence) for ladder in ladders])


@with_own_settings
def _rate(ladder: Ladder, threshold: AnyArray, confidence: float) -> Rate:
    xp, flat = namespace(ladder, threshold), threshold.ravel()
    value, error = ladder.estimate(flat)
    value = xp.minimum(value, 1)
    if not is_traced(error):
        ladder.check_finite()
        if (is_stuck := (error > MOST_ERROR) & (flat < np.inf)).any():
            warn(
                f"The moves of tail_rate stopped mixing: from the threshold "
                f"{flat[is_stuck].min():.4g} on, the true rate may lie far above the interval. "
                f"{STUCK} More trials may help."
            )
    factor = xp.exp(float(special.stdtrit(POPULATIONS - 1, (1 + confidence) / 2)) * error)
    # Where no trial got so high, none of those on the last level did.
    unseen = (
        ladder.masses.min(2).mean(1).sum() * -np.log((1 - confidence) / 2) / ladder.values.shape[-1]
    )
    high = xp.where(value > 0, xp.minimum(value * factor, 1), unseen * (flat < np.inf))
    parts = (part.reshape(threshold.shape)[()] for part in (value, value / factor, high))
    return Rate(*(cast(np.ndarray, part) for part in parts))
