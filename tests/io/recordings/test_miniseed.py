"""miniSEED files that ObsPy writes."""

from pathlib import Path

import numpy as np
import obspy
import pytest

import mtjax as mt
from mtjax._data.recording import unwrapped

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START, NAMES = obspy.UTCDateTime(2020, 1, 1), ("XX.C..BHZ", "XX.A..BHZ", "XX.B..BHZ")
X = np.random.default_rng(0).integers(-9999, 9999, (2000, 3), np.int32)


def trace(name, samples, first=0.0, rate=20.0):
    found = obspy.Trace(samples.copy(), {"sampling_rate": rate, "starttime": START + first / rate})
    found.id = name
    return found


@pytest.fixture
def read(tmp_path):
    def written(traces, name="x[1].mseed", **options):
        obspy.Stream(list(traces)).write(str(tmp_path / name), "MSEED")
        return mt.io.read(tmp_path / name, **options)

    return written


@pytest.mark.parametrize("name", ["x[1].mseed", "XX.A..BHZ.D.2020.001", "day"])
def test_the_channels_keep_their_order_names_and_rate(read, name):
    x = read(map(trace, NAMES, X.T), name)
    assert (x.channel_names, x.sample_rate) == (NAMES, 20)
    np.testing.assert_array_equal(x, X)
    np.testing.assert_array_equal(read(map(trace, NAMES, X.T), columns=[NAMES[2], 0]), X[:, [2, 0]])


@pytest.mark.filterwarnings("ignore:.*(Last record|end of file)")
def test_a_file_that_was_cut_short_warns(read, tmp_path):
    read([trace(NAMES[0], X[:, 0])], "a.mseed")
    (tmp_path / "b.mseed").write_bytes((tmp_path / "a.mseed").read_bytes()[:-100])
    with pytest.warns(UserWarning, match="cut short"):
        x = mt.io.read(tmp_path / "b.mseed")
    np.testing.assert_array_equal(x, X[: len(x), :1])


def test_a_gap_is_nan_and_only_the_shared_time_is_read(read):
    broken = [trace(NAMES[0], X[:500, 0]), trace(NAMES[0], X[600:, 0], 600)]
    with pytest.warns(UserWarning, match="Up to 5 s are cut"):
        x = read([*broken, trace(NAMES[1], X[100:, 1], 100)])
    expected = X[:, :2].astype(float)
    expected[500:600, 0] = np.nan
    np.testing.assert_array_equal(x, expected[100:])


def test_traces_that_start_part_of_a_sample_apart_are_aligned(read):
    lags = [0.0, 0.4, -0.3]
    waves = [1e4 + np.sin(0.9 * (np.arange(2000) + lag)) for lag in lags]
    with pytest.warns(UserWarning, match=r"XX.B..BHZ, XX.C..BHZ.*interpolated"):
        x = read(map(trace, NAMES, waves, lags))
    np.testing.assert_allclose(x[20:1970], np.tile(waves[1][20:1970, None], 3), 0, 2e-3)


def test_other_rates_are_left_out_and_nonsense_is_refused(read, tmp_path):
    with pytest.warns(UserWarning, match="Left out 'XX.A..LHZ'"):
        assert (
            read([trace("XX.A..LHZ", X[:100, 0], rate=1), *map(trace, NAMES, X.T)]).shape == X.shape
        )
    with pytest.raises(ValueError, match="share no time"), pytest.warns(match="has data only"):
        read(map(trace, NAMES, X.T, [0, 2500, 5000]))
    (tmp_path / "text.mseed").write_text("1,2\n" * 500)
    with pytest.raises(ValueError, match="cannot be read as"):
        mt.io.read(tmp_path / "text.mseed")


INPUTS = Path(__file__).parents[2] / "inputs"


def test_rates_that_differ_by_a_clocks_error_are_one():
    x = mt.io.read(INPUTS / "rates.mseed")
    assert (x.shape, x.sample_rate) == ((2000, 4), 20)


def test_a_clock_that_drifts_by_samples_is_resampled(read):
    rates = [20.0, 20.0, 20.0001]
    waves = [np.sin(10 * np.arange(400_000) / rate) for rate in rates]
    with pytest.warns(UserWarning, match="XX.B..BHZ.*interpolated"):
        x = read(map(trace, NAMES, waves, [0] * 3, rates))
    np.testing.assert_allclose(x[20:-20, 2], x[20:-20, 0], 0, 0.05)


def test_a_station_that_stops_early_costs_the_others_nothing():
    with pytest.warns(UserWarning, match="N3..BDF has data only from 0 s to 5 s"):
        x = mt.io.read(INPUTS / "stops_early.mseed")
    assert np.isfinite(x).sum(0).tolist() == [2000, 2000, 100, 2000]


def test_a_record_from_an_unset_clock_is_named_and_left_out():
    with pytest.warns(UserWarning, match="N1..BDF that are dated 1970"):
        x = mt.io.read(INPUTS / "stamped_1970.mseed")
    assert (x.shape, x.start_time) == ((2000, 2), np.datetime64("2021-03-04T05"))


def test_a_gap_does_not_round_large_counts():
    path = INPUTS / "large_counts.mseed"
    for x in (mt.io.read(path), unwrapped(obspy.read(path).merge())):
        assert (x[:3, 0] - 2**25).tolist() == [0, 1, 2]
        assert np.isnan(x).sum() == 100


def test_files_for_each_sensor_and_day_are_merged_in_any_order(tmp_path):
    paths = [tmp_path / f"{k}.mseed" for k in range(9)]
    for k, path in enumerate(paths):
        first = [1000, 0, 10**8][k // 3]
        trace(NAMES[k % 3], X[first % 10**8 :][:1000, k % 3], first).write(str(path), "MSEED")
    x = mt.io.read(paths)
    np.testing.assert_array_equal(x, np.vstack([X, X[:1000]]))
    assert (x.channel_names, x.breaks) == (NAMES, ((2000, 10**8 - 2000),))
    assert x[2020:].start_time - x.start_time == np.timedelta64(10**8 // 20 + 1, "s")


def test_a_whole_station_dated_1970_is_named(read):
    with pytest.warns(UserWarning, match="XX.B..BHZ that are dated 1970"):
        x = read(map(trace, NAMES, X.T, [0, 0, -20 * START.timestamp]))
    np.testing.assert_array_equal(x, X[:, :2])
