"""Other libraries' containers, with their real classes."""

import contextlib
import copy
import itertools
import pickle

import mne
import numpy as np
import obspy
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import mtjax as mt
from mtjax._data.recording import unwrapped
from mtjax._data.training import as_recordings

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::mtjax.FitWarning")
GOAL, RATE, NAMES = mt.NeymanPearson(1e-4), 100.0, [f"XX.S{k}..BHZ" for k in range(4)]
STEERING = np.array([3.0, 2, -1, 0])
NOISE, X = np.random.default_rng(0).normal(size=(2, 4000, 4))
X[1000:1100] += 3 * np.random.default_rng(1).normal(size=(100, 1)) * STEERING
ORDER = [3, 2, 1, 0]


def stream(x, names, rate=RATE):
    headers = [{"network": "XX", "station": name[3:5], "channel": "BHZ"} for name in names]
    return obspy.Stream(
        [
            obspy.Trace(column.copy(), header | {"sampling_rate": rate})
            for column, header in zip(x.T, headers, strict=True)
        ]
    )


def raw(x, names, rate=RATE, kinds="eeg"):
    return mne.io.RawArray(x.T, mne.create_info(names, rate, kinds), verbose=False)


def data_array(x, names, rate=RATE):
    times = pd.to_timedelta(np.arange(len(x)) / rate, "s")
    return xr.DataArray(x, {"time": times, "channel": names}, ("time", "channel"))


TIMED = {
    "ObsPy": stream,
    "MNE": raw,
    "xarray": data_array,
    "xarray, transposed": lambda *given: data_array(*given).T,
    "xarray's Dataset": lambda *given: data_array(*given).to_dataset("channel"),
}
FRAMES = {
    "polars": lambda x, names: pl.DataFrame(x, names, orient="row").with_columns(note=pl.lit("a")),
    "pandas": lambda x, names: pd.DataFrame(x, columns=names, dtype="Float64").assign(traces="a"),
}


def fit(noise):
    return mt.fit(noise, None, GOAL, n=20, model=mt.AdaptiveDetection(STEERING))


@pytest.fixture(scope="module")
def rule():
    return fit(stream(NOISE, NAMES))


@pytest.mark.parametrize("make", TIMED.values(), ids=TIMED)
def test_names_and_the_sample_rate_are_taken(rule, make):
    own, reversed_ = fit(make(NOISE, NAMES)), make(X[:, ORDER], NAMES[::-1])
    assert (own.channel_names, own.sample_rate) == (tuple(NAMES), RATE)
    assert own.threshold == fit(NOISE).threshold
    assert [(event.start, event.end) for event in rule.events(reversed_)] == [(10, 11)]
    expected = rule.slide(X).statistic
    blocks = [make(part[:, ORDER], NAMES[::-1]) for part in np.split(X, 2)]
    np.testing.assert_allclose(rule.slide(blocks).statistic, expected, atol=1e-3)
    trial = make(X[:20, ORDER], NAMES[::-1])
    np.testing.assert_allclose(rule(trial).statistic, expected[0], atol=1e-3)
    np.testing.assert_allclose(next(rule.stream(reversed_)).statistic, expected, atol=1e-3)


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_frame_with_text_and_missing_cells(rule, make):
    x = X.copy()
    x[5, 0] = np.nan
    frame = make(x[:, ORDER], NAMES[::-1])
    frame = frame.fill_nan(None) if isinstance(frame, pl.DataFrame) else frame
    with pytest.warns(RuntimeWarning, match="1 of 200"):
        found = rule.slide(frame)
    np.testing.assert_allclose(found.statistic[1:], rule.slide(X).statistic[1:], atol=1e-3)
    with pytest.raises(ValueError, match="Drop label or text columns"):
        fit(frame)


def test_numbers_that_label_an_xarrays_channels_are_names():
    rule = fit(xr.DataArray(NOISE, {"element": range(4)}, ("row", "element")))
    reversed_ = xr.DataArray(X, {"element": range(4)}, ("row", "element"))[:, ::-1]
    np.testing.assert_allclose(rule.slide(reversed_).statistic, rule.slide(X).statistic, atol=1e-3)


