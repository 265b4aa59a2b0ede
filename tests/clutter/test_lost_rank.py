"""Directions that were removed from a recording before it was rounded."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import mtjax as mt

GOAL, N = mt.NeymanPearson(0.05), 32
SIGNAL = np.array([3.0, 2, 1, 1, 0, 0, 0, 0])
AVERAGE_REFERENCED = Path(__file__).parents[1] / "io/recordings/inputs/avgref.edf"


def test_average_referenced_eeg_keeps_its_power():
    x = mt.io.read(AVERAGE_REFERENCED)
    rule = mt.fit(x[:8000], None, GOAL, n=N, model=mt.AdaptiveDetection(SIGNAL))
    assert np.mean(rule.slide(x[8000:]).reject) > 0.95
    with pytest.warns(mt.FitWarning, match="Only 0% of the power of the steering vector remains"):
        mt.fit(x[:8000], None, GOAL, n=N, model=mt.AdaptiveDetection(np.ones(8)))


def interpolated(rng):
    matrix = np.eye(8)
    matrix[:, 1] = [0.5, 0, 0.5, 0, 0, 0, 0, 0]
    return matrix


def without_two_components(rng):
    mixing = np.eye(8) + 0.3 * rng.normal(size=(8, 8))
    return np.linalg.inv(mixing)[:, 2:] @ mixing[2:]


@pytest.mark.parametrize("removal", [interpolated, without_two_components])
@pytest.mark.parametrize("save", [np.round, np.trunc, lambda x: np.round(x / 1e3, 3)])
def test_saving_costs_no_power(rng, removal, save):
    matrix, (noise, fresh) = removal(rng), 300 * rng.normal(size=(2, 8000, 8))
    signal = 80 * rng.normal(size=(8000, 1)) * SIGNAL

    def power(store):
        with warnings.catch_warnings(action="ignore", category=mt.FitWarning):
            rule = mt.fit(
                store(noise @ matrix), None, GOAL, n=N, model=mt.AdaptiveDetection(SIGNAL)
            )
        return np.mean(rule(store((fresh + signal) @ matrix).reshape(-1, N, 8)).reject)

    assert power(save) > power(lambda x: x) - 0.05 > 0.3


def test_a_quiet_converter_under_a_jammer_has_lost_nothing(rng):
    jammer = 100 * rng.normal(size=(2, 8000, 1)) * np.arange(8)
    noise, fresh = np.round(0.5 * rng.normal(size=(2, 8000, 8)) + jammer)
    rule = mt.fit(noise, None, GOAL, n=N, model=mt.AdaptiveDetection(SIGNAL))
    loud = fresh + np.round(rng.normal(size=(8000, 1)) * SIGNAL)
    assert np.mean(rule(loud.reshape(-1, N, 8)).reject) > 0.95


@pytest.mark.parametrize(("channels", "jammers"), [(4, 2), (2, 1)])
def test_nor_has_one_whose_jammers_fill_half_the_space(rng, channels, jammers):
    mixing = rng.normal(size=(jammers, channels))
    x = (
        0.5 * rng.normal(size=(2, 8000, channels))
        + 100 * rng.normal(size=(2, 8000, jammers)) @ mixing
    )
    rule = mt.fit(np.round(x[0]), None, GOAL, n=N, model=mt.AdaptiveDetection(np.ones(channels)))
    assert np.mean(rule.slide(np.round(x[1] + 2 * rng.normal(size=(8000, 1)))).reject) > 0.9


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize(("jammers", "dither"), [(1, 0), (2, 0.5)])
def test_a_converter_that_only_jammers_move_can_be_used(rng, jammers, dither):
    """All its other directions hold rounding alone, as if they had been removed."""
    x = 100 * rng.normal(size=(2, 8000, jammers)) @ rng.normal(size=(jammers, 8))
    x += 0.1 * rng.normal(size=x.shape)
    x0 = np.round(x[0]) + dither * rng.normal(size=x[0].shape)
    rule = mt.fit(x0, None, GOAL, n=N, model=mt.AdaptiveDetection(SIGNAL))
    signal = rng.normal(size=(8000, 1)) * SIGNAL
    size, power = (
        np.mean(rule(np.round(v).reshape(-1, N, 8)).reject) for v in (x[1], x[1] + signal)
    )
    assert size < 0.05 + 3 * (0.05 * 0.95 / 250) ** 0.5
    assert power > 0.95


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize("coarse", [1, 4, 7])
def test_a_few_coarse_channels_keep_the_rate_and_the_power(rng, coarse):
    noise, fresh = rng.normal(size=(2, 32_000, 8)) * np.where(np.arange(8) < coarse, 0.28, 3)
    rule = mt.fit(np.round(noise[:8000]), None, GOAL, n=N, model=mt.AdaptiveDetection(np.ones(8)))
    assert np.mean(rule.slide(np.round(fresh)).reject) < 0.085
    assert (
        np.mean(rule(np.round(fresh + rng.normal(size=(32_000, 1))).reshape(-1, N, 8)).reject) > 0.9
    )
