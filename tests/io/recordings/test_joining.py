"""Several files as one recording, when each starts, and what a reader leaves unread."""

import json
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.io import wavfile

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Left out 'time")
X = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)
START = np.datetime64("2021-03-04T05:06:07.500000")
INPUTS = Path(__file__).parents[2] / "inputs"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name, rows, **columns):
    frame = pd.DataFrame({"time_s": np.arange(600) / 10} | {k: X[:, j] for k, j in columns.items()})
    frame[rows].to_csv(name, index=False)
    return name


def test_files_without_names_or_times_are_sensors_in_their_order():
    wavfile.write("b.wav", 100, X[:, :2])
    wavfile.write("a.wav", 100, X[:500, 2])
    with pytest.warns(UserWarning, match="all the time for 'a'"):
        x = mt.io.read(["b.wav", "a.wav"])
    assert (x.channel_names, x.sample_rate) == (("b.0", "b.1", "a"), 100)
    np.testing.assert_array_equal(x[:500], X[:500])
    assert np.isnan(x[500:]).sum(0).tolist() == [0, 0, 100]


def test_clocks_place_stretches_and_names_place_sensors():
    early, late = slice(0, 200), slice(250, 600)
    files = [table("1.csv", late, a=0, b=1), table("2.csv", early, b=1, a=0)]
    x = mt.io.read([*files, table("3.csv", early, c=2), table("4.csv", late, c=2)])
    assert (x.channel_names, x.breaks, x.start_time) == (("a", "b", "c"), ((200, 50),), None)
    np.testing.assert_allclose(x, np.vstack([X[early], X[late]]), 1e-6)


def test_one_name_at_the_same_times_is_several_sensors():
    days = {"mon": slice(0, 300), "tue": slice(300, 600)}
    files = [table(f"s{k}_{day}.csv", days[day], pressure=k) for day in days for k in range(3)]
    with pytest.warns(UserWarning, match="taken as sensors"):
        x = mt.io.read(files[:3] + files[:2:-1])
    assert x.channel_names == ("s0_mon", "s1_mon", "s2_mon")
    np.testing.assert_allclose(x, X, 1e-6)


def test_names_choose_among_the_channels_of_all_the_files():
    files = [table("1.csv", slice(None), a=0, b=1), table("2.csv", slice(None), c=2)]
    np.testing.assert_allclose(mt.io.read(files, columns=["c", "a"]), X[:, [2, 0]], 1e-6)


def test_the_same_names_without_times_follow_each_other():
    for name, part in zip("ab", np.split(X, 2), strict=True):
        pd.DataFrame(part, columns=list("xyz")).to_csv(f"{name}.csv", index=False)
    with pytest.warns(UserWarning, match="follow each other in that order"):
        np.testing.assert_allclose(mt.io.read(["a.csv", "b.csv"]), X, 1e-6)


def test_what_is_no_one_recording_is_refused():
    for name, rate in (("a.wav", 100), ("b.wav", 200)):
        wavfile.write(name, rate, X)
    for files, text in (([], "empty"), (["a.wav"] * 2, "twice"), (["a.wav", "b.wav"], "200 Hz")):
        with pytest.raises(ValueError, match=text):
            mt.io.read(files)


def test_each_format_that_knows_its_start_gives_it():
    times = START + np.arange(600) * np.timedelta64(100, "ms")
    pd.DataFrame({"time": times, "a": X[:, 0]}).to_csv("x.csv", index=False)
    xr.DataArray(X, {"time": times}, ("time", "channel"), "x").to_netcdf("x.nc")
    day, signal = START.item(), edfio.EdfSignal(X[:, 0].astype(float), 10, label="a")
    recording = edfio.Recording(startdate=day.date())
    edfio.Edf([signal], recording=recording, starttime=day.time(), annotations=[]).write("x.edf")
    X[:, 0].tofile("x.sigmf-data")
    meta = {
        "global": {"core:datatype": "rf32_le", "core:sample_rate": 10},
        "captures": [{"core:sample_start": 0, "core:datetime": f"{START}Z"}],
    }
    Path("x.sigmf-meta").write_text(json.dumps(meta))
    for name in ("x.csv", "x.nc", "x.edf", "x.sigmf-meta"):
        assert mt.io.read(name).start_time == START, name
    assert mt.io.read("x.edf")[30:].copy().start_time == START + np.timedelta64(3, "s")


def test_all_the_data_chunks_of_a_wav_are_read():
    raw = (INPUTS / "many_chunks.wav").read_bytes()
    expected = np.frombuffer(b"".join(part[4:404] for part in raw.split(b"data")[1:]), "<i2")
    np.testing.assert_array_equal(
        mt.io.read(INPUTS / "many_chunks.wav") * 2**15, expected.reshape(600, 2)
    )


@pytest.mark.parametrize("name", ["x.wav", "x.npy"])
def test_files_that_were_joined_end_to_end_say_what_is_unread(name):
    wavfile.write("x.wav", 100, X)
    np.save("x.npy", X)
    Path(name).write_bytes(2 * Path(name).read_bytes())
    with pytest.warns(UserWarning, match="bytes after its samples that are not read"):
        np.testing.assert_array_equal(mt.io.read(name), X)


def test_a_station_that_has_moved_is_placed_by_the_recordings_start():
    lines = [
        "#Network | Station | Latitude | Longitude | Elevation | SiteName | StartTime | EndTime",
        "XX|A|0|0|0|Hill 1|2000-01-01T00:00:00|",
        "XX|B|0|0.001|0|Farm|2000-01-01T00:00:00|2010-01-01T00:00:00",
        "XX|B|0|0.002|0|Farm|2010-01-01T00:00:00|",
    ]
    Path("x.txt").write_text("\n".join(lines))
    names = ["XX.A..BHZ", "XX.B..BHZ"]
    for year, metres in (("2005", 111.3), ("2021", 222.6)):
        found = mt.io.read_positions("x.txt", channel_names=names, start_time=np.datetime64(year))
        assert np.ptp(found[:, 0]) == pytest.approx(metres, abs=0.1)
    with pytest.raises(ValueError, match="several"):
        mt.io.read_positions("x.txt", channel_names=names)