def test_mnes_epochs_are_trials_and_its_triggers_are_left_out(rule):
    recording = raw(np.c_[X, np.ones(len(X))], [*NAMES, "STI"], kinds=["eeg"] * 4 + ["stim"])
    epochs = mne.make_fixed_length_epochs(recording, 0.2, preload=True, verbose=False)
    with pytest.warns(UserWarning, match="trigger channels.*STI"):
        np.testing.assert_allclose(rule(epochs).statistic, rule.slide(X).statistic, atol=1e-3)


def test_a_stream_with_a_gap_or_two_rates_names_its_remedy(rule):
    whole = stream(X, NAMES)
    start, end = whole[0].stats.starttime, whole[0].stats.endtime
    broken = whole.slice(start, start + 19.99) + whole.slice(start + 25, end)
    with pytest.raises(ValueError, match=r"merge\(\).trim\(start, end, pad=True\)"):
        rule.events(broken)
    with pytest.warns(RuntimeWarning, match="25 of 200"):
        assert rule.events(broken.copy().merge().trim(start, end, pad=True))[0].start == 10
    whole[0].stats.sampling_rate = 50
    with pytest.raises(ValueError, match="resample"):
        rule.slide(whole)


def test_an_empty_block_is_no_fault(rule):
    blocks = [[], X[:30], [], np.empty((0, 4)), X[30:]]
    assert [len(out.reject) for out in rule.stream(blocks)] == [0, 1, 0, 0, 199]
    assert rule.slide(blocks).reject.shape == (200,)


def test_another_sample_rate_warns(rule, tmp_path):
    mt.save(tmp_path / "rule", rule)
    rule, fast = mt.load(tmp_path / "rule"), raw(X, NAMES, 600.0)
    for call in (
        lambda: rule.slide(fast),
        lambda: rule.events(X, sample_rate=600),
        lambda: mt.calibrate(rule, mt.NeymanPearson(0.05), n=20, h0=fast),
        lambda: mt.fit(stream(NOISE, NAMES), fast, GOAL, n=20, model=mt.Detection(STEERING)),
    ):
        with pytest.warns(UserWarning, match="600 snapshots a second.*100.*Resample"):
            call()
    rule.events(X, sample_rate=100.2)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(
    "dims",
    [("trial", "time", "channel"), ("epoch", "times", "electrode"), ("trial", "time_s", "sensor")],
)
def test_an_xarrays_time_is_the_time_wherever_it_stands(dims, order):
    rule = fit(NOISE)
    trials = X[: rule.n**2].reshape(rule.n, rule.n, 4)
    found = rule(xr.DataArray(trials, dims=dims).transpose(*(dims[k] for k in order)))
    np.testing.assert_allclose(found.statistic, rule(trials).statistic, atol=1e-5)


def test_the_clock_among_an_xarrays_coordinates():
    dates, seconds = pd.date_range("2020", periods=len(X), freq="10ms"), np.arange(len(X)) / RATE
    beside = {"elapsed": ("elapsed", seconds, {"units": "s"}), "day": ("elapsed", dates.floor("D"))}
    for x in (
        xr.DataArray(X.T, {"Epoch": dates}, ("part", "Epoch")),
        xr.DataArray(X, beside, ("elapsed", "part")),
    ):
        assert (unwrapped(x).shape, unwrapped(x).sample_rate) == (X.shape, RATE)


def test_trials_that_have_dates_are_not_the_time(rule):
    trials, dates = X.reshape(-1, 20, 4), pd.date_range("2020", periods=200)
    found = rule(xr.DataArray(trials, {"trial": dates}, ("trial", "sample", "channel")))
    np.testing.assert_allclose(found.statistic, rule(trials).statistic, atol=1e-5)


