"""What files declare about scale, time and triggers, against the tools that write them."""

import json
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import mne
import numpy as np
import openpyxl
import pandas as pd
import pyedflib
import pytest
import soundfile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import mtjax as mt
from mtjax._data.clocks import find_breaks

INPUTS = Path(__file__).with_name("inputs") / "declared"
X = np.load(INPUTS / "truth_200x3.npy")


def read(name, **options):
    """The array, and the text of any warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return mt.io.read(INPUTS / name, **options), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("name", "variable", "expected", "warning"),
    [
        ("packed.h5", None, np.vstack([X[:-1] + 100, [np.nan] * 3]), ""),
        ("nwb.h5", "s/data", X * [1, 10, 1], ""),
        ("nwb.h5", None, X * [1, 10, 1], ""),
        ("link.h5", "h1", X + 50, ""),
        ("link_only.h5", None, X + 50, ""),
        ("cycle.h5", None, X, ""),
        ("cycle.h5", "run0/root/x", X, ""),
        ("table.h5", None, X[:, :2], "Left out 'time'"),
        ("note.csv", None, X, ""),
        ("note_last.csv", None, X, "Left out 'time'"),
        ("blank_tail.csv", None, X, ""),
        ("merged.xlsx", None, X, "Left out 'class'"),
        ("header.xlsx", None, X, ""),
        ("formatted.xlsx", None, X, ""),
        ("one_row.xlsx", None, np.ones((1, 3)), ""),
        ("micro.edf", None, X, ""),
    ],
)
def test_the_right_numbers(name, variable, expected, warning):
    found, said = read(name, variable=variable)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=0.011 if "nwb" in name else 1.1e-3)
    assert warning in said if warning else not said


def test_what_is_nearest_the_data_wins():
    assert read("rate.h5")[0].sample_rate == 250
    assert read("nwb.h5")[0].sample_rate == 30_000
    assert read("names.h5")[0].channel_names == ("c", "b", "a")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("virtual.h5", r"in the file '\w+.h5', which is absent"),
        ("pandas_table.h5", "pandas.read_hdf"),
    ],
)
def test_a_refusal_names_the_cause(name, message):
    with pytest.raises(ValueError, match=message):
        read(name)


def test_formulas_with_no_values_are_named():
    found, said = read("formulas.xlsx")
    assert found.shape[1] == 2
    assert "column 3 has formulas with no stored values" in said


def test_a_librarys_reason_and_an_absent_link_are_passed_on(tmp_path):
    (tmp_path / "x.h5").write_bytes((INPUTS / "link_only.h5").read_bytes())
    with pytest.raises(ValueError, match=r"absent file 'other\.h5'"):
        read(tmp_path / "x.h5")
    (tmp_path / "x.h5").write_bytes(bytes(999))
    with pytest.raises(ValueError, match="file signature not found"):
        read(tmp_path / "x.h5")


@pytest.mark.parametrize("axes", [("time", "sensor"), ("sensor", "time")])
def test_netcdf_as_xarray_reads_it(tmp_path, axes):
    x, steps = X.copy(), np.arange(200) + 500 * (np.arange(200) >= 120)
    x[7, 1] = np.nan
    labels = {
        "time": np.datetime64("2024-01-01") + steps * np.timedelta64(4, "ms"),
        "sensor": list("abc"),
    }
    array = xr.DataArray(x, labels, ("time", "sensor"), name="p").transpose(*axes)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -999}
    array.to_netcdf(tmp_path / "x.nc", encoding={"p": packing})
    found = read(tmp_path / "x.nc")[0]
    np.testing.assert_allclose(found, xr.load_dataarray(tmp_path / "x.nc").transpose("time", ...))
    assert (found.channel_names, found.sample_rate) == (tuple("abc"), 250)
    assert found.breaks == ((120, 500),)


def test_an_nwb_series_with_an_offset_and_timestamps(tmp_path):
    with h5py.File(tmp_path / "x.nwb", "w") as file:
        file.attrs["nwb_version"], file["general/electrodes/x"] = "2.7.0", np.arange(3.0)
        series = file.create_group("acquisition/raw")
        series["data"], series["timestamps"] = (1000 * X).astype("i2"), 5 + np.arange(200) / 100
        series["data"].attrs.update(conversion=np.float32(0.5), offset=2.0)
    found = read(tmp_path / "x.nwb")[0]
    np.testing.assert_array_equal(found, (1000 * X).astype("i2") / 2 + 2)
    assert found.sample_rate == 100


@pytest.mark.parametrize("name", ["colon.edf", "anon.edf", "plusd.edf", "trig_STATUS.bdf"])
def test_edf_as_mne_reads_it(name):
    found, said = read(name)
    raw = mne.io.read_raw(INPUTS / name, verbose="error")
    np.testing.assert_allclose(found, 1e6 * raw.get_data("eeg").T, atol=1e-6)
    assert ("Left out 'STATUS'" in said) == ("STATUS" in name)
    assert not found.breaks


def test_edf_with_mixed_units_umlauts_commas_and_a_break(tmp_path):
    assert "'C4' in mV, and the others in µV" in read("units.edf")[1]
    data = (INPUTS / "plusd.edf").read_bytes()
    data = data.replace(b"C3 ", "Cä ".encode("latin-1"), 1).replace(b"+2\x14\x14", b"+7\x14\x14")
    first = 256 + 104 * 4
    limit = b"%-8s" % (data[first : first + 8].strip().partition(b".")[0] + b",0")
    (tmp_path / "x.edf").write_bytes(data[:first] + limit + data[first + 8 :])
    found = read(tmp_path / "x.edf")[0]
    np.testing.assert_array_equal(found, read("plusd.edf")[0])
    assert (found.channel_names[0], found.breaks) == ("Cä", ((200, 500),))


def test_edf_is_read_by_several_threads_while_it_is_open():
    path = INPUTS / "units.edf"
    with pyedflib.EdfReader(str(path)) as file, ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda _: mt.io.read(path, columns=[0]), range(40)):
            np.testing.assert_allclose(found[:, 0], file.readSignal(0), atol=1e-9)


def test_a_wav_that_claims_a_little_more(tmp_path):
    soundfile.write(path := tmp_path / "x.wav", X / 9, 8000, "FLOAT")
    path.write_bytes(path.read_bytes()[:-44])
    found, said = read(path)
    np.testing.assert_allclose(found, X[:196] / 9, 1e-6)
    assert "44 bytes fewer" in said


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".npy", ".h5"])
@pytest.mark.parametrize("name", ["STATUS", "Trigger", "Marker", "TIME", "index"])
def test_one_screen_for_every_format(tmp_path, name, suffix):
    frame, path = pd.DataFrame(X, columns=list("abc")), tmp_path / f"x{suffix}"
    frame.insert(1, name, np.arange(200) % 77 == 3)
    frame = frame.astype(float)
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["x"], file.attrs["channels"] = frame, list(frame)
    elif suffix == ".npy":
        np.save(path, frame.to_records(index=False))
    else:
        (frame.to_csv if suffix == ".csv" else frame.to_excel)(path, index=False)
    found, said = read(path)
    np.testing.assert_array_equal(found, X)
    assert f"Left out '{name}'" in said


@pytest.mark.parametrize(
    ("name", "suffix"), [("events", ".csv"), ("STI", ".csv"), ("target", ".npy"), ("T", ".npy")]
)
def test_a_quantity_with_the_name_of_a_trigger_or_a_label_is_a_channel(tmp_path, rng, name, suffix):
    values = {"events": rng.poisson(9.0, 200), "T": (20 + 2 * np.sin(np.arange(200) / 50)).round(1)}
    frame = pd.DataFrame(X, columns=list("abc")).assign(**{name: values.get(name, X[::-1, 0])})
    frame.astype(float).to_csv(tmp_path / "x.csv", index=False)
    np.save(tmp_path / "x.npy", frame.astype(float).to_records(index=False))
    assert read(tmp_path / f"x{suffix}")[0].channel_names == (*"abc", name)


def test_a_busy_trigger_with_many_codes_is_left_out(tmp_path):
    codes = np.arange(200) // 8 % 12 + 1
    frame = pd.DataFrame(X, columns=list("abc")).assign(Trigger=codes * (np.arange(200) % 8 == 0))
    frame.to_csv(tmp_path / "x.csv", index=False)
    assert read(tmp_path / "x.csv")[0].channel_names == tuple("abc")


def lines(x=X):
    return [",".join(map(str, row)) for row in x]


@pytest.mark.parametrize("header", ["a,b,c,note", "a,b,c,Marker", None])
@pytest.mark.parametrize("mark", ["go", '"two\nlines"', '"a\n\n1,2,3\nb"', "7"])
def test_no_row_is_lost_to_a_note(tmp_path, header, mark):
    mark = "seven" if mark == "7" and header is None else mark  # else it is a channel
    for rows in ([0], [1], [199], [0, 1, 2, 100, 199], range(1, 199)):
        text = [line + f",{mark}" * (k in rows) for k, line in enumerate(lines())]
        (tmp_path / "x.csv").write_text("\n".join([header] * bool(header) + text) + "\n,,\n" * 500)
        np.testing.assert_array_equal(read(tmp_path / "x.csv")[0], X, str(rows))


@pytest.mark.parametrize("cell", ["", "NaN", "about 1"])
def test_a_spoilt_first_row_with_a_note_is_no_title(tmp_path, cell):
    (tmp_path / "x.csv").write_text("\n".join(["a,b,c,note", f"{cell},2,3,start", *lines()]))
    with pytest.raises(ValueError, match="row 2, column 1"):
        read(tmp_path / "x.csv")


def test_line_breaks_and_comments_keep_the_rows_and_their_numbers(tmp_path):
    assert len(read("newline_in_text.csv")[0]) == 30
    (tmp_path / "x.csv").write_text('a,"b\n(mV)",c\n' + "\n".join([*lines(), "1,oops,2", *lines()]))
    with pytest.raises(ValueError, match=r"row 203, column 2 \(b \(mV\)\)"):
        read(tmp_path / "x.csv")
    (tmp_path / "x.csv").write_text("\n".join([*lines(), "#1,2,3", *lines()]))
    assert "from row 201" in read(tmp_path / "x.csv")[1]


def test_a_numeric_cell_has_no_decimal_mark():
    assert read("decimal.xlsx", decimal=",")[0][0].tolist() == [1.234, 2.345]


def test_formatting_out_to_the_last_column_is_not_read(tmp_path):
    book = openpyxl.Workbook()
    for k, row in enumerate(X.tolist(), 1):
        book.active.append(row)
        book.active.cell(k, 16384).number_format = "0.00"
    book.save(tmp_path / "x.xlsx")
    tracemalloc.start()
    found = read(tmp_path / "x.xlsx")[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, X)
    assert peak < 200 * 16384  # an eighth of a pointer for each cell


COUNT = np.arange(3000)
CLOCKS = {
    "even": COUNT / 250,
    "rounded": (COUNT / 700).round(3),
    "rounded to a step": (COUNT / 990).round(3),
    "jittered": 1.7e9 + (COUNT + np.random.default_rng(1).uniform(0, 0.9, 3000)) / 250,
    "coarse": COUNT // 25 / 10,
    "in packets": COUNT // 30 * 0.12 + COUNT % 30 * 1e-5,
    "with late stamps": COUNT / 250 + 0.1 * (COUNT % 1000 == 500),
}


@given(st.sampled_from(list(CLOCKS)), st.integers(100, 400), st.floats(2, 1e4))
def test_a_jump_is_found_in_any_clock(name, row, seconds):
    times = CLOCKS[name]
    assert find_breaks(times) == ()
    ((found, missing),) = find_breaks(times + seconds * (row <= COUNT))
    assert found == row
    assert missing == pytest.approx(seconds * 3000 / np.ptp(times), rel=0.02, abs=15)


def test_what_is_no_break_and_two_that_are_close():
    digits = pd.date_range("2023-12-30 12:00", periods=3000, freq="s").strftime("%H%M%S")
    arrivals = np.random.default_rng(0).exponential(size=20_000).cumsum()
    assert find_breaks(digits.to_numpy(float)) == find_breaks(arrivals) == ()
    times = COUNT / 100 + 60 * (COUNT >= 1000) + 30 * (COUNT >= 1007)
    assert find_breaks(times) == ((1000, 6000), (1007, 3000))


def test_scales_for_each_channel_and_short_names_of_quantities(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = stored = (1000 * X).astype("i2")
        file["x"].attrs.update(
            scale_factor=[1.0, 10, 100], add_offset="2", channels=["NO", "Id", "T"]
        )
    np.testing.assert_array_equal(read(tmp_path / "x.h5")[0], stored * [1, 10, 100] + 2)


def test_stray_quotation_marks_swallow_no_rows(tmp_path):
    text = [
        line + ',"' * (k in (50, 80)) + "," * (k not in (50, 80)) for k, line in enumerate(lines())
    ]
    (tmp_path / "x.csv").write_text("\n".join(["a,b,c,note", *text]))
    np.testing.assert_array_equal(read(tmp_path / "x.csv")[0], X)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S.%f", "%H:%M:%S.%f", "%d/%m/%Y %H:%M:%S.%f"])
def test_dates_declare_breaks_too(tmp_path, form):
    steps = np.arange(200) + 300 * (np.arange(200) >= 150)
    stamps = pd.Timestamp("2024-01-01 23:59:59") + pd.to_timedelta(20 * steps, "ms")
    pd.DataFrame(X, stamps.strftime(form), list("abc")).to_csv(
        tmp_path / "x.csv", index_label="when"
    )
    found = read(tmp_path / "x.csv")[0]
    assert (found.breaks, found.sample_rate) == (((150, 300),), 50)
    assert found[100:].breaks == ((50, 300),)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({"core:global_index": 1500}, ((1000, 500),)),
        ({"core:datetime": "2024-01-01T00:00:03.250Z"}, ((1000, 2250),)),
        ({"core:datetime": "2024-01-01T00:00:01.000Z"}, ()),
        ({"core:frequency": 2e8}, ((1000, 0),)),
    ],
)
def test_sigmfs_captures(tmp_path, second, expected):
    meta = json.loads((INPUTS / "gap.sigmf-meta").read_text())
    meta["captures"][0]["core:frequency"] = 1e8
    meta["captures"][1:] = {"core:sample_start": 400}, {"core:sample_start": 1000} | second
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(meta))
    (tmp_path / "x.sigmf-data").write_bytes((INPUTS / "gap.sigmf-data").read_bytes())
    assert read(tmp_path / "x.sigmf-meta")[0].breaks == expected


def test_a_collection_that_is_no_array():
    assert "differ in start and centre frequency" in read("two.sigmf-collection")[1]


@pytest.mark.parametrize("row", [0, 1, 700, 2999, 3999])
@pytest.mark.parametrize("cell", ["", "n/a", "1O.5", "9999"])
@pytest.mark.parametrize("is_dated", [False, True])
def test_one_bad_time_changes_neither_the_rate_nor_the_breaks(tmp_path, rng, row, cell, is_dated):
    seconds = np.arange(4000) / 100 + 5 * (np.arange(4000) >= 3500)
    dates = np.datetime64("2020-01-01T23:59:50") + (1000 * seconds).round().astype("m8[ms]")
    times = (dates if is_dated else seconds.round(2)).astype(str).tolist()
    times[row] = cell
    lines = (
        f"{t},{a:.3f},{b:.3f}" for t, (a, b) in zip(times, rng.normal(size=(4000, 2)), strict=True)
    )
    (tmp_path / "x.csv").write_text("\n".join(["time (s),a,b", *lines]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        x = mt.io.read(tmp_path / "x.csv")
    assert (x.shape, x.sample_rate, x.breaks) == ((4000, 2), 100, ((3500, 500),))
    is_told = any("taken from their neighbours" in str(one.message) for one in caught)
    assert is_told == (is_dated or cell != "9999")


def test_an_edf_header_that_counts_too_few_records():
    x, said = read("undercount.edf")
    assert "counts 4 of its 10 records" in said
    expected = mne.io.read_raw_edf(INPUTS / "undercount.edf", verbose="error").get_data().T
    assert x.shape == expected.shape == (1000, 3)
    np.testing.assert_allclose(x / x.std(), expected / expected.std(), atol=1e-6)


def test_a_negative_scale_turns_the_valid_range_round():
    with h5py.File(INPUTS / "neg.nc") as file:
        np.testing.assert_allclose(read("neg.nc")[0], -0.1 * file["v"][()])


@pytest.mark.parametrize(("name", "rate"), [("msec.nc", 100), ("khz.h5", 48_000)])
def test_a_rate_is_in_the_unit_that_its_file_gives(name, rate):
    assert read(name)[0].sample_rate == rate


@pytest.mark.parametrize(
    ("attributes", "rate"),
    [
        ({"fs": "2.5 MHz"}, 2.5e6),
        ({"fs": 8, "fs_units": "kHz"}, 8e3),
        ({"fs": "9 samples/sec"}, 9),
        ({"fs": "3 rpm"}, 3),
    ],
)
def test_a_rate_among_the_attributes_has_its_unit(tmp_path, attributes, rate):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", data=X).attrs.update(attributes)
    x, said = read(tmp_path / "x.h5")
    assert (getattr(x, "sample_rate", None), "no known unit" in said) == (rate, rate == 3)


@pytest.mark.parametrize(("unit", "rate"), [("min", 1 / 60), ("usec", 1e6), ("months", None)])
def test_a_time_axis_has_its_unit(tmp_path, unit, rate):
    times = ("time", 2e9 + np.arange(len(X)), {"units": f"{unit} since 1970-01-01"})
    xr.Dataset({"v": (("time", "channel"), X)}, {"time": times}).to_netcdf(tmp_path / "x.nc")
    x, said = read(tmp_path / "x.nc")
    assert getattr(x, "sample_rate", None) == (rate and pytest.approx(rate, 1e-5))
    assert ("no known unit" in said) == (rate is None)
