"""HDF5 files, among them NetCDF-4 and NWB: finding a dataset, and the scaling that it declares."""

import collections
import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mtjax._base.imports import require
from mtjax._base.warn import warn
from mtjax._data.clocks import HERTZ, SECONDS, is_time
from mtjax._data.recording import Names
from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate
from mtjax.io._recordings.screen import with_clock
from mtjax.io._recordings.variables import RATE_NAME, Variable, choose, oriented_variable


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
            side = sign
            # Against CF, some writers give a packed variable's range in its physical units.
            if x.dtype.kind != "f" and limit.dtype.kind == "f":
                scale = np.r_[_numeric(dataset, "scale_factor"), 1][0]
                side = sign * np.sign(scale)
                limit = (limit - _numeric(dataset, "add_offset")[:1].sum()) / scale + side / 2
            found |= x > limit if side > 0 else x < limit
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


_NAME_ATTRIBUTES = ("channel_names", "ch_names", "channels", "columns")
_PANDAS = "pandas' own format: convert it with pandas.read_hdf(file, key).to_csv('x.csv')"


def _items(file: Any) -> Iterator[tuple[str, Any]]:
    """Each object once, by its shortest path, and by a link only if it has no other.

    A link to an absent file stands for itself.
    """
    h5py, seen = require("h5py", "io"), set()
    queue, links = collections.deque([("", file["/"])]), collections.deque[tuple[str, Any]]()
    while queue or links:
        name, item = (queue or links).popleft()
        if item is None or item in seen:
            continue
        seen.add(item)
        if not isinstance(item, h5py.Group) or "pandas_type" in item.attrs:
            yield name, item
            continue
        for key in item:
            link, path = item.get(key, getlink=True), f"{name}/{key}".lstrip("/")
            found = item.get(key) if isinstance(link, h5py.HardLink) else _followed(item, key)
            is_absent = found is None and isinstance(link, h5py.ExternalLink)
            (queue if isinstance(link, h5py.HardLink) else links).append(
                (path, link if is_absent else found)
            )


def _followed(group: Any, path: str) -> Any:
    """The object there, or None."""
    try:
        return group.get(path)
    except (RuntimeError, OSError, ValueError):  # links that lead round in a circle
        return None


def _describes_another(dataset: Any) -> bool:
    """Whether it is an axis of NetCDF's, or anything of NWB's but the data of a series."""
    if is_in_series(dataset):
        return not dataset.name.endswith("/data")
    return dataset.is_scale or "nwb_version" in dataset.file.attrs


def _variable(name: str, item: Any) -> Variable:
    if not hasattr(item, "attrs"):
        return Variable(name, (), None, f"a link to the absent file {item.filename!r}", math.inf)
    if getattr(item, "shape", None) is None:
        is_pandas = "pandas_type" in item.attrs
        return Variable(
            name, (), None, _PANDAS if is_pandas else "no array", math.inf if is_pandas else 0
        )
    parts = [item.dtype[field] for field in item.dtype.names or ()] or [item.dtype]
    if not any(part.kind in "iufc" for part in parts):
        size = 0 if parts[0].kind in "SUO" and len(parts) == 1 else item.size * len(parts)
        return Variable(name, item.shape, None, "not numbers", size)
    found = Variable.numeric(name, item.shape, functools.partial(in_physical_units, item))
    return found._replace(size=0) if _describes_another(item) else found


def _owners(file: Any, name: str) -> list[Any]:
    """A dataset and the groups around it, nearest first: where it lies, and then on the way
    there."""
    item = file[name]
    places = [(item.file, item.name), (file, "/" + name)]
    groups = (
        _followed(root, str(up)) for root, path in places for up in PurePosixPath(path).parents
    )
    return [item, *(group for group in groups if group is not None)]


def _facts(owners: list[Any]) -> Iterator[tuple[str, Any, object]]:
    """Their attributes and the datasets that may describe the data, with units, nearest first."""
    for owner in owners:
        for key in filter(_is_fact, owner.attrs):
            units = (owner.attrs.get(f"{key}_{word}") for word in ("units", "unit"))
            yield key, owner.attrs[key], next(filter(None, units), "")
        for key in owner if hasattr(owner, "keys") else ():
            member: Any = _followed(owner, key) if _is_fact(key) or key == "starting_time" else None
            if key == "starting_time" and member is not None:
                yield "rate", member.attrs.get("rate"), ""
            elif hasattr(member, "dtype") and (member.size == 1 or member.dtype.kind in "SO"):
                yield key, member[()], member.attrs.get("units", member.attrs.get("unit", ""))


def _is_fact(key: str) -> bool:
    return key in _NAME_ATTRIBUTES or bool(RATE_NAME.fullmatch(key))


