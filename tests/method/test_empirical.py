import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mtjax as mt

GOAL, M = mt.NeymanPearson(0.01), 5000
LAWS = {
    "normal": lambda rng: rng.normal(size=(2, M)) + np.array([[0], [2.5]]),
    "far from zero": lambda rng: rng.normal(size=(2, M)) + np.array([[1e4], [1e4 + 2.5]]),
    "gamma": lambda rng: rng.gamma(2, size=(2, M)) * [[1e-20], [4e-20]],
    "Cauchy": lambda rng: rng.standard_cauchy((2, M)) + np.array([[0], [32]]),
    "a gap": lambda rng: rng.normal(size=(2, M)) + [[0], [20]] * (rng.random(M) < 0.4),
    "ties": lambda rng: rng.binomial(40, [[0.3], [0.5]], (2, M)),
}


def laws(t0, t1):
    return mt.empirical(t0), mt.empirical(t1)


@given(st.sampled_from(list(LAWS)), st.integers(0, 2**32))
def test_power_and_risk_are_those_of_counting(name, seed):
    t0, t1 = np.float32(LAWS[name](np.random.default_rng(seed)))
    assert GOAL.power(*laws(t0, t1)) == pytest.approx(
        np.mean(t1 > np.quantile(t0, 0.99)), abs=0.011
    )
    below = [np.searchsorted(np.sort(t), np.r_[t0, t1], "right") / M for t in (t0, t1)]
    least = (0.3 * (1 - below[0]) + 0.7 * below[1]).min()
    assert mt.Bayes(0.3).risk(*laws(t0, t1)) == pytest.approx(least, abs=0.011)


@pytest.mark.parametrize("goal", [GOAL, mt.Bayes()], ids=["power", "risk"])
def test_the_gradient_is_that_of_the_true_figure(rng, goal):
    """The statistic is z + θ₀·w, with θ₁ added under H1, for independent normal z and w."""
    figure = goal.power if goal is GOAL else goal.risk

    def estimate(theta, z, w):
        t = z + theta[0] * w
        return figure(*laws(t[0], t[1] + theta[1]))

    def truth(theta):
        gap = theta[1] / np.hypot(1, theta[0])
        return stats.norm.sf(stats.norm.isf(0.01) - gap if goal is GOAL else gap / 2)

    theta, sets = np.array([0.7, 3.0]), rng.normal(size=(2, 40, 2, M))
    slopes = jax.vmap(jax.grad(estimate), (None, 0, 0))(theta, *sets)
    exact = [(truth(theta + h) - truth(theta - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert (abs(slopes.mean(0) - np.array(exact)) < 4 * stats.sem(slopes) + 0.003).all()
    assert (slopes.std(0) < 0.2 * np.abs(exact)).all()


def test_too_small_an_alpha_is_named_and_takes_the_mean_and_variance(rng):
    t0 = 3 + 2 * rng.normal(size=M)
    with pytest.warns(UserWarning, match="5,000 windows are too few.*10,000,000 windows"):
        threshold = jax.jit(lambda t0: mt.NeymanPearson(1e-6).threshold(mt.empirical(t0)))(t0)
    assert threshold == pytest.approx(t0.mean() + t0.std() * stats.norm.isf(1e-6), 1e-4)
    skewed = rng.exponential(size=M)
    with pytest.warns(UserWarning, match="too few"):
        assert mt.empirical(skewed).isf(1e-3) == pytest.approx(np.quantile(skewed, 0.998), 1e-3)


def test_a_constant_has_no_power_and_an_overflow_no_nan(rng):
    assert GOAL.power(*laws(np.ones(M), np.ones(M))) < 1e-6
    t0, t1 = LAWS["normal"](rng)
    t0[:3], t1[:3] = np.inf, 1e30
    value, slope = jax.value_and_grad(lambda s: GOAL.power(*laws(t0, t1 + s)))(0.0)
    assert (value, slope) == pytest.approx((0.57, 0.39), abs=0.08)


@pytest.mark.parametrize(
    "values", [np.ones((2, M)), np.ones(5), np.full(M, np.nan), 1j * np.ones(M)]
)
def test_what_is_no_list_of_statistics_is_refused(values):
    with pytest.raises(ValueError, match=r"one real statistic|NaN"):
        mt.empirical(values)