@pytest.mark.parametrize("axis", ["window", "lag"])
def test_an_xarrays_rolling_windows_are_trials(rule, axis):
    windows = data_array(X, NAMES).rolling(time=20).construct(axis)[19::20]
    with pytest.warns(UserWarning, match=f"'{axis}' is taken to run along each trial"):
        np.testing.assert_allclose(rule(windows).statistic, rule.slide(X).statistic, atol=1e-3)


def test_trials_of_one_channel_are_not_taken_for_channels():
    found = unwrapped(xr.DataArray(X, dims=("time", "trial")))
    np.testing.assert_array_equal(found, X.T[..., None])


def test_a_variable_that_lacks_the_time_is_no_channel():
    by_variable = data_array(NOISE, NAMES).to_dataset("channel").assign(gain=2.0)
    by_axis = data_array(NOISE, NAMES).to_dataset(name="v").assign(gain=("channel", STEERING))
    for dataset in (by_variable, by_axis):
        assert fit(dataset).channel_names == tuple(NAMES)


JUMPING = np.arange(len(X)) / RATE + 7 * (np.arange(len(X)) >= 510)
DATES = pd.Timestamp("2020", tz="Europe/Oslo") + pd.to_timedelta(JUMPING.round(2), "s")


@pytest.mark.parametrize(
    ("x", "start"),
    [
        (pd.DataFrame(X, DATES, NAMES).iloc[:, ORDER], 17),
        (pd.DataFrame(X, DATES.where(np.arange(len(X)) != 30), NAMES), 17),
        (pd.DataFrame(X, pd.Index(JUMPING, name="time"), NAMES), 1000),
        (data_array(X, NAMES).assign_coords(time=DATES.tz_convert(None)).T, 17),
        (data_array(X, NAMES).assign_coords(time=("time", JUMPING, {"units": "s"})), 17),
        (data_array(X, NAMES).assign_coords(time=("time", 1e3 * JUMPING, {"units": "ms"})), 17),
        (
            xr.DataArray(
                X, {"stamp": ("sample", DATES.tz_convert(None))}, dims=("sample", "channel")
            ),
            17,
        ),
    ],
)
def test_a_jump_in_a_time_index_is_a_break(rule, x, start):
    with pytest.warns(RuntimeWarning, match="1 of 200"):
        assert np.flatnonzero(~np.asarray(rule.slide(x).valid)).tolist() == [25]
    with pytest.warns(RuntimeWarning):
        assert [event.start for event in rule.events(x)] == [pytest.approx(start)]
    assert as_recordings({"x": x}, guess_gaps=False).segments[0].lengths.tolist() == [510, 3490]


@pytest.mark.parametrize("kind", ["pandas", "xarray", "ObsPy"])
@pytest.mark.parametrize(("outage", "lost"), [(7, [25]), (0, []), (-5.1, [])])
def test_an_outage_between_blocks_is_a_break(rule, kind, outage, lost):
    def block(x, start):
        times = pd.Timestamp("2020") + pd.to_timedelta(start + np.arange(len(x)) / RATE, "s")
        traces = stream(x, NAMES)
        for trace in traces:
            trace.stats.starttime = obspy.UTCDateTime(times[0])
        labelled = data_array(x, NAMES).assign_coords(time=times)
        return {"pandas": pd.DataFrame(x, times, NAMES), "xarray": labelled, "ObsPy": traces}[kind]

    blocks = [block(X[:510], 0), block(X[510:511], 5.1 + outage), block(X[511:], 5.11 + outage)]
    with pytest.warns(RuntimeWarning) if lost else contextlib.nullcontext():
        assert np.flatnonzero(~np.asarray(rule.slide(blocks).valid)).tolist() == lost
        (event,) = rule.events(iter(blocks), sample_rate=RATE)
    assert event.start == pytest.approx(10 + max(outage, 0))


def test_a_frames_column_of_times_warns():
    frame = pd.DataFrame(NOISE, columns=["a", "t", "c", "time"]).assign(time=JUMPING)
    (text,) = (text for text in fit(frame).report.warnings if "clock" in text)
    assert "'time' seems to be a clock" in text


