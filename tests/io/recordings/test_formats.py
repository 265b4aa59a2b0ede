"""Each format, against files that its own library or its specification's rules have written."""

import json
import re
import sys
import tarfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyedflib.highlevel
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf
import soundfile

import mtjax as mt
from mtjax.io import _limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.random.default_rng(0).uniform(-0.9, 0.9, (256, 3))
Z = (X[:, :2] + 1j * X[:, 1:]).astype("<c8")
SCIPY = Path(scipy.io.__file__).parent


def test_matlab_structs_and_cells(tmp_path):
    path, cell = tmp_path / "x.mat", np.array([None, None])
    cell[:] = X[:, 0], {"deep": X}
    scipy.io.savemat(
        path, {"rec": {"data": X, "fs": 250, "who": "me"}, "c": cell}, do_compression=True
    )
    assert mt.io.read(path, variable="rec.data").sample_rate == 250
    np.testing.assert_array_equal(mt.io.read(path, variable="c{2}.deep"), X)
    np.testing.assert_array_equal(mt.io.read(path, variable="c{1}"), X[:, :1])
    scipy.io.savemat(path, {"x": X, "info": {"gains": [1, 2, 3]}, "cube": np.ones((9, 9, 90))})
    with pytest.warns(UserWarning, match="beside the larger cube"):
        np.testing.assert_array_equal(mt.io.read(path), X)
    with pytest.raises(ValueError, match=r"one slice.*reshape"):
        mt.io.read(path, variable="cube")


def test_scipys_own_matlab_files():
    paths = sorted(SCIPY.glob("matlab/tests/data/test*_[4-7].*.mat"))
    if not paths:
        pytest.skip("this SciPy has no test files")
    for path in (path for path in paths if "hdf5" not in path.name):
        for name, value in scipy.io.loadmat(path, spmatrix=False).items():
            if (
                type(value) is np.ndarray
                and value.dtype.kind in "iufc"
                and value.ndim == 2
                and value.size
            ):
                np.testing.assert_array_equal(
                    mt.io.read(path, variable=name).ravel(), value.ravel()
                )
    with pytest.raises(ValueError, match="no numeric array"):
        mt.io.read(SCIPY / "matlab/tests/data/sqr.mat")


def test_scipys_own_wav_files():
    for path in SCIPY.glob("tests/data/test-8000Hz-le-*ch-*bit.wav"):
        frames = scipy.io.wavfile.read(path)[1]
        expected = frames / 2.0 ** (8 * frames.itemsize - 1) - (frames.dtype.kind == "u")
        np.testing.assert_array_equal(mt.io.read(path), expected)


def test_hdf5_groups_attributes_and_what_cannot_be_read(tmp_path):
    path = tmp_path / "x.h5"
    with h5py.File(path, "w") as file:
        file["run/data"], file["note"], file["gone"] = X, "words", h5py.SoftLink("/nowhere")
        file["run"].attrs["sample_rate"], file["run/data"].attrs["channel_names"] = 50, list("abc")
    found = mt.io.read(path, columns=["c", "a"])
    np.testing.assert_array_equal(found, X[:, [2, 0]])
    assert (found.channel_names, found.sample_rate) == (("c", "a"), 50)
    with h5py.File(path, "a") as file:
        file["iq"] = Z
    np.testing.assert_array_equal(mt.io.read(path, variable="iq"), Z)
    for name in ("run.data", "/run/data"):
        np.testing.assert_array_equal(mt.io.read(path, variable=name), X)


