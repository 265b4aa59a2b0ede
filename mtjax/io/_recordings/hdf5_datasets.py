"""The numbers in one HDF5 dataset, with the scaling that CF or NWB declares for them."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.imports import require
from mtjax.io._limits import FormatError, check_size


def text_of(value: object) -> str:
    """An attribute or a name as a string."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _check_sources(dataset: Any, depth: int = 8) -> None:
    """HDF5 fills a virtual dataset with zeros where a source is absent."""
    here, h5py = Path(dataset.file.filename), require("h5py", "io")
    sources = dataset.virtual_sources() if dataset.is_virtual and depth else ()
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(here.parent))
    for name, inner in sorted({(source.file_name, source.dset_name) for source in sources}):
        if "%b" in name + inner:  # a pattern, which ends where its files do
            continue
        given = here if name == "." else Path(name)
        folders = [*map(Path, filter(None, prefix.split(os.pathsep))), here.parent, Path()]
        places = [folder / (given.name if given.is_absolute() else given) for folder in folders]
        places = [given] * (given.is_absolute() or name == ".") + places
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise FormatError(
                f"its data is in the file {name!r}, which is absent. Put it beside this one."
            )
        with h5py.File(path, "r") as file:
            if file.get(inner) is None:
                raise FormatError(
                    f"its data is {inner!r} in the file {name!r}, which has no such dataset."
                )
            _check_sources(file[inner], depth - 1)


def stored(dataset: Any, *, is_matlab: bool = False) -> np.ndarray:
    """The array as it is stored. A pair of fields such as `r` and `i` is a complex number."""
    _check_sources(dataset)
    fields = list(dataset.dtype.names or ())
    is_complex = [name.lower() for name in fields] in (
        ["real", "imag"],
        ["re", "im"],
        ["r", "i"],
        ["i", "q"],
    )
    dtype = np.result_type(dataset.dtype[0], 1j) if is_complex else dataset.dtype
    shape = dataset.shape[:: -1 if is_matlab else 1]
    check_size(shape, dataset.dtype.itemsize + dtype.itemsize * bool(fields))
    try:
        x = np.asarray(dataset[()])
    except OSError:
        steps, filters = dataset.id.get_create_plist(), require("h5py", "io").h5z
        if not all(
            filters.filter_avail(steps.get_filter(k)[0]) for k in range(steps.get_nfilters())
        ):
            raise FormatError(
                "it is compressed with a plugin. Import hdf5plugin before reading."
            ) from None
        raise
    if is_complex:
        parts, x = x, np.empty(x.shape, dtype)
        x.real, x.imag = parts[fields[0]], parts[fields[1]]
    return x.T if is_matlab else x


def _numeric(dataset: Any, name: str) -> np.ndarray:
    """An attribute's numbers, or none."""
    values = np.ravel(dataset.attrs.get(name, ()))
    if values.dtype.kind in "SUO":
        with contextlib.suppress(ValueError):
            return np.array([float(text_of(value)) for value in values])
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _is_missing(dataset: Any, x: np.ndarray) -> np.ndarray:
    """By CF's attributes, which speak of the stored values."""

    def given(name: str) -> np.ndarray:
        values = _numeric(dataset, name)
        is_alike = x.dtype.kind == "f" or (values.dtype.kind, values.itemsize) == ("i", x.itemsize)
        return values.astype(x.dtype) if is_alike else values

    fills = [*given("_FillValue"), *given("missing_value")]
    if "_NCProperties" in dataset.file.attrs and not fills and x.itemsize > 1 and dataset.fillvalue:
        fills = [dataset.fillvalue]  # NetCDF's default, where nothing was written
    found, ends = np.zeros(x.shape, bool), given("valid_range")
    for fill in fills:
        found |= x == fill
    for sign, limits in (
        (-1, [*ends[:1], *given("valid_min")]),
        (1, [*ends[1:], *given("valid_max")]),
    ):
        for limit in limits:
            # Against CF, some writers give a packed variable's range in its physical units.
            if x.dtype.kind != "f" and limit.dtype.kind == "f":
                scale = np.append(_numeric(dataset, "scale_factor"), 1)[0]
                limit = (limit - _numeric(dataset, "add_offset")[:1].sum()) / scale + sign / 2
            found |= x > limit if sign > 0 else x < limit
    return found


def _declared(dataset: Any, *names: str) -> list[np.ndarray]:
    """Those of these attributes that it has, each one number or one for each channel."""
    found = [values for name in names if len(values := _numeric(dataset, name))]
    is_by_row = [dataset.ndim == 2 and len(v) == len(dataset) != dataset.shape[1] for v in found]
    return [v[:, None] if by_row else v for v, by_row in zip(found, is_by_row, strict=True)]


def in_physical_units(dataset: Any) -> np.ndarray:
    """Stored × scale + offset, with NaN for what is declared missing."""
    x = stored(dataset)
    if x.dtype.kind not in "iufc":
        return x
    if x.dtype.kind == "i" and text_of(dataset.attrs.get("_Unsigned", "")).lower() == "true":
        x = x.view(x.dtype.str.replace("i", "u"))
    factors, offsets = (
        _declared(dataset, "scale_factor", "conversion"),
        _declared(dataset, "add_offset"),
    )
    is_series = dataset.name.endswith("/data") and is_in_series(dataset)
    if is_series or "conversion" in dataset.attrs:
        offsets += _declared(dataset, "offset")
    if is_series and (each := dataset.parent.get("channel_conversion")) is not None:
        factors.append(each[()].reshape((-1,) + (1,) * (x.ndim - 2)))
    is_missing = _is_missing(dataset, x)
    if not (
        is_missing.any()
        or any(map(np.any, offsets))
        or any(np.any(factor != 1) for factor in factors)
    ):
        return x
    dtype = np.result_type(x, np.float32 if x.dtype.kind in "fc" else np.float64)
    check_size(x.shape, x.itemsize + dtype.itemsize + 1)
    x = x.astype(dtype, copy=False)
    for factor in factors:
        x *= factor
    for offset in offsets:
        x += offset
    x[is_missing] = np.nan
    return x


def is_in_series(dataset: Any) -> bool:
    """Whether its group is an NWB time series: `data`, with a clock or a scale."""
    group = dataset.parent
    marks = ("starting_time", "channel_conversion")
    data = group.get("data")
    return data is not None and ("conversion" in data.attrs or any(mark in group for mark in marks))
