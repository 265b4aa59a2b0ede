import io
import json
import sys
import wave
import zipfile

import h5py
import numpy as np
import pytest
import reference as ref
import scipy.io

import mtjax as mt

X = ref.normal(np.random.default_rng(0), 200, 3)


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.atleast_2d(value).T.astype(complex, order="C")
            file[name] = value.view([("real", "f8"), ("imag", "f8")])
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_wav(path, frames):
    with wave.open(str(path), "wb") as file:
        file.setparams((frames.shape[1], frames.itemsize, 8000, 0, "NONE", ""))
        file.writeframes(frames.tobytes())


def write_sigmf(path, samples, datatype):
    fields = {
        "core:datatype": datatype,
        "core:num_channels": samples.shape[1],
        "core:version": "1.0.0",
    }
    meta = {"global": fields, "captures": [{"core:sample_start": 0}], "annotations": []}
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    samples.tofile(path.with_suffix(".sigmf-data"))


ARCHIVES = {
    "x.npz": lambda path, **variables: np.savez(path, **variables),
    "v4.mat": lambda path, **variables: scipy.io.savemat(path, variables, format="4"),
    "v6.MAT": lambda path, **variables: scipy.io.savemat(path, variables),
    "v7.mat": lambda path, **variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": write_mat73,
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_variables_have_one_orientation(tmp_path, name):
    path, write = tmp_path / name, ARCHIVES[name]
    write(path, rate=1000.0, x=X)
    np.testing.assert_array_equal(mt.io.read(path), X)
    np.testing.assert_array_equal(
        mt.io.read(path, channels_as_rows=True, columns=[5, 1]), X.T[:, [5, 1]]
    )
    write(path, x=X, lone=X[:, 0])
    np.testing.assert_array_equal(mt.io.read(path, variable="lone"), X[:, :1])
    with pytest.raises(ValueError, match=r"several matrices.*x \(200, 3\)"):
        mt.io.read(path)
    with pytest.raises(ValueError, match="no numeric variable 'y'"):
        mt.io.read(path, variable="y")


def test_npy_is_memory_mapped(tmp_path):
    np.save(tmp_path / "x.npy", X)
    found = mt.io.read(tmp_path / "x.npy")
    assert isinstance(found, np.memmap)
    np.testing.assert_array_equal(found, X)


@pytest.mark.parametrize(("name", "write"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_pickles_are_refused(tmp_path, name, write):
    write(tmp_path / name, np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        mt.io.read(tmp_path / name)


@pytest.mark.parametrize(
    ("dtype", "low", "middle"), [("u1", 0, 128), ("<i2", -(2**15), 0), ("<i4", -(2**31), 0)]
)
def test_wav_integers_are_scaled(tmp_path, dtype, low, middle):
    write_wav(tmp_path / "x.WAV", np.array([[low, middle, (low + middle) // 2]] * 2, dtype))
    assert mt.io.read(tmp_path / "x.WAV").tolist() == [[-1, 0, -0.5]] * 2


def test_multichannel_sigmf(tmp_path):
    write_sigmf(tmp_path / "x", X.astype("<c8"), "cf32_le")
    np.testing.assert_array_equal(mt.io.read(tmp_path / "x.sigmf-meta"), X.astype("c8"))
    parts = np.arange(-12, 12).reshape(4, 3, 2)
    for dtype, datatype, offset, scale in (
        ("<i2", "ci16_le", 0, 2**15),
        (">i2", "ci16_be", 0, 2**15),
        ("u1", "cu8", 128, 128),
    ):
        write_sigmf(tmp_path / "x", (parts + offset).astype(dtype), datatype)
        np.testing.assert_array_equal(
            mt.io.read(tmp_path / "x.sigmf-data"), parts @ [1, 1j] / scale
        )


@pytest.mark.parametrize("name", [*ARCHIVES, "x.npy", "x.wav", "x.sigmf-data"])
@pytest.mark.parametrize("kept", [0.01, 0.5003, 0.9])
def test_a_truncated_file_is_refused(tmp_path, name, kept):
    path = tmp_path / name
    others = {
        "x.npy": lambda path, x: np.save(path, x),
        "x.wav": lambda path, x: write_wav(path, (1000 * x.real).astype("<i2")),
        "x.sigmf-data": lambda path, x: write_sigmf(path, x.astype("<c8"), "cf32_le"),
    }
    (ARCHIVES | others)[name](path, x=X)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size) | 1])
    with pytest.raises(ValueError, match="truncated"):
        mt.io.read(path)


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 8)}
    )
    (tmp_path / "x.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    write_mat73(tmp_path / "x.mat")
    with h5py.File(tmp_path / "x.mat", "r+") as file:
        file.create_dataset("x", (8, 10**12), "f8", chunks=(8, 100))
    for name in ("x.npy", "x.npz", "x.mat"):
        with pytest.raises(ValueError, match=r"claims.*1000000000000, 8"):
            mt.io.read(tmp_path / name)


def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch):
    write_mat73(tmp_path / "x.mat", x=X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        mt.io.read(tmp_path / "x.mat")


def test_the_public_files(measured):
    folder = measured / "formats"
    for twin in ("array", "complex"):
        stored = scipy.io.loadmat(folder / f"matjl_v7_{twin}.mat")
        names = [
            k
            for k, v in stored.items()
            if getattr(v, "ndim", 0) == 2 and v.size > 1 and v.dtype.kind in "fcu"
        ]
        assert names
        for name in names:
            old, new = (
                mt.io.read(folder / f"matjl_{v}_{twin}.mat", variable=name) for v in ("v7", "v7.3")
            )
            np.testing.assert_array_equal(old, new, strict=True)
    np.testing.assert_allclose(
        mt.io.read(folder / "scipy_testcomplex_7.4_GLNX86.mat")[:, 0],
        np.exp(0.25j * np.pi * np.arange(9)),
        atol=1e-15,
    )
    deep = mt.io.read(folder / "scipy_test-8000Hz-le-3ch-5S-24bit.wav")
    assert (deep.shape, deep.min()) == ((5, 3), -1)
    raw = np.fromfile(folder / "sigmf_logo.sigmf-data", "<i2").reshape(-1, 2)
    np.testing.assert_array_equal(mt.io.read(folder / "sigmf_logo.sigmf-meta"), raw / 2**15)
