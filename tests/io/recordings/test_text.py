import contextlib
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("error")
REAL, COMPLEX = [[1.5, -2.25], [0.5, 4], [-3, 0.001]], [[1 + 2j, 3 - 4.5j], [-1 - 2j, 0.5]]


def read(content, name="x.csv", **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mt.io.read(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2.25\n0.5,4\n-3,1e-3",
        "a,b\r\n1.5,-2.25\r\n0.5,4\r\n-3,0.001\r\n\r\n",
        "a;b\r1,5;-2,25\r0,5;4\r-3;1,0E-03\r",
        "sep=;\nRun 3, left array\n;\n\nµV;Ω\n1,5;-2,25\n0,5;4\n-3;0,001\n;\n",
        "Title,\n,\nch 1,ch 2\n1.5, -2.25\n\n0.5, 4\n-3, .001\n",
        "1.5\t-2.25\t\n0.5\t4\t\n-3\t0.001\t\n",
        "1,5\t-2,25\n0,5\t4\n-3\t0,001\n",
        "# a b\n   1.5   -2.25\n   0.5    4\n  -3      0.001\n",
        "1,5 -2,25\n0,5 4\n-3 0,001\n",
        '"a","b"\n"1,5","-2,25"\n"0,5","4"\n"-3","0,001"\n',
        "a,b\nV,V\n+1.5,\u22122.25\n0.5,4\n-3,0.001\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_real_tables_as_people_save_them(text, encoding):
    np.testing.assert_array_equal(read(text.encode(encoding), "X.CSV"), REAL)


def test_a_windows_code_page():
    text = "Größe µV;b\n1,5;-2,25\n0,5;4\n-3;0,001".encode("cp1252")
    np.testing.assert_array_equal(read(text, columns=["b", "Größe µV"]), np.fliplr(REAL))


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,3-4.5i\n-1-2i,0.5",
        "(1+2j) (3-4.5j)\n(-1-2j) (0.5+0j)",
        "1 + 2i   3 - 4.5i\n-1 - 2i   0.5 + 0i",
        "1 + 2i, 3 - 4.5i\n-1 - 2i, 0.5",
        "1+2j\t3+-4.5j\n-1+-2j\t5e-1+0e+0j",
        "i;j\n1+2I;3-4,5I\n-1-2I;0,5",
    ],
)
def test_complex_spellings(text):
    np.testing.assert_array_equal(read(text), COMPLEX)


