"""`Detection(floor=True)`."""

import numpy as np
import pytest
import reference as ref

import mtjax as mt

A, N, GOAL = ref.STEERING, 32, mt.NeymanPearson(0.01)


def bursts(rng, *shape):
    """One stretch of 64 snapshots in twenty is 20 dB louder."""
    size = int(np.prod(shape[:-1]))
    gain = np.repeat(np.where(rng.random(size // 64 + 1) < 0.05, 10, 1), 64)[:size]
    return ref.normal(rng, *shape) * gain.reshape(*shape[:-1], 1)


def both_rules(rng, noise, snr_db, goal=GOAL):
    x0, x1 = ref.detection_data(rng, snr_db, noise=noise)
    return [
        mt.fit(x0, x1, goal, n=N, model=mt.Detection(A, floor=floor)) for floor in (False, True)
    ]


def powers(rng, rules, noise, snr_db):
    """By the formula, and not by the rules' own code."""
    x0 = noise(rng, 20_000, N, 8)
    both = x0, x0 + ref.bpsk(rng, snr_db, 20_000, N)
    settings = [(float(rule.u.width), float(rule.test.floor)) for rule in rules]
    return [
        ref.exact_power(*(ref.detector(x, width, floor=floor) for x in both), 0.01)
        for width, floor in settings
    ]


def advises_a_floor(rule):
    return any("floor=True" in note for note in rule.report.notes)


def test_a_floor_keeps_its_power_where_an_impulse_fills_a_window(rng):
    plain, floored = rules = both_rules(rng, bursts, -1.0)
    assert (plain.test.floor, advises_a_floor(plain), advises_a_floor(floored)) == (0, True, False)
    without, with_floor = powers(rng, rules, bursts, -1.0)
    assert without < 0.1 < 0.75 < with_floor


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "snr_db"), [(ref.normal, -2.0), (ref.contaminated, -1.4)])
def test_a_floor_costs_nothing_in_the_papers_noises(rng, noise, snr_db):
    rules = both_rules(rng, noise, snr_db)
    without, with_floor = powers(rng, rules, noise, snr_db)
    assert with_floor > without - 0.01  # 0.1 dB is 0.02 there
    assert not advises_a_floor(rules[0])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_floor_keeps_the_threshold_for_a_small_alpha(rng):
    def noise(rng, *shape):
        return ref.k_noise(rng, 1, *shape)

    _, rule = both_rules(rng, noise, -6.0, mt.NeymanPearson(1e-4))
    assert rule.report.calibration.startswith("convolution")
    assert rule.test.floor > 0.01
    alarms = [np.sum(rule(noise(rng, 25_000, N, 8)).reject) for _ in range(20)]
    assert 25 < sum(alarms) < 85  # 50 ± 7, and the threshold's own error


@pytest.mark.slow
def test_measured_clicks(measured, rng):
    data, a = np.load(measured / "clicks.npz"), np.exp(2j * np.pi * 0.13 * np.arange(6)) / 6**0.5
    x0, later = data["train0"], ref.windows(data["test0"], 64, 16)
    x1 = x0 + ref.bpsk(rng, -2.0, len(x0), a=a)
    plain, rule = (
        mt.fit(x0, x1, GOAL, n=64, model=mt.Detection(a, floor=f)) for f in (False, True)
    )
    t0, t1 = (rule.test(x) for x in (later, later + ref.bpsk(rng, -2.0, len(later), 64, a=a)))
    assert ref.exact_power(t0, t1, 0.01) > 0.7
    assert np.mean(t0 > rule.threshold) < 0.015
    assert advises_a_floor(plain)


@pytest.mark.slow
def test_a_strong_training_signal_leaves_the_floor_its_gain(rng):
    def noise(rng, *shape):
        return ref.k_noise(rng, 1, *shape)

    without, with_floor = powers(rng, both_rules(rng, noise, 10.0), noise, -7.0)
    assert with_floor > without + 0.2


def test_a_floor_that_cannot_be_tuned(rng):
    with pytest.raises(TypeError, match=r"MTTest\(u, score, floor="):
        mt.Detection(A, floor=0.1)
    x0, x1 = ref.detection_data(rng, size=500)
    with pytest.warns(mt.FitWarning, match="only scales the statistic"):
        found = mt.tune(mt.Constant, x0, x1, GOAL, n=N, model=mt.Detection(A, floor=True))
    assert found.test.floor == 0
