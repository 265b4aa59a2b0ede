"""NumPy, MATLAB, WAV and SigMF files, each as the array that it stores."""

import math
import struct
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.extras import require
from mtjax.io._limits import FormatError, check_size
from mtjax.io._npy import npy_header, npz_headers

Shapes = dict[str, tuple[int, ...]]

_MATLAB_DTYPES = {"double": "f8", "single": "f4"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _choose(shapes: Shapes, variable: str | None) -> str:
    """The named numeric array, or the only one that could be a recording."""
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no numeric array"
    if variable is not None:
        if variable not in shapes:
            raise FormatError(f"it has no numeric variable {variable!r}. It holds {listing}.")
        return variable
    plausible = [name for name, shape in shapes.items() if len(shape) < 3 and math.prod(shape) > 1]
    if len(plausible) != 1:
        count = "several matrices" if plausible else "no matrix or vector"
        raise FormatError(f"it holds {count}: {listing}. Choose with variable=NAME.")
    return plausible[0]


def read_npy(path: Path, variable: str | None) -> np.ndarray:
    """A read-only memory map."""
    with path.open("rb") as file:
        if npy_header(file, path.stat().st_size)[1].hasobject:
            raise FormatError("it holds pickled objects, which are never loaded. Save numbers.")
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path, variable: str | None) -> np.ndarray:
    """One member of the archive."""
    with zipfile.ZipFile(path) as archive:
        headers = npz_headers(archive)
        numeric = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "iufc"}
        if not numeric and any(dtype.hasobject for _, dtype in headers.values()):
            raise FormatError("it holds pickled objects, which are never loaded. Save numbers.")
        name = _choose(numeric, variable)
        check_size(numeric[name], headers[name][1].itemsize)
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def read_mat(path: Path, variable: str | None) -> np.ndarray:
    """One variable, oriented as MATLAB shows it."""
    from scipy.io import matlab

    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 2:
            return _read_hdf5_mat(path, variable)
        found = {name: rest for name, *rest in matlab.whosmat(file) if rest[1] in _MATLAB_DTYPES}
        name = _choose({name: shape for name, (shape, _) in found.items()}, variable)
        shape, dtype = found[name][0], np.dtype(_MATLAB_DTYPES[found[name][1]])
        check_size(shape, dtype.itemsize)
        array = matlab.loadmat(file, variable_names=[name])[name]
    # MATLAB stores whole doubles as small integers.
    return array if np.iscomplexobj(array) else array.astype(dtype, copy=False)


def _read_hdf5_mat(path: Path, variable: str | None) -> np.ndarray:
    h5py = require("h5py", "io")

    def is_numeric(item: Any) -> bool:
        kind = item.attrs.get("MATLAB_class", b"double")
        known = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_DTYPES
        return known and isinstance(item, h5py.Dataset) and not item.attrs.get("MATLAB_empty")

    with h5py.File(path, "r") as file:
        # HDF5 holds MATLAB's axes in reverse.
        shapes = {name: item.shape[::-1] for name, item in file.items() if is_numeric(item)}
        dataset = file[_choose(shapes, variable)]
        check_size(dataset.shape[::-1], dataset.dtype.itemsize)
        array = dataset[()].T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _check_wav_length(path: Path) -> None:
    """SciPy reads a short data chunk without complaint, so its length is checked here."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(12)[:4]
        order, claimed = ">" if magic == b"RIFX" else "<", None
        while magic in (b"RIFF", b"RIFX", b"RF64"):
            name, length = struct.unpack(f"{order}4sI", file.read(8))
            start = file.tell()
            if name == b"ds64":
                claimed = struct.unpack("<QQ", file.read(16))[1]
            if name == b"data":
                if (claimed or length) > size - start:
                    raise FormatError(
                        f"it is truncated: its header claims {claimed or length:,} bytes of "
                        f"samples, but only {size - start:,} follow. Copy or export it again."
                    )
                break
            file.seek(start + length + length % 2)
    check_size([size], 4)


def read_wav(path: Path, variable: str | None) -> np.ndarray:
    """The frames, with integers scaled to ±1."""
    from scipy.io import wavfile

    _check_wav_length(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)  # of chunks that hold no samples
        frames = wavfile.read(path)[1]
    if frames.dtype.kind != "f":
        half = 2.0 ** (8 * frames.itemsize - 1)
        middle = half if frames.dtype.kind == "u" else 0
        frames = (frames.astype(np.result_type(frames, np.float32)) - middle) / half
    return frames.reshape(len(frames), -1)


def read_sigmf(path: Path, variable: str | None) -> np.ndarray:
    """The samples, with integers scaled to ±1."""
    sigmffile = require("sigmf.sigmffile", "io")
    if path.suffix.lower() != ".sigmf":
        upper = path.suffix.isupper()
        meta, data = (
            path.with_suffix(end.upper() if upper else end)
            for end in (".sigmf-meta", ".sigmf-data")
        )
        if not meta.exists() or not data.exists():
            raise FormatError(f"a SigMF recording needs {meta.name} and {data.name} side by side.")
    check_size([(path if path.suffix.lower() == ".sigmf" else data).stat().st_size], 4)
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        if path.suffix.lower() == ".sigmf":
            recording = sigmffile.fromarchive(str(path))
        else:
            recording = sigmffile.SigMFFile(meta.read_text("utf-8-sig"), data_file=str(data))
    for complaint in complaints:
        if complaint.category is UserWarning:
            raise FormatError(f"it is truncated or damaged ({complaint.message}) Copy it again.")
    return np.array(recording.read_samples()).reshape(
        -1, recording.get_global_field("core:num_channels", 1)
    )