def test_matlab_73_structs_cells_and_objects(tmp_path):
    path = tmp_path / "x.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["rec/data"], file["#refs#/a"], file["t"] = X.T, 2 * X.T, np.ones((256, 1))
        file["c"], file["s"] = (
            np.array([[file["#refs#/a"].ref]], h5py.ref_dtype),
            np.ones((1, 6), "u4"),
        )
        for name, kind in {"rec": "struct", "c": "cell", "s": "string"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.testing.assert_array_equal(mt.io.read(path, variable="rec.data"), X)
    np.testing.assert_array_equal(mt.io.read(path, variable="c{1}"), 2 * X)
    with pytest.raises(ValueError, match=r"rec.data \(256, 3\).*s \(string\)"):
        mt.io.read(path)


def test_octaves_structs_and_integer_matrices(tmp_path):
    (tmp_path / "x.txt").write_text(
        "# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: fs\n# type: scalar\n50\n\n\n"
        "# name: x\n# type: int16 matrix\n# ndims: 2\n 3 2\n 1\n 2\n 3\n 4\n 5\n 6\n\n\n"
        "# name: who\n# type: string\n# elements: 1\n# length: 2\nme\n"
    )
    found = mt.io.read(tmp_path / "x.txt")
    assert (found.tolist(), found.sample_rate) == ([[1, 4], [2, 5], [3, 6]], 50)


@pytest.mark.parametrize(
    ("name", "subtype", "error"),
    [
        ("x.flac", "PCM_16", 4e-5),
        ("x.flac", "PCM_24", 2e-7),
        ("x.wav", "ULAW", 0.03),
        ("x.wav", "DOUBLE", 0),
    ],
)
def test_sound_files(tmp_path, name, subtype, error):
    soundfile.write(tmp_path / name, X, 8000, subtype)
    found = mt.io.read(tmp_path / name)
    np.testing.assert_allclose(found, X, 0, error)
    assert found.sample_rate == 8000
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        mt.io.read(tmp_path / name)


def test_a_plain_wav_needs_no_extra(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "x.wav", X, 8000, "PCM_24")
    expected = mt.io.read(tmp_path / "x.wav")
    monkeypatch.setitem(sys.modules, "soundfile", None)
    np.testing.assert_array_equal(mt.io.read(tmp_path / "x.wav"), expected, strict=True)


@pytest.mark.parametrize("name", ["x.edf", "x.bdf"])
def test_edf_and_bdf(tmp_path, name):
    headers = [
        pyedflib.highlevel.make_signal_header(
            label, sample_frequency=rate, physical_min=-1, physical_max=1
        )
        for label, rate in [("Fz", 128), ("pulse", 2), ("Cz", 128)]
    ]
    pyedflib.highlevel.write_edf(
        str(tmp_path / name), [X[:, 0].copy(), X[:4, 1].copy(), X[:, 2].copy()], headers
    )
    with pytest.warns(UserWarning, match="Left out 'pulse'"):
        found = mt.io.read(tmp_path / name)
    np.testing.assert_allclose(found, X[:, ::2], atol=4e-5)
    assert (found.channel_names, found.sample_rate) == (("Fz", "Cz"), 128)
    assert mt.io.read(tmp_path / name, columns=["pulse"]).shape == (4, 1)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    with pytest.raises(ValueError, match="it is truncated"):
        mt.io.read(tmp_path / name)


def test_a_spreadsheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on run 3"])
    sheet = book.create_sheet("run")
    for row in [["Run 3"], [], ["Time (ms)", *"abc"], *np.c_[2 * np.arange(256), X].tolist()]:
        sheet.append(row)
    book.save(tmp_path / "x.xlsx")
    with pytest.warns(UserWarning, match="Left out 'Time"):
        found = mt.io.read(tmp_path / "x.xlsx")
    np.testing.assert_allclose(found, X, 1e-14)
    assert (found.channel_names, found.sample_rate) == (tuple("abc"), 500)
    book.copy_worksheet(sheet)
    sheet["C9"] = None
    book.save(tmp_path / "x.xlsx")
    with pytest.raises(ValueError, match="several sheets"):
        mt.io.read(tmp_path / "x.xlsx")
    with pytest.raises(ValueError, match=r"row 9, column 3 \(b\): the cell is empty"):
        mt.io.read(tmp_path / "x.xlsx", variable="run")


def test_raw_samples(tmp_path):
    Z.tofile(tmp_path / "x.cf32")
    found = mt.io.read(tmp_path / "x.cf32", raw_channels=2)
    assert isinstance(found, np.memmap)
    np.testing.assert_array_equal(found, Z)
    for name, stored, options in [
        ("x.cs16", np.array([-(2**15), 2**14], "<i2"), {}),
        ("x.cu8", np.array([0, 192], "u1"), {}),
        ("x.bin", np.array([-(2**31), 2**30], ">i4"), {"raw": "ci32_be"}),
    ]:
        stored.tofile(tmp_path / name)
        assert mt.io.read(tmp_path / name, **options).tolist() == [[-1 + 0.5j]]
    with pytest.raises(ValueError, match="number of channels"):
        mt.io.read(tmp_path / "x.cf32", raw_channels=3)
    with pytest.raises(ValueError, match="sample type 'iq' is not known"):
        mt.io.read(tmp_path / "x.cf32", raw="iq")


def write_sigmf(folder, name, data, captures=(), **fields):
    fields = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 1e6} | fields
    meta = {"global": {f"core:{key}": value for key, value in fields.items()}, "captures": captures}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    (folder / f"{name}.sigmf-data").write_bytes(data)
    return folder / f"{name}.sigmf-meta"


