"""Made-up numbers in the layouts that instruments and tools write."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import mtjax as mt

INPUTS = Path(__file__).with_name("inputs")
X, Z = (np.load(INPUTS / f"truth_200x{name}.npy") for name in ("3", "2_complex"))
WHOLE = (1000 * X).astype(int)


def read(name, **options):
    """The array, and the text of any warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return mt.io.read(INPUTS / name, **options), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("name", "variable", "expected", "warning"),
    [
        ("struct_and_time.mat", "rec.data", X, ""),
        ("struct_only.mat", None, X.T, ""),
        ("matrix_and_string.mat", None, X, ""),
        ("sigmf_header_bytes.sigmf-meta", None, Z, ""),
        ("sigmf_ncd.sigmf-meta", None, Z, ""),
        ("sigmf_offset.sigmf-data", None, Z, ""),
        ("two_recordings.sigmf", "a", Z, ""),
        ("gnuradio.cfile", None, Z[:, :1], ""),
        ("octave_two_variables.txt", "target", X[100:] + 5, ""),
        ("octave_text.mat", None, X, ""),
        ("octave_complex.txt", None, Z, ""),
        ("obspy_slist.asc", None, WHOLE.reshape(-1, 1), ""),
        ("pandas_integer_header.csv", None, np.vstack([range(3), WHOLE]), "skip_rows=1"),
        ("totals_row.csv", None, X, "Row 202"),
        ("timestamps.csv", None, X, "Left out 'timestamps'"),
        ("rigol_start_increment.csv", None, X, "Left out 'X'"),
        ("keysight_numbered_channels.csv", None, X, "Left out 'x-axis'"),
        ("rigol_settings_block.csv", None, X, "Left out 'Time (s)'"),
        ("labview.lvm", None, X, ""),
        ("tektronix_side_header.csv", None, X[:, :1], "Left out column 1"),
        ("pandas_series.csv", None, X[:, :1], "Left out column 1"),
        ("rate_above_two_columns.csv", None, X[:, :2], ""),
        ("wav_streamed.wav", None, (4000 * X).astype(int) / 2**15, "never completed"),
        ("wav_riff_zero.wav", None, (4000 * X).astype(int) / 2**15, "never completed"),
    ],
)
def test_the_right_numbers(name, variable, expected, warning):
    found, said = read(name, variable=variable)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert warning in said if warning else not said


def test_double_precision_and_a_wrapping_counter():
    np.testing.assert_array_equal(read("sigmf_float64.sigmf-meta")[0], 1 + 1e-9 * X)
    expected = np.loadtxt(INPUTS / "wrapping_counter.txt", delimiter=",", comments="%")
    np.testing.assert_array_equal(read("wrapping_counter.txt")[0], expected[:, 1:])


@pytest.mark.parametrize(
    ("name", "names", "rate"),
    [
        ("timestamps.csv", "A B C", 256),
        ("rigol_start_increment.csv", "CH1 CH2 CH3", 1e5),
        ("keysight_numbered_channels.csv", "1 2 3", 1e6),
        ("labview.lvm", "a b c", 1000),
        ("rate_above_two_columns.csv", "left right", 1000),
        ("tektronix_side_header.csv", "", 1e4),
        ("obspy_slist.asc", "XX_STA__BHZ_D", 100),
        ("wav_streamed.wav", "", 48_000),
    ],
)
def test_names_and_rates_are_passed_on(name, names, rate):
    found = read(name)[0]
    assert " ".join(found.channel_names or ()) == names
    assert found.sample_rate == pytest.approx(rate, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("struct_and_time.mat", r"rec.data \(200, 3\), t \("),
        ("cube_and_axis.mat", r"\(\d+, \d+, \d+\), \w+ \(.*reshape"),
        ("epochs_and_labels.npz", r"\(\d+, \d+, \d+\), \w+ \(.*reshape"),
        ("two_recordings.sigmf", "several recordings.*a, b"),
        ("octave_two_variables.txt", r"noise \(100, 3\), target"),
        ("wav_zero_length.wav", "header gives no length"),
        ("rtlsdr_u8.dat", "not text.*raw="),
    ],
)
def test_a_refusal_says_what_to_do(name, message):
    with pytest.raises(ValueError, match=message):
        read(name)
