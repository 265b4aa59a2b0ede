import tempfile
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


@pytest.mark.parametrize("column", [np.arange(10) / 8, np.arange(10) // 5])
def test_a_nameless_clock_or_label_is_noticed(rng, column):
    text = pd.DataFrame(np.c_[column, rng.normal(size=(10, 2))]).to_csv(header=False, index=False)
    with pytest.warns(UserWarning, match="looks like a time, index or label: column 1"):
        assert read(text).shape == (10, 3)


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