def test_an_xarray_with_no_time_axis_is_not_turned_into_too_few_snapshots():
    labels = {"row": [f"r{k}" for k in range(len(NOISE))]}
    for x in (
        xr.DataArray(NOISE, dims=("station", "part")),
        xr.DataArray(NOISE, labels, ("row", "part")),
    ):
        assert fit(x).threshold == fit(NOISE).threshold


def test_what_an_xarray_holds_beside_its_numbers():
    names = [name.encode() for name in NAMES]
    array = xr.DataArray(
        NOISE, {"channel": names}, ("row", "channel"), attrs={"sampling_rate": "100 Hz"}
    )
    assert (fit(array).channel_names, fit(array).sample_rate) == (tuple(NAMES), RATE)
    with_text = data_array(NOISE, NAMES).to_dataset("channel").assign(site="north")
    assert fit(with_text).channel_names == tuple(NAMES)


def test_a_rate_is_checked_in_a_later_block_and_in_a_pandas_index():
    rule = fit(raw(NOISE, NAMES))
    frame = pd.DataFrame(NOISE, pd.date_range("2020", periods=len(NOISE), freq="1ms"), NAMES)
    for source in ([raw(NOISE, NAMES), raw(NOISE, NAMES, 1000.0)], frame):
        with pytest.warns(UserWarning, match="1000 snapshots a second"):
            rule.slide(source)


def test_an_empty_stream_is_an_empty_block_and_a_lazy_frame_is_refused():
    rule = fit(NOISE)
    assert [len(found.valid) for found in rule.stream([obspy.Stream(), NOISE[: rule.n]])] == [0, 1]
    with pytest.raises(ValueError, match="collect"):
        rule.slide(pl.DataFrame(X).lazy())


@pytest.mark.parametrize(
    "again",
    [
        copy.copy,
        copy.deepcopy,
        lambda x: x.copy(),
        lambda x: pickle.loads(pickle.dumps(x, 2)),
        lambda x: pickle.loads(pickle.dumps(x, 5)),
    ],
)
def test_a_recording_keeps_its_facts_when_it_is_copied(tmp_path, again):
    times = np.arange(len(X)) / RATE + 7 * (np.arange(len(X)) >= 1000)
    pd.DataFrame(X, times, NAMES).to_csv(tmp_path / "x.csv", index_label="time (s)")
    with pytest.warns(UserWarning, match="Left out"):
        x = mt.io.read(tmp_path / "x.csv")
    found = again(x)
    assert (found.channel_names, found.sample_rate) == (tuple(NAMES), RATE)
    assert found.breaks == ((1000, 700),)
    np.testing.assert_array_equal(found, x)
    assert not np.shares_memory(found, x)


def test_traces_that_start_part_of_a_sample_apart_warn(rule):
    skewed = stream(X, NAMES)
    skewed[2].stats.starttime += 0.3 / RATE
    with pytest.warns(UserWarning, match="0.30 samples apart.*interpolate"):
        rule.slide(skewed)


@pytest.mark.parametrize("first", [0, 500])
def test_mnes_bad_spans_are_gaps_and_its_boundaries_breaks(rule, first):
    info = mne.create_info(NAMES, RATE, "eeg")
    parts = [mne.io.RawArray(part.T, info, first, verbose=False) for part in np.split(X, [2010])]
    parts[0].set_annotations(mne.Annotations([10, 3], 1, ["BAD_blink", "stimulus"]))
    joined = mne.concatenate_raws(parts, verbose=False)
    with pytest.warns(RuntimeWarning, match="6 of 200"):
        found = rule.slide(joined)
    assert np.flatnonzero(~np.asarray(found.valid)).tolist() == [50, 51, 52, 53, 54, 100]
    assert not found.reject.any()


def with_bad(x, channel):
    """One more channel, which is in this place and far too loud."""
    names = np.insert(NAMES, channel, "bad").tolist()
    found = raw(np.insert(x, channel, 1e3 * x[::-1, 0], 1), names)
    found.info["bads"] = ["bad"]
    return found


