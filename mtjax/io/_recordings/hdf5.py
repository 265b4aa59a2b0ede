"""HDF5 files, among them NetCDF-4 and NWB: finding a dataset, and what is said about it."""

import collections
import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mtjax._base.imports import require
from mtjax._data.recording import Names
from mtjax.io._limits import FormatError
from mtjax.io._recordings.hdf5_datasets import in_physical_units, is_in_series, text_of
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate
from mtjax.io._recordings.screen import is_time, with_clock
from mtjax.io._recordings.variables import RATE_NAME, Variable, choose, oriented_variable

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


def _facts(owners: list[Any]) -> Iterator[tuple[str, Any]]:
    """Their attributes and the datasets that may describe the data, nearest first."""
    for owner in owners:
        yield from ((key, owner.attrs[key]) for key in owner.attrs if _is_fact(key))
        for key in owner if hasattr(owner, "keys") else ():
            member: Any = _followed(owner, key) if _is_fact(key) or key == "starting_time" else None
            if key == "starting_time" and member is not None:
                yield "rate", member.attrs.get("rate")
            elif hasattr(member, "dtype") and (member.size == 1 or member.dtype.kind in "SO"):
                yield key, member[()]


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


def _described(opened: Opened, file: Any, name: str, request: Request) -> Opened:
    """With the names, the sample rate and the breaks that stand nearest to the dataset."""
    axes: list[Any] = [*_axes(file[name]), None, None][:2][:: -1 if request.channels_as_rows else 1]
    size, count = opened.samples.shape[:: -1 if request.channels_as_rows else 1]
    facts = list(_facts(_owners(file, name)))
    labels = [axes[1][()]] if axes[1] is not None and axes[1].dtype.kind in "SO" else []
    labels += [value for key, value in facts if key in _NAME_ATTRIBUTES]
    names = next(filter(None, (_names(values, count) for values in labels)), None)
    opened = opened._replace(names=opened.names or names)
    if _is_clock(axes[0]) and axes[0].shape == (size,) and axes[0].dtype.kind in "iuf":
        unit = text_of(axes[0].attrs.get("units", "seconds" * is_in_series(axes[0])))
        opened = with_clock(opened, in_physical_units(axes[0]), ["time", unit.partition(" ")[0]])
    rates = (as_rate(value) for key, value in facts if RATE_NAME.fullmatch(key))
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
