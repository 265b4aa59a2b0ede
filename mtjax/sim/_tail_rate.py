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
from mtjax._base.pytree import as_tree, is_traced, replace
from mtjax._base.types import AnyArray
from mtjax._base.warn import collected_warnings, warn
from mtjax._calibration.monte_carlo import (
    HIDDEN_OUTLIERS,
    UNSEEN_OUTLIERS,
    ExactTail,
    Sampler,
    exact_tail_of,
    louder_than_known,
    strata_of,
    trial_type,
)
from mtjax._calibration.splitting import (
    MOST_ERROR,
    POPULATIONS,
    STUCK,
    Ascent,
    check_memory,
    climb,
)
from mtjax._method.window_test import Test
from mtjax.sim import _exact_tail, _strata  # noqa: F401  (they register the scenes)
from mtjax.sim._rates import Rate
from mtjax.sim._scenes import Scene
from mtjax.sim._statistics import tests_for

_FEWEST_TRIALS = 32 * POPULATIONS
# The exact law's two grids share some of their error, such as that of a user's quadrature.
_EXACT_MARGIN = 0.02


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
    """P(statistic > threshold), down to 10⁻²⁵, by multilevel splitting or from the exact law.

    The time grows with the logarithm of the rate. If its moves stop mixing, `high` is the last rate
    that it could measure, and it warns, except under `jit` or `vmap`.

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
        ValueError: if the scene's snapshots depend on each other, or the statistic is NaN.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, 0.0, mt.sim.GaussianNoise())
        >>> test = mt.baselines.GQLRT(mt.Detection(a))
        >>> rate = mt.sim.tail_rate(jax.random.key(0), test, scene, 2.6, n=32)
        >>> bool(rate.low < 4.7e-11 < rate.high)  # the exact rate
        True
    """
    n, threshold = check_count("n", n), fetch(threshold)
    threshold = namespace(threshold).asarray(threshold, jnp.result_type(float))
    check_probability("confidence", confidence)
    if trials is not None and (trials := check_count("trials", trials)) < _FEWEST_TRIALS:
        raise ValueError(f"trials must be at least {_FEWEST_TRIALS}, but is {trials}.")
    if not threshold.size or (not is_traced(threshold) and np.isnan(np.asarray(threshold)).any()):
        raise ValueError("threshold is empty or NaN. Pass numbers, such as rule.threshold.")

    sampler = as_tree(scene.sampler(hypothesis))
    check_memory(trial_type(sampler, n), trials)
    flat = threshold.ravel()
    louder = louder_than_known(sampler)

    def rate_in(sampler: Sampler, own: Test) -> Rate:
        def split() -> Rate:
            highest = namespace(flat).where(flat < np.inf, flat, -np.inf).max()
            strata = strata_of(sampler, own, n)
            ascent = climb(key, strata, n, threshold=highest, trials=trials, mesh=mesh)
            return _rate(ascent, flat, confidence)

        exact = exact_tail_of(sampler, own, n)
        return split() if exact is None else _exact_rate(exact, flat, split)

    def measured(own: Test) -> Rate:
        rate = rate_in(sampler, own)
        if louder is not None:
            with collected_warnings():
                worst = rate_in(louder, own)
            if (is_higher := worst.value > 1.5 * rate.high).any():
                warn(UNSEEN_OUTLIERS)
                rate = replace(rate, high=np.where(is_higher, worst.high, rate.high))
        return jax.tree.map(lambda part: part.reshape(threshold.shape)[()], rate)

    tests, form = jax.tree.flatten(
        tests_for(test, sampler, n), is_leaf=lambda node: isinstance(node, Test)
    )
    return jax.tree.unflatten(form, [measured(own) for own in tests])


def _exact_rate(exact: ExactTail, thresholds: AnyArray, split: Callable[[], Rate]) -> Rate:
    """From the formula, and by splitting where that does not reach."""
    if is_traced(thresholds):
        if exact.has_hidden_outliers:
            warn(f"The exact law needs known thresholds, in one array. {HIDDEN_OUTLIERS}")
        return split()
    thresholds = np.asarray(thresholds)
    value, error, is_resolved = exact.rates(thresholds)
    margin = (2 * error + _EXACT_MARGIN * np.minimum(value, 1 - value)) * np.isfinite(thresholds)
    parts = value, np.maximum(value - margin, 0), np.minimum(value + margin, 1)
    rate = Rate(*(part.astype(thresholds.dtype) for part in parts))
    if is_resolved.all():
        return rate
    other = split()
    xp = namespace(other)
    if exact.has_hidden_outliers:
        lowest = thresholds[~is_resolved].min()
        warn(f"The exact law does not reach the threshold {lowest:.4g}. {HIDDEN_OUTLIERS}")
        other = replace(other, high=xp.fmax(other.high, rate.high))
    return jax.tree.map(lambda own, others: xp.where(is_resolved, own, others), rate, other)


@with_own_settings
def _rate(ascent: Ascent, thresholds: AnyArray, confidence: float) -> Rate:
    xp = namespace(ascent, thresholds)
    width = float(special.stdtrit(POPULATIONS - 1, (1 + confidence) / 2))
    value, error = ascent.estimate(thresholds)
    is_stuck = (error > MOST_ERROR) & (thresholds < np.inf)
    if not is_traced(error):
        ascent.check_finite()
        if is_stuck.any():
            warn(
                "The moves of tail_rate stopped mixing: from the threshold "
                f"{thresholds[is_stuck].min():.4g} on, only the interval's upper end can be "
                f"trusted. {STUCK}"
            )
    # Past where the moves mixed, all that is known is that the rate does not grow.
    passed = ascent.thresholds(ascent.ladders[-1].values.shape[-1] // 2)
    rates, errors = ascent.estimate(passed)
    is_bound = (errors <= MOST_ERROR)[None] & (passed[None] <= thresholds[:, None])
    bound = xp.where(is_bound, (rates * xp.exp(width * errors))[None], 1).min(1)
    factor = xp.exp(width * error)
    high = xp.where(is_stuck, xp.maximum(bound, value * factor), value * factor)
    parts = (
        xp.where(ascent.has_nan(), np.nan, xp.minimum(part, 1))
        for part in (value, value / factor, high)
    )
    return Rate(*(cast(np.ndarray, part) for part in parts))
