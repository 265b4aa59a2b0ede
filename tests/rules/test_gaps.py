"""Stretches of a recording that are no measurements."""

import functools
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtjax as mt

GOAL, N = mt.NeymanPearson(0.05), 32
MODEL = mt.AdaptiveDetection(np.ones(8))


def noise(seed, size=8000, offset=300):
    return (offset + np.random.default_rng(seed).normal(size=(size, 8))).astype(np.float32)


@functools.cache
def rule():
    return mt.fit(noise(0), None, GOAL, n=N, model=MODEL)


def touching(first, end, size, hop):
    starts = np.arange(0, size - N + 1, hop)
    return (starts < end) & (starts + N > first)


@pytest.mark.filterwarnings("ignore:.*trials hold a NaN")
@settings(max_examples=25)
@given(st.integers(0, 900), st.integers(16, 100), st.sampled_from([0.0, 307.0, np.nan]))
def test_the_windows_that_touch_a_gap_are_not_valid(first, length, fill):
    x = noise(1, 1024)
    x[first : first + length] = fill
    expected = ~touching(first, first + length, len(x), 8)
    np.testing.assert_array_equal(rule().slide(x, hop=8).valid, expected)
    np.testing.assert_array_equal(
        jax.jit(lambda r, x: r.slide(x, hop=8))(rule(), x).valid, expected
    )
    live = np.concatenate([d.valid for d in rule().stream(np.split(x, 16), hop=8)])
    # A stream cannot know in a run's first snapshots that it will last.
    is_known = ~touching(0, first + 16, len(x), 8) | ~touching(first, len(x), len(x), 8)
    is_known |= np.arange(len(live)) * 8 + N >= first + 16
    np.testing.assert_array_equal(live[is_known], expected[is_known])


@pytest.mark.parametrize("fill", [0, 307])
def test_a_gap_is_no_event_and_no_drift_and_the_user_is_told(fill):
    x = noise(1)
    x[2000:6000] = fill
    with warnings.catch_warnings(record=True, action="always") as caught:
        events = rule().events(x)
    assert [w.category for w in caught] == [RuntimeWarning]
    assert "a gap that was filled" in str(caught[0].message)
    assert not [event for event in events if event.start < 6000 and event.end > 2000]
    assert rule().drift(x) is None


def test_one_lost_snapshot_on_an_offset_is_a_gap():
    x = noise(1, 1024)
    x[70], x[700, 3] = 0, 0
    with pytest.warns(RuntimeWarning, match="1 of 32 trials"):
        assert np.flatnonzero(~rule().slide(x).valid).tolist() == [2]


def test_calibrate_passes_over_gaps():
    x = noise(1)
    with pytest.warns(mt.FitWarning, match="h0 has 1 gap.*row 100.*3,000 of 11,000"):
        found = mt.calibrate(rule(), GOAL, n=N, h0=np.insert(x, [100] * 3000, 0, 0))
    assert found.threshold == mt.calibrate(rule(), GOAL, n=N, h0=x).threshold


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_a_quiet_converter_has_no_gaps():
    x0, fresh = np.round(0.17 * noise(2, 16_000, 0)).reshape(2, -1, 8)
    quiet = mt.fit(x0, None, GOAL, n=N, model=MODEL)
    assert (~fresh.reshape(-1, N, 8).any((1, 2))).mean() > 0.2
    assert quiet.slide(fresh).valid.all()
    assert quiet(fresh.reshape(-1, N, 8)).valid.all()


def test_a_recording_without_any_data_is_refused():
    x = noise(0)
    x[:, 3] = np.nan
    with pytest.raises(ValueError, match=r"Every row of x0.*Column 3"):
        mt.fit(x, None, GOAL, n=N, model=MODEL)
    with pytest.raises(ValueError, match="too few samples"):
        mt.fit(x[:0], None, GOAL, n=N, model=MODEL)


def test_clipping_is_named():
    clipped = np.clip(300 + 4 * noise(1, offset=0), 295, 305)
    assert "clipped" in str(drift := rule().drift(clipped))
    assert drift.channel is None
    with pytest.warns(mt.FitWarning, match="x0 is clipped"):
        mt.fit(clipped, None, GOAL, n=N, model=MODEL)


@pytest.mark.filterwarnings("ignore:.*trials hold a NaN", "ignore::mtjax.DriftWarning")
@pytest.mark.parametrize("channels", [slice(None), slice(2, 3)])
def test_zeros_in_any_channel_on_an_offset_are_a_gap_for_a_batch_too(channels):
    x = noise(1, 1024)
    x[35:44, channels] = 0
    for found in (rule().slide(x), rule()(x.reshape(-1, N, 8))):
        assert np.flatnonzero(~found.valid).tolist() == [1]


def test_a_sensor_that_gives_only_zeros_is_named():
    x = noise(1)
    x[4000:, 2] = 0
    assert rule().drift(x).channel == 2


@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning", "ignore:.*trials hold a NaN")
def test_a_signal_that_saturates_the_converter_is_an_event():
    x = noise(1)
    x[3200:6400] += 100 * np.sin(np.arange(3200) / 30)[:, None]
    found = rule().slide(np.clip(x, 290, 310))
    assert found.valid.all()
    assert found.reject[100:200].all()


@pytest.mark.filterwarnings("ignore:The quantisation")
def test_zero_is_a_value_of_data_with_few_levels(rng):
    for low, high in ((0.5, 0.8), (0.9, 0.7)):
        x0, x1, fresh = (rng.random((8000, 1)) < share for share in (low, high, low))
        with warnings.catch_warnings(action="ignore", category=mt.FitWarning):
            found = mt.fit(x0, x1, GOAL, n=N, family=mt.Constant).slide(fresh)
        assert found.valid.all()
        assert np.mean(found.reject) < 0.1


def test_a_rule_that_jit_closes_over_compiles_without_folding_the_batch(capfd):
    """Without an offset, the look for zeros is constant. XLA complains as it folds that."""
    centred = mt.fit(noise(0, offset=0), None, GOAL, n=N, model=MODEL)
    batch = jax.ShapeDtypeStruct((10_000, N, 8), np.float32)
    jax.jit(jax.vmap(lambda x: centred(x))).lower(batch).compile()
    assert "Constant folding" not in capfd.readouterr().err