def test_sigmf_with_a_header_on_each_capture(tmp_path):
    data = b"head" + Z[:100].tobytes() + b"header!" + Z[100:].tobytes() + b"end"
    captures = [{"core:sample_start": s, "core:header_bytes": b} for s, b in [(500, 4), (600, 7)]]
    path = write_sigmf(tmp_path, "x", data, captures, num_channels=2, offset=500, trailing_bytes=3)
    np.testing.assert_array_equal(mt.io.read(path), Z)
    with pytest.raises(ValueError, match="checksum"):
        mt.io.read(write_sigmf(tmp_path, "x", Z.tobytes(), sha512="ab" * 64))


def test_a_sigmf_collection_is_an_array(tmp_path):
    paths = [write_sigmf(tmp_path, name, Z[:, k].tobytes()) for k, name in enumerate(["b", "a"])]
    collection = sigmf.SigMFCollection([path.name for path in paths], base_path=tmp_path)
    collection.tofile(tmp_path / "both.sigmf-collection")
    files = sorted(tmp_path.iterdir())
    with tarfile.open(tmp_path / "both.sigmf", "w") as archive:
        for path in files:
            archive.add(path, f"both/{path.name}")
    for name in ("both.sigmf-collection", "both.sigmf"):
        found = mt.io.read(tmp_path / name)
        np.testing.assert_array_equal(found, Z)
        assert (found.channel_names, found.sample_rate) == (("b", "a"), 1e6)
    (tmp_path / "a.sigmf-data").write_bytes(Z[:9, 0].tobytes())
    with pytest.raises(ValueError, match="one length"):
        mt.io.read(tmp_path / "both.sigmf-collection")


@pytest.mark.parametrize("name", ["complex.mat", "real.mat", "small.csv", "x.cu8"])
def test_the_memory_limit_is_true(tmp_path, monkeypatch, name):
    path, x = tmp_path / name, np.random.default_rng(0).integers(0, 9, (2**19, 4), np.uint8)
    if path.suffix == ".mat":
        scipy.io.savemat(path, {"x": x * (1j if "complex" in name else 1.0)}, do_compression=True)
    else:
        path.write_bytes(
            np.tile(x, 16).tobytes() if path.suffix == ".cu8" else b"1,5,2,7\n3,0,9,4\n" * 2**18
        )
    tracemalloc.start()
    mt.io.read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(_limits, "memory_limit", lambda: 0.7 * peak)
    with pytest.raises(ValueError, match="half of this machine's memory"):
        mt.io.read(path)


def test_running_out_of_memory_is_not_damage(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("internal words")

    np.savez(tmp_path / "x.npz", X)
    monkeypatch.setattr(np.lib.format, "read_array", fail)
    with pytest.raises(MemoryError, match="not enough free memory") as caught:
        mt.io.read(tmp_path / "x.npz")
    assert not re.search("damaged|internal", str(caught.value))
