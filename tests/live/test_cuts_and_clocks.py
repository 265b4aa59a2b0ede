"""What a recording says of its time holds along every path through it."""

import jax
import numpy as np
import pandas as pd
import pytest

import mtjax as mt

GOAL, N, STEERING = mt.NeymanPearson(0.05), 16, np.ones(3)


def with_breaks(x, every):
    recording = x.view(mt.io.Recording)
    recording.breaks = tuple((row, 100.0) for row in range(every, len(x), every))
    return recording


@pytest.fixture(scope="module")
def rule():
    x = np.random.default_rng(0).normal(size=(2, 1000, 3))
    return mt.fit(x[0], 2 * x[1], GOAL, n=N)


def test_a_traced_slide_decides_on_no_window_across_a_break(rule, rng):
    x = with_breaks(rng.normal(size=(400, 3)), 100)
    starts = np.arange(0, 400 - N + 1, 4)
    traced = jax.jit(lambda rule: rule.slide(x, hop=4))(rule)
    with pytest.warns(RuntimeWarning, match="a break in time"):
        plain = rule.slide(x, hop=4)
    assert np.array_equal(traced.valid, starts % 100 <= 100 - N)
    np.testing.assert_allclose(traced.statistic, plain.statistic, 1e-3, 1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::mtjax.FitWarning")
@pytest.mark.parametrize("is_given", [False, True])
def test_rolling_learns_from_segments_as_fit_does(rng, is_given):
    """Each segment has a level of its own, which no window of the threshold may mix."""
    levels = np.repeat(rng.lognormal(size=52), 40)[:, None]
    x = with_breaks((levels * rng.normal(size=(2080, 3))).astype(np.float32), 40)
    options = {"n": N, "model": mt.AdaptiveDetection(STEERING), "memory": 2048}
    if is_given:
        rolling = mt.Rolling(GOAL, noise=x[:2048], **options)
    else:
        (rolling := mt.Rolling(GOAL, **options)).slide(x)
    across = mt.Rolling(GOAL, noise=np.asarray(x[:2048]), **options).rule
    apart = mt.fit(x[:2048], None, GOAL, n=N, model=options["model"], drop_targets=True)
    assert float(rolling.rule.threshold) == pytest.approx(float(apart.threshold), rel=1e-3)
    assert float(across.threshold) != pytest.approx(float(apart.threshold), rel=1e-2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_rolling", [False, True])
def test_the_events_of_a_frame_with_a_clock_are_in_seconds(rule, rng, is_rolling):
    x = rng.normal(size=(2048, 3))
    x[1600:1664] += 6 * rng.normal(size=(64, 1))
    frame = pd.DataFrame(x, pd.date_range("2020", periods=len(x), freq="20ms"))
    if is_rolling:
        rule = mt.Rolling(GOAL, n=N, model=mt.AdaptiveDetection(STEERING), memory=2048)
    in_rows, in_seconds = ([event.start for event in rule.events(own)] for own in (x, frame))
    assert any(1584 <= start <= 1600 for start in in_rows)
    assert in_seconds == pytest.approx(np.divide(in_rows, 50))


def test_drift_takes_the_blocks_that_slide_takes(rule, rng):
    x = 5 * rng.normal(size=(900, 3))
    whole = rule.drift(x)
    assert whole.db > 3
    for blocks in (np.split(x, [100, 350]), iter(np.split(x, 9))):
        assert rule.drift(blocks).db == pytest.approx(whole.db, abs=1)
