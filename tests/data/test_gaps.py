"""Stretches of a recording that are no measurements."""

import functools
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mtjax as mt
from mtjax._data.gaps import _running_maximum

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
@pytest.mark.slow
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


def valve(seed, stuck, channels=3):
    """A flow meter on an offset, which reads zero in these rows."""
    x = np.random.default_rng(seed).normal(size=(4000, channels)) + [50, 0, 0][:channels]
    x[stuck, 0] = 0
    return x


NEVER, OFTEN = slice(0), np.random.default_rng(9).random(4000) < 0.3


@pytest.mark.parametrize(
    ("stuck", "channels"),
    [(OFTEN, 3), (np.arange(4000) % 20 < 6, 3), (slice(1200), 3), (slice(None), 3), (OFTEN, 1)],
    ids=["at random", "in bursts", "once, for long", "throughout", "a lone channel"],
)
@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning")
def test_zeros_that_recur_in_training_are_data(stuck, channels):
    with pytest.warns(mt.FitWarning) as caught:
        found = mt.fit(
            valve(0, NEVER, channels),
            valve(1, stuck, channels),
            GOAL,
            n=20,
            model=mt.Discriminant(),
        )
    said = [str(w.message) for w in caught if "gap" in str(w.message)]
    assert len(said) == 1
    assert "channels [0]" in said[0]
    fresh = valve(2, stuck, channels)
    has_zeros = (fresh[:, 0] == 0).reshape(-1, 20).sum(1) > 1
    for decision in (found(fresh.reshape(-1, 20, channels)), found.slide(fresh)):
        assert decision.valid.all()
        assert decision.reject[has_zeros].all()


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "ignore:.*trials hold a NaN")
def test_other_gaps_remain_beside_recurring_zeros_and_calibrate_remembers_those():
    x0, x1 = (valve(k, stuck) + np.array([0, 50, 0]) for k, stuck in enumerate([NEVER, OFTEN]))
    found, x = mt.fit(x0, x1, GOAL, n=20, model=mt.Discriminant()), x1[:80].copy()
    x[25], x[45:47, 1] = 0, 0
    for each in (found, mt.calibrate(found, h0=x0)):
        assert each(x.reshape(4, 20, 3)).valid.tolist() == [True, False, False, True]


def test_one_dropout_of_a_channel_in_training_is_a_gap():
    x = noise(0)
    x[100:400, 2] = x[900, 2] = 0
    with pytest.warns(mt.FitWarning, match="300 of 8,000 rows are left out.*guess_gaps=False"):
        mt.fit(x, None, GOAL, n=N, model=MODEL)


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "ignore:.*trials hold a NaN")
@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning")
def test_recurring_dropouts_in_a_stream_are_gaps_unless_its_given_noise_has_them():
    x, is_lost = noise(1, 4096), np.arange(4096) % 512 >= 480
    x[is_lost, 0] = 0
    for given_noise, expected in ((None, False), (x, True)):
        found = mt.Rolling(GOAL, n=N, model=MODEL, memory=4096, noise=given_noise).slide(x)
        assert np.asarray(found.valid)[is_lost[::N]][1:].tolist() == [expected] * 7


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_later_radar_returns_with_zeros_are_valid(measured, rng):
    table = np.genfromtxt(measured / "ionosphere.csv", delimiter=",", dtype=str)
    x, is_good = table[:, :-1].astype(float), table[:, -1] == "g"
    earlier, later = np.array_split(np.arange(len(x)), 2)
    found = mt.fit(*(x[earlier[is_good[earlier] == k]] for k in (True, False)), GOAL, n=5)
    for k in (True, False):
        assert found(x[rng.choice(later[is_good[later] == k], (500, 5))]).valid.all()


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "ignore::mtjax.DriftWarning")
def test_without_guessing_only_a_nan_is_a_gap(tmp_path):
    x0, x = noise(0), noise(1, 1024)
    x0[100:200], x[64:128], x[128:192], x[200, 0] = 0, 0, x[0], np.nan
    unguessed = mt.fit(x0, None, GOAL, n=N, model=MODEL, guess_gaps=False)
    assert unguessed.record().amount == len(x0)
    mt.save(tmp_path / "on.npz", rule())
    mt.save(tmp_path / "off.npz", unguessed)
    rules = [
        unguessed,
        mt.load(tmp_path / "off.npz"),
        mt.load(tmp_path / "on.npz", guess_gaps=False),
        mt.calibrate(unguessed, h0=x0),
        mt.calibrate(rule(), h0=x0, guess_gaps=False),
        mt.Rolling(GOAL, n=N, model=MODEL, memory=8000, noise=x0, guess_gaps=False),
    ]
    with pytest.warns(RuntimeWarning, match="1 of 32 trials"):
        found = [unguessed(x.reshape(-1, N, 8)), *(each.slide(x) for each in rules)]
    for decision in (*found, jax.jit(lambda r, x: r.slide(x))(unguessed, x)):
        assert np.flatnonzero(~decision.valid).tolist() == [6]


@pytest.mark.parametrize("shape", [(3, 40), (2, 2500), (1_100_000,)])
def test_the_running_maximum_in_jax_is_numpys(rng, shape):
    values = (rng.random(shape) < 0.002) * np.arange(shape[-1], dtype=np.int32)[
        (None,) * (len(shape) - 1)
    ]
    found = jax.jit(_running_maximum)(values)
    np.testing.assert_array_equal(found, np.maximum.accumulate(values, -1))
