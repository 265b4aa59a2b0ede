"""`fit(test=)` and `tune(test, ...)`, which judge any statistic on whole windows."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from catalogue import levelled

import mtjax as mt

A, N, GOAL = ref.ula(1.0), 16, mt.NeymanPearson(0.01)
START = mt.CustomTest(levelled, np.log([1, 0.1, 0.1, 1, 0.1]))
NOISES = {
    "K": (lambda rng, *shape: ref.k_noise(rng, 1, *shape, 8), -5),
    "t": (lambda rng, *shape: ref.student(rng, 2, *shape, 8), 1),
}


def draw(rng, noise, *shape):
    """Under H0, and with a Gaussian signal."""
    sample, snr_db = NOISES[noise]
    both = sample(rng, *shape), ref.with_source(rng, sample(rng, *shape), snr_db, A)
    return [x.astype(np.complex64) for x in both]


def power(test, fresh):
    return ref.exact_power(*(np.asarray(test(x)) for x in fresh), 0.01)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("noise", "least"), [("K", 0.66), pytest.param("t", 0.69, marks=pytest.mark.slow)]
)
def test_a_width_that_follows_each_window_is_tuned_and_its_rates_hold(rng, noise, least):
    rule = mt.fit(*draw(rng, noise, 30_000), GOAL, n=N, test=START)
    fresh = draw(rng, noise, 60_000, N)
    assert power(START, fresh) < 0.2
    assert power(rule.test, fresh) > least
    low, high = rule.report.size_interval
    assert low < np.mean(rule(fresh[0]).reject) < high < 0.014
    low, high = rule.report.power_interval
    assert low < np.mean(rule(fresh[1]).reject) < high


@pytest.mark.slow
@pytest.mark.heavy
def test_a_bayes_goal(rng):
    rule = mt.fit(*draw(rng, "K", 30_000), mt.Bayes(), n=N, test=START)
    x0, x1 = draw(rng, "K", 20_000, N)
    risk = (np.mean(rule(x0).reject) + 1 - np.mean(rule(x1).reject)) / 2
    assert risk < 0.11  # the start has 0.24
    assert rule.report.risk == pytest.approx(float(risk), abs=0.015)


def network(params, window):
    along, off = mt.EnergyScore(A)(window), mt.Residual(A)(window)
    hidden = jnp.log(jnp.stack([along, off], -1) + 1e-6) @ params["in"] + params["bias"][None]
    return (along / (along + off) + 0.1 * (jnp.tanh(hidden) @ params["out"] + params["end"])).mean()


@pytest.mark.slow
@pytest.mark.heavy
def test_a_network_on_little_data_is_no_worse_than_its_start(rng):
    params = {"in": rng.normal(0, 0.5, (2, 8)), "bias": np.zeros(8), "out": np.zeros(8), "end": 0.0}
    start, fresh = mt.CustomTest(network, params), draw(rng, "t", 20_000, N)
    found = [mt.tune(start, *draw(rng, "t", 2000), GOAL, n=N).test for _ in range(8)]
    gains = np.array([power(test, fresh) for test in found]) - power(start, fresh)
    assert gains.min() > -0.01
    assert gains.max() > 0.03


@dataclasses.dataclass(frozen=True)
class Filtered:
    """The energy of a first difference, whose coefficient is tuned."""

    params: float

    def with_params(self, params):
        return Filtered(params)

    def __call__(self, window):
        return jnp.log(jnp.abs(window[1:, 0] - self.params * window[:-1, 0]) ** 2 + 1e-9).mean()


jax.tree_util.register_dataclass(Filtered)


@pytest.mark.slow
@pytest.mark.heavy
def test_windows_slide_where_snapshots_depend_on_each_other(rng):
    """A white signal shows best once the noise is whitened, which drawn windows could not see."""
    x0, noise, later = (ref.autoregressive(rng, size, 1) for size in (40_000, 40_000, 400_000))
    x1 = noise + 0.3 * np.std(x0) * ref.normal(rng, len(noise), 1)
    search = mt.GradientAscent(optax.sgd(0.01, momentum=0.5))
    rule = mt.fit(x0, x1, mt.NeymanPearson(0.05), n=N, test=Filtered(0.3), search=search)
    assert 0.8 < rule.test.params < 1.3
    assert rule.report.calibration.startswith("blocks")
    ref.assert_rate(rule.slide(later, hop=N).reject, 0.05, slack=0.015)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_threshold_comes_from_rows_that_tuning_has_not_seen(rng):
    """Each tenth has one role. Changing those for calibration moves the threshold alone."""
    x0, x1 = draw(rng, "K", 30_000)
    is_kept_back = np.isin(np.arange(30_000) // 3000, (1, 4, 6, 9))[:, None]
    other = np.where(is_kept_back, draw(rng, "K", 30_000)[0], x0)
    first, second = (mt.fit(x, x1, GOAL, n=N, test=START) for x in (x0, other))
    np.testing.assert_array_equal(first.test.params, second.test.params)
    assert first.threshold != second.threshold


def test_the_objective_of_a_test_is_its_counted_power(rng):
    x0, x1 = draw(rng, "K", 30_000)
    loss = mt.objective(START, x0, x1, mt.NeymanPearson(0.05), n=N)
    counted = ref.exact_power(*(np.asarray(START(ref.windows(x, N, 1))) for x in (x0, x1)))
    assert jax.scipy.stats.norm.sf(loss) == pytest.approx(counted, abs=0.03)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"model": mt.Detection(A)}, ValueError, "model would have no effect"),
        ({"family": mt.Student, "score": abs}, ValueError, "family and score would"),
        ({"x1": None}, ValueError, "use calibrate"),
        ({"test": mt.Gaussian}, TypeError, "goes in as family"),
        ({"search": mt.LineSearch()}, ValueError, "CustomTest lacks"),
        ({"test": mt.CustomTest(lambda c, x: jnp.log(-c), 1.0)}, ValueError, "NaN on windows"),
    ],
)
def test_what_cannot_be_tuned_is_refused(rng, options, error, text):
    x0, x1 = draw(rng, "K", 500)
    with pytest.raises(error, match=text):
        mt.fit(**{"x0": x0, "x1": x1, "criterion": GOAL, "n": N, "test": START} | options)


def test_an_mt_function_needs_a_model(rng):
    with pytest.raises(TypeError, match="needs a model"):
        mt.tune(mt.Gaussian, *draw(rng, "K", 500), GOAL, n=N)


class Unregistered:
    params = 1.0

    def with_params(self, params):
        return self

    def __call__(self, window):
        return abs(window).sum()


def test_a_test_in_the_wrong_form_or_place_is_refused(rng):
    x0, x1 = draw(rng, "K", 500)
    with pytest.raises(TypeError, match="not a pytree"):
        mt.fit(x0, x1, GOAL, n=N, test=Unregistered())
    with pytest.raises(TypeError, match="Pass it as test="):
        mt.fit(x0, x1, GOAL, n=N, family=START)


@pytest.mark.slow
def test_vmap_runs_over_what_a_test_closes_over(rng):
    x0, x1 = draw(rng, "K", 500)

    def tuned(gain):
        test = mt.CustomTest(lambda c, window: levelled(c, gain * window), np.zeros(5))
        return mt.tune(test, x0, x1, GOAL, n=N).test.params

    found = jax.vmap(tuned)(np.float32([1, 4]))
    np.testing.assert_allclose(found[0], found[1], atol=0.2)


@pytest.mark.slow
def test_a_called_test_follows_a_variable_that_is_bound_anew():
    gain, x = 1.0, np.ones((N, 1), np.float32)
    test = mt.CustomTest(lambda offset, window: gain * window.mean() + offset, 0.0)
    assert test(x) == 1
    gain = 5.0
    assert test(x) == 5


def test_a_count_that_ties_with_its_threshold_reports_no_alarms(rng):
    with pytest.warns(mt.FitWarning):
        rule = mt.calibrate(lambda x: (x > 9).sum(), GOAL, n=N, h0=rng.normal(size=(2000, 1)))
    assert (rule.threshold, rule.report.size) == (0, 0)