def _axes(dataset: Any) -> list[Any]:
    """The dataset that labels each axis, or None: NetCDF's coordinates and NWB's timestamps."""
    axes = [axis[0] if len(axis) else None for axis in dataset.dims]
    if axes and is_in_series(dataset):
        axes[0] = dataset.parent.get("timestamps")
    return axes


def _is_clock(axis: Any) -> bool:
    if axis is None:
        return False
    name = PurePosixPath(axis.name or "").name
    return is_time(name) or " since " in text_of(axis.attrs.get("units", ""))


def _names(values: Any, count: int) -> Names | None:
    return tuple(map(text_of, values)) if np.shape(values) == (count,) else None


def _in_hertz(value: object, unit: object) -> float | None:
    """A rate with its unit, which may also stand in its text, as in "48 kHz"."""
    if written := re.fullmatch(r"(\d[\d.]*(?:e[-+]?\d+)?) *([^\d.e].*)", text_of(value).strip()):
        value, unit = float(written[1]), written[2]
    rate, unit = as_rate(value), text_of(unit).strip(" []().")
    plain = re.sub(r"(?i)(samples?|1) ?(/|per) ?s(ec(ond)?)?", "Hz", unit).lower()
    if rate and plain not in HERTZ:
        warn(f"The sample rate is in {unit!r}, which is no known unit. It is taken to be in Hz.")
    return rate and rate * (1e-3 if unit == "mHz" else HERTZ.get(plain, 1))


def _described(opened: Opened, file: Any, name: str, request: Request) -> Opened:
    """With the names, the sample rate and the breaks that stand nearest to the dataset."""
    axes: list[Any] = [*_axes(file[name]), None, None][:2][:: -1 if request.channels_as_rows else 1]
    size, count = opened.samples.shape[:: -1 if request.channels_as_rows else 1]
    facts = list(_facts(_owners(file, name)))
    labels = [axes[1][()]] if axes[1] is not None and axes[1].dtype.kind in "SO" else []
    labels += [value for key, value, _ in facts if key in _NAME_ATTRIBUTES]
    names = next(filter(None, (_names(values, count) for values in labels)), None)
    opened = opened._replace(names=opened.names or names)
    if _is_clock(axes[0]) and axes[0].shape == (size,) and axes[0].dtype.kind in "iuf":
        unit = text_of(axes[0].attrs.get("units", "seconds" * is_in_series(axes[0])))
        is_counted, unit = " since " in unit, unit.strip().partition(" ")[0].strip("[]().").lower()
        opened = with_clock(opened, in_physical_units(axes[0]), ["time", unit])
        if is_counted and unit not in SECONDS:
            warn(f"The time is in {unit!r}, which is no known unit, so it gives no sample rate.")
            opened = opened._replace(sample_rate=None)
        if is_counted and (passed := opened.start) is not None:
            origin = opened._replace(start=None).dated(
                text_of(axes[0].attrs["units"]).partition(" since ")[2]
            )
            opened = (
                origin._replace(is_dated=False)
                if origin.start is None
                else origin._replace(start=origin.start + passed)
            )
    if (
        is_in_series(file[name])
        and (session := file.get("timestamps_reference_time", file.get("session_start_time")))
        is not None
    ):
        clock = file[name].parent.get("starting_time")
        passed = (opened.start or 0) if clock is None else float(clock[()])
        opened = opened.dated(text_of(session[()]))
        opened = opened._replace(start=(opened.start or 0) + passed) if opened.is_dated else opened
    rates = (_in_hertz(value, unit) for key, value, unit in facts if RATE_NAME.fullmatch(key))
    return opened._replace(sample_rate=opened.sample_rate or next(filter(None, rates), None))


def open_hdf5(path: Path, request: Request) -> Opened:
    """One dataset, in its physical units."""
    with path.open("rb") as start:
        if start.read(3) == b"CDF":
            raise FormatError("it is classic NetCDF. Convert it with: nccopy -k nc4 old.nc new.nc")
    with require("h5py", "io").File(path, "r") as file:
        paths = (
            []
            if request.variable is None
            else [request.variable, request.variable.replace(".", "/")]
        )
        found = [(p, item) for p in paths if hasattr(item := _followed(file, p), "dtype")][:1]
        variables = [_variable(*pair) for pair in found or _items(file)]
        chosen = choose(variables, found[0][0] if found else request.variable)
        axes = _axes(file[chosen.name])
        is_turned = len(axes) == 2 and _is_clock(axes[1]) and not _is_clock(axes[0])
        opened = oriented_variable(chosen, request, None)
        opened = _described(
            opened,
            file,
            chosen.name,
            request._replace(channels_as_rows=request.channels_as_rows or is_turned),
        )
    if is_turned and not request.channels_as_rows:
        return opened._replace(samples=Samples.of(opened.samples.whole().T))
    return opened