@pytest.mark.filterwarnings("ignore:Read as a channel")
@given(
    arrays(complex, (3, 2), elements=st.complex_numbers(max_magnitude=1e300)),
    st.sampled_from(", \t;"),
)
def test_whatever_numpy_writes_comes_back(x, delimiter):
    for array in (x, x.real):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder, "x.txt"), array, delimiter=delimiter)
            np.testing.assert_array_equal(mt.io.read(Path(folder, "x.txt")), array)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2\n3,\n4,5", r"row 3, column 2 \(b\): the cell is empty"),
        ("1.5,2\n3,oops\n4,5", "row 2, column 2: 'oops' is not a finite number"),
        ("oops,2\n3.5,1\n4,5", "row 1, column 1"),
        ("1.5,2\n3,1\n4,", "row 3, column 2"),
        ("NaN,NaN\n3.5,1\n4,5", "row 1, column 1"),
        ("1.5,2\n#N/A,1\n4,5", "row 2, column 1"),
        ("1.5,2\n#DIV/0!,1\n4,5", "row 2, column 1"),
        ("1.5,2\n3,1e999\n4,5", "row 2, column 2"),
        ("1.5,2\n3,1_000\n4,5", "row 2, column 2"),
        ("1.5,nan\n3,nan\n4,nan", "row 1, column 2"),
        ("1.5,,2\n3,,1\n4,,5", "row 1, column 2: the cell is empty"),
        ("1.5,2\n,\n4,5", "row 2, column 1: the cell is empty"),
        ("1.5\n\n2.5\n3", "row 2, column 1: the cell is empty"),
        ("1.5,2,3\n4,5\n6,7,8", "row 2 is ragged"),
        ("1.5,2\n4,5,6\n7,8", "row 2 is ragged"),
        ("1,5;2\n3.5;4\n5,5;6", "row 2, column 1.*decimal mark"),
        ("1,5\n2,25\n3,75", "row 1, column 1.*ambiguous"),
        ("1,234\t5\n2,000\t6", "row 1, column 1.*ambiguous"),
        ("1 -2i\n3 +4i", "row 1, column 1.*ambiguous"),
        ("", "no row of numbers"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_a_fault_is_located(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_decimal_option_settles_an_ambiguity():
    assert read("1,5\n2,25", decimal=",").tolist() == [[1.5], [2.25]]
    assert read("1,5\n2,25", decimal=".").tolist() == [[1, 5], [2, 25]]
    assert read("1,234\t5", decimal=".").tolist() == [[1234, 5]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Time (s)", [0, 0.1, 0.2]),
        ("class", [0, 1, 1]),
        ("who", list("aba")),
        ("when", ["2020-01-01"] * 3),
    ],
)
def test_a_time_or_label_column_is_left_out_with_a_warning(name, values):
    text = pd.DataFrame(REAL, columns=["a", "b"]).assign(**{name: values}).to_csv()
    with pytest.warns(UserWarning, match="Left out column 1, '"):
        np.testing.assert_array_equal(read(text), REAL)
    np.testing.assert_array_equal(read(text, columns=["a", 2]), REAL)


def test_the_numeric_header_of_pandas():
    for index in (True, False):
        with pytest.warns(UserWarning, match="header|Left out"):
            np.testing.assert_array_equal(read(pd.DataFrame(REAL).to_csv(index=index)), REAL)


@pytest.mark.parametrize("column", [np.arange(30) ** 2.0, np.arange(30) // 15])
def test_what_only_resembles_a_clock_or_label_is_kept_and_noticed(rng, column):
    text = pd.DataFrame(np.c_[column, rng.normal(size=(30, 2))]).to_csv(header=False, index=False)
    with pytest.warns(UserWarning, match="looks like a time, index or label: column 1"):
        assert read(text).shape == (30, 3)


def test_layout_options():
    with pytest.warns(UserWarning, match="Left out column 1"):
        found = read("left,1.5,0.5,-3\nright,-2.25,4,0.001", channels_as_rows=True)
    np.testing.assert_array_equal(found, REAL)
    np.testing.assert_array_equal(read("1,2,3,-4.5\n-1,-2,0.5,0", iq=True), COMPLEX)
    with pytest.raises(ValueError, match="even number"):
        read("1.5,2,3", iq=True)
    with pytest.raises(ValueError, match="no column named 'c'"):
        read("a,b\n1,2", columns=["c"])


def test_the_eeg_file(measured):
    path = measured / "eeg-eye-state.csv"
    with pytest.warns(UserWarning, match="'class'"):
        np.testing.assert_array_equal(
            mt.io.read(path), np.loadtxt(path, delimiter=",", skiprows=1)[:, :14]
        )


X = np.random.default_rng(0).normal(size=(300, 2)).round(4)
COUNT = np.arange(300)


def lines(x=X, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in x)


CLOCKS = {
    "even": COUNT / 8,
    "wrapping": (COUNT + 70) % 128,
    "wrapping, with lost packets": np.delete(np.arange(303), [50, 51, 200]) % 100,
    "jittered": 1.7e9 + (COUNT + np.random.default_rng(1).uniform(0, 0.9, 300)) / 250,
    "coarse": COUNT // 25,
    "with a gap": COUNT + 1000 * (COUNT > 99),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_a_clock_is_left_out_and_a_channel_called_x_is_kept(clock):
    with pytest.warns(UserWarning, match="Left out 'c':"):
        found = read("X,c,Y\n" + lines(np.insert(X, 1, clock, 1)))
    np.testing.assert_array_equal(found, X)
    assert found.channel_names == ("X", "Y")


@pytest.mark.parametrize(
    ("above", "below", "names", "rate"),
    [
        ("Model,5\nGain,2\nSampling rate (kHz),2.5\n\na,b\n[mV],[mV]\n", "", ("a", "b"), 2500),
        ("# Sample Rate = 250 Hz\n# a,b\n", "", ("a", "b"), 250),
        ("dt:,0.5\n", "", None, 2),
        ("300\n", "", None, None),
        ("1,2,3,4\n5,6,7,8\nDevice,Probe\na,b\n", "", ("a", "b"), None),
        ("a,b\n", "\nEnd of record\n", ("a", "b"), None),
    ],
)
def test_the_table_is_found_between_notes(above, below, names, rate):
    is_odd = above[0].isdigit() or below
    with (
        pytest.warns(UserWarning, match="Passed over|Row 303")
        if is_odd
        else contextlib.nullcontext()
    ):
        found = read(above + lines() + below)
    np.testing.assert_array_equal(found, X)
    assert (getattr(found, "channel_names", None), getattr(found, "sample_rate", None)) == (
        names,
        rate,
    )


def test_rows_can_be_skipped():
    np.testing.assert_array_equal(read("7,8\n9,1\n" + lines(), skip_rows=2), X)
    with pytest.raises(ValueError, match="skip_rows must be"):
        read(lines(), skip_rows=-1)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("1,oops", "row 20102, column 2"),
        ("1,inf", "row 20102, column 2"),
        ("1,2,3", "row 20102 is ragged"),
        ("a,b", "row 20102, column 1"),
        (",", "row 20102, column 1: the cell is empty"),
    ],
)
def test_a_fault_far_down_is_located(fault, message):
    with pytest.raises(ValueError, match=message):
        read("a,b\n" + 67 * lines() + fault + "\n" + lines())


def test_what_the_compiled_parser_refuses_is_still_read():
    found = read(67 * lines() + "# paused\n\u22121,2i\n" + lines())
    np.testing.assert_array_equal(found, np.vstack([*67 * [X], [-1, 2j], X]))


def test_two_tables_or_a_channel_that_ends_are_not_taken_for_one():
    with pytest.raises(ValueError, match="row 42, column 1"):
        read("a,b\n" + lines(X[:40]) + "a,b\n" + lines())
    with pytest.raises(ValueError, match="row 41 is ragged"):
        read(lines(np.c_[X, X][:40]) + lines())


def test_text_takes_little_more_memory_than_its_array(tmp_path):
    (tmp_path / "x.csv").write_text("t,a,b\n" + 1500 * lines(np.c_[COUNT, 9 * X].astype(int)))
    tracemalloc.start()
    with pytest.warns(UserWarning, match="Left out"):
        found = mt.io.read(tmp_path / "x.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * found.nbytes


def test_a_spoilt_row_is_no_header_and_an_empty_column_is_named():
    with pytest.raises(ValueError, match=r"row 3, column 1 \(a\): '\(1.5\)'"):
        read("a,b\n1,2\n(1.5),(2.5)\n" + lines())
    with pytest.warns(UserWarning, match="Left out 'c': the column has a name, and no values"):
        np.testing.assert_array_equal(read("a,b,c\n-,-,\n" + lines().replace("\n", ",\n")), X)


def test_a_channel_of_two_levels_is_no_counter(rng):
    x = np.c_[rng.random(300) < 0.9, X]
    with pytest.warns(UserWarning, match="Read as a channel"):
        np.testing.assert_array_equal(read(lines(x)), x)
