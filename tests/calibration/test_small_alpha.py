import itertools

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mtjax as mt
from mtjax._calibration.far_tail import chances

A, GOAL, SIZE = ref.STEERING, mt.NeymanPearson(1e-6), 30_000


def fitted(rng, noise, n=32, model=None, **options):
    x0, x1 = (noise(rng, SIZE, 8) for _ in "01")
    model = model or mt.Detection(A)
    if isinstance(model, mt.Classification):
        x0, x1 = x0 + model.a0, x1 + model.a1
    else:
        x1 = x1 + ref.bpsk(rng, 0.0 if n == 32 else -5.0, SIZE)
    return mt.fit(x0.astype("c8"), x1.astype("c8"), GOAL, n=n, model=model, **options)


def spherical(name):
    return lambda rng, *shape: ref.spherical(rng, ref.TEXTURES[name], *shape)


def true_rate(name, rule, gain=None):
    threshold = float(rule.threshold) - 2 * (gain or 0)
    return ref.exact_rate(ref.TEXTURES[name], float(rule.u.width), threshold, rule.n, gain=gain)


@given(st.integers(0, 2**31), st.sampled_from([1, 2, 4]), st.sampled_from([1.0, 30.0]))
def test_the_convolution_is_the_sum_over_all_trials_at_any_range_of_weights(seed, n, spread):
    rng = np.random.default_rng(seed)
    log_size, sign, mass = (
        spread * rng.normal(size=6),
        rng.choice([-1, 1], 6),
        rng.dirichlet([1] * 6),
    )
    rows = np.array(list(itertools.product(range(6), repeat=n)))
    terms = (sign * np.exp(log_size))[rows]
    share = terms.sum(1) / abs(terms).max(1)
    low, high = (mass[rows].prod(1) @ (share > edge) for edge in (0.03, -0.03))
    assert 0.998 * low - 1e-12 <= mass @ chances(log_size, sign, mass, n) <= 1.002 * high + 1e-12


def test_weights_too_far_apart_for_any_number_of_grids():
    mass, signs = np.full(200, 1 / 200), np.arange(200) % 2 * 2.0 - 1
    assert mass @ chances(-1000.0 * np.arange(200), signs, mass, 2) == pytest.approx(0.4975)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_a_few_dozen_outliers_keep_their_own_lengths(rng):
    def texture(s):
        return np.where(s < 1.1e-3, 100.0, 1.0)

    rule = fitted(rng, lambda rng, *shape: ref.spherical(rng, texture, *shape))
    rate = ref.exact_rate(texture, float(rule.u.width), float(rule.threshold), 32)
    assert rule.report.size_interval[0] < rate < rule.report.size_interval[1] < 4e-6


@pytest.mark.slow
def test_one_in_a_million_in_k_noise_and_after_calibrating_anew(rng):
    rule = fitted(rng, spherical("K"))
    again = mt.calibrate(rule, h0=spherical("K")(rng, SIZE, 8).astype("c8"))
    for found in (rule, again):
        low, high = found.report.size_interval
        assert "spherical" in found.report.calibration
        assert 0.5e-6 < low < true_rate("K", found) < high < 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("gain", [None, 0.5], ids=["Detection", "Classification"])
@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_thresholds_hold_in_every_spherical_noise(rng, gain):
    rates, covered = [], []
    for name, n in itertools.product(ref.TEXTURES, (32, 300)):
        rule = fitted(rng, spherical(name), n, gain and mt.Classification(2 * A, (2 + gain) * A))
        rates.append(true_rate(name, rule, gain))
        covered.append(rule.report.size_interval[0] < rates[-1] < rule.report.size_interval[1])
    assert 0.7e-6 < np.mean(rates) < 1.4e-6  # each has a relative error of a third at the most
    assert sum(covered) >= 8


def with_bursts(rng, *shape):
    return ref.k_noise(rng, 1.0, *shape) + 12 * (np.arange(SIZE) == 9000)[:, None] * A


UNEVEN = {
    "coloured": lambda rng, *shape: (
        ref.k_noise(rng, 1.0, *shape) @ (np.eye(8) + np.outer(A.conj(), A) / 4)
    ),
    "spikes in single channels": lambda rng, *shape: ref.student(rng, 3, *shape, 1)[..., 0],
    "one burst along the signal": with_bursts,
}


@pytest.mark.parametrize("noise", UNEVEN.values(), ids=UNEVEN)
@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.slow
def test_other_noise_is_not_taken_for_spherical(rng, noise):
    assert "spherical" not in fitted(rng, noise).report.calibration


@pytest.mark.slow
def test_a_threshold_on_a_few_snapshots_says_so(rng):
    with pytest.warns(mt.FitWarning, match="cannot support alpha = 1e-06"):
        rule = fitted(rng, spherical("t"), calibration="saddlepoint")
    assert rule.report.size_interval[0] < true_rate("t", rule) < rule.report.size_interval[1]


@pytest.mark.slow
def test_nor_does_a_function_of_ones_own_hide_it(rng):
    reached = []
    for _ in range(10):
        with pytest.warns(mt.FitWarning, match="cannot support"):
            rule = mt.calibrate(total, GOAL, n=32, h0=rng.standard_t(4, (SIZE, 1)))
        # So far out, a sum of t variates is carried by one of them.
        reached.append(rule.report.size_interval[1] / (32 * stats.t.sf(rule.threshold, 4)))
    # The interval ends where a power law would put the rate, and this tail is one.
    assert 0.5 < np.median(reached) < 5


def total(x):
    return x.sum()