@pytest.mark.parametrize("steering", [STEERING, np.insert(STEERING, 1, 9)])
def test_a_bad_channel_is_left_out_of_a_fit(rule, steering):
    found = mt.fit(with_bad(NOISE, 1), None, GOAL, n=20, model=mt.AdaptiveDetection(steering))
    assert (found.channel_names, found.threshold) == (tuple(NAMES), rule.threshold)
    assert "['bad'] are marked as bad, and were left out" in str(found)
    for x in (with_bad(X, 3), with_bad(X, 1).get_data().T, X):
        np.testing.assert_array_equal(found.slide(x).statistic, rule.slide(X).statistic)


def test_a_channel_that_is_bad_in_either_class_is_left_out_of_both():
    x0, x1 = with_bad(NOISE, 0), with_bad(X, 4)
    x1.info["bads"] = NAMES[:1]
    options = {"n": 20, "model": mt.Detection(np.ones(5)), "family": mt.Constant}
    assert mt.fit(x0, x1, mt.NeymanPearson(0.05), **options).channel_names == tuple(NAMES[1:])


def test_a_bad_channel_that_a_rule_or_a_score_needs_warns(rule):
    x = raw(X, NAMES)
    x.info["bads"] = NAMES[:1]
    with pytest.warns(UserWarning, match="marked as bad, but the rule uses them"):
        rule.slide(x)
    options = {"n": 20, "score": mt.EnergyScore(STEERING), "family": mt.Constant}
    with pytest.warns(mt.FitWarning, match="marked as bad, but are kept"):
        assert mt.fit(raw(NOISE, NAMES), x, mt.NeymanPearson(0.05), **options).channels == 4


@pytest.mark.slow
def test_rolling_and_compare_leave_out_a_bad_channel():
    def rolling(steering, noise=None):
        model = mt.AdaptiveDetection(steering)
        return mt.Rolling(GOAL, n=20, model=model, memory=4000, noise=noise)

    longer = np.insert(STEERING, 1, 9)
    for noise in (None, NOISE):
        marked = None if noise is None else with_bad(noise, 1)
        found = rolling(longer, marked).slide(with_bad(X, 1)).statistic
        np.testing.assert_allclose(found, rolling(STEERING, noise).slide(X).statistic, atol=1e-4)
    found = mt.compare(with_bad(NOISE, 1), None, mt.NeymanPearson(0.05), n=20, steering=longer)
    assert "were left out" in " ".join(str(found).split())
    assert not any(row.error for row in found.rows.values())


@pytest.mark.parametrize("dims", [("sample", "step", "feature"), ("sample", "t", "channel")])
def test_samples_of_sequences_are_trials(dims):
    trials = X.reshape(-1, 20, 4)
    np.testing.assert_array_equal(unwrapped(xr.DataArray(trials, dims=dims)), trials)


def test_a_datasets_channels_outlast_its_larger_variables():
    dataset = (
        data_array(X, NAMES).to_dataset("channel").assign(time_bnds=(("time", "nv"), X[:, :2]))
    )
    with pytest.warns(UserWarning, match=r"\['spectrum'\] have other axes"):
        found = unwrapped(dataset.assign(spectrum=(("time", "frequency"), np.tile(X, 3))))
    assert found.channel_names == tuple(NAMES)
    beside = (
        data_array(X, NAMES).to_dataset(name="v").assign(u=("time", X[:, 0]), w=("time", X[:, 1]))
    )
    with pytest.warns(UserWarning, match=r"\['u', 'w'\] have other axes"):
        assert unwrapped(beside).channel_names == tuple(NAMES)
    gains = xr.Dataset(dict.fromkeys("abc", ("row", X[:, 0])) | {"gain": ("sensor", STEERING)})
    assert unwrapped(gains).channel_names == tuple("abc")
    winds = xr.Dataset(dict.fromkeys("uv", (("station", "time"), X.T)))
    assert unwrapped(winds).shape == (4, len(X), 2)
