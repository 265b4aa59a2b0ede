"""SigMF recordings, archives and Collections, by the specification."""

import contextlib
import hashlib
import io
import json
import tarfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import numpy as np

from mtjax._base.warn import warn
from mtjax._data.segments import Break
from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.raw import SampleType, mapped_bytes
from mtjax.io._recordings.samples import Opened, Request, Samples, as_rate

Capture = Mapping[str, Any]
# A computer's stamps are off by about this much.
_JITTER_SECONDS = 1e-4


def _row(capture: Capture) -> int:
    return capture.get("core:sample_start", 0)


def _index(capture: Capture) -> int:
    """The first sample's number in the stream that the receiver gave."""
    return capture.get("core:global_index", _row(capture))


def _text(capture: Capture) -> str:
    return str(capture.get("core:datetime")).removesuffix("Z").removesuffix("+00:00")


def _seconds_apart(first: Capture, second: Capture) -> tuple[float, float] | None:
    """By their stamps, and the resolution of those. None unless both have one."""
    texts = [_text(first), _text(second)]
    try:
        apart = np.datetime64(texts[1], "ns") - np.datetime64(texts[0], "ns")
    except ValueError:
        return None
    digits = max(len(text.partition(".")[2]) for text in texts)
    return float(apart / np.timedelta64(1, "s")), max(10.0**-digits, _JITTER_SECONDS)


def _missing(first: Capture, second: Capture, rate: float | None) -> float:
    """The snapshots that passed between two captures, beyond those that are stored."""
    stored = _row(second) - _row(first)
    if "core:global_index" in second and (count := _index(second) - _index(first) - stored):
        return count
    if rate and (stamps := _seconds_apart(first, second)):
        excess = stamps[0] * rate - stored
        return round(excess, 2) if abs(excess) >= max(stamps[1] * rate, 1) * 0.999 else 0
    return 0


def _is_retuned(first: Capture, second: Capture) -> bool:
    return len({c["core:frequency"] for c in (first, second) if "core:frequency" in c}) > 1


def breaks_between(captures: Sequence[Capture], rate: float | None) -> Iterator[Break]:
    """Where a capture does not follow on from the one before, or is at another frequency."""
    known: dict[str, Any] = {}  # all that was last said, moved on to the latest capture
    for capture in sorted(captures, key=_row):
        missing = _missing(known, capture, rate) if known else 0
        if missing or _is_retuned(known, capture):
            yield _row(capture), float(missing)
        stamp = {} if "core:datetime" in capture or missing else _stamp(known, capture, rate)
        index = _index(known) + _row(capture) - _row(known) + missing if known else _row(capture)
        tuning = {key: known[key] for key in known.keys() & {"core:frequency"}}
        known = tuning | stamp | {"core:global_index": index} | dict(capture)


def _stamp(earlier: Capture, capture: Capture, rate: float | None) -> dict[str, str]:
    """For a capture that has none and follows on."""
    if not rate or not _seconds_apart(earlier, earlier):
        return {}
    passed = np.timedelta64(round(1e9 * (_row(capture) - _row(earlier)) / rate), "ns")
    return {"core:datetime": str(np.datetime64(_text(earlier), "ns") + passed)}


def warn_of_unequal_starts(firsts: Mapping[str, Capture], rate: float | None) -> None:
    """Warn if the first captures of a Collection's recordings are not those of one array."""
    first, *others = firsts.values()
    differences = {
        "start": any(_missing(first, other, rate or 1) for other in others),
        "centre frequency": any(_is_retuned(first, other) for other in others),
    }
    if found := " and ".join(name for name, differs in differences.items() if differs):
        warn(
            f"The Collection's recordings differ in {found}, so they may not be the channels of "
            f"one array. To read one, use variable=NAME with one of {', '.join(map(repr, firsts))}."
        )


_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
SIGMF_EXTENSIONS = (".sigmf", _META, _DATA, _COLLECTION)

# The bytes of a file, by its name in the folder or the archive, or None if there is none.
Fetch = Callable[[str], np.ndarray | None]


def _needed(fetch: Fetch, name: str) -> np.ndarray:
    if (data := fetch(name)) is None:
        raise FormatError(f"a SigMF recording needs {name} beside it. Put the files side by side.")
    return data


def _json(data: np.ndarray, name: str, key: str) -> dict[str, Any]:
    try:
        found = json.loads(data.tobytes())
    except ValueError:
        found = None
    if not isinstance(found, dict) or not isinstance(found.get(key), dict):
        raise FormatError(f'{name} is not JSON with an object "{key}". Copy or export it again.')
    return found


def _check_hash(data: np.ndarray, expected: str | None, name: str) -> None:
    if expected and hashlib.sha512(data.data).hexdigest() != expected.lower():
        raise FormatError(
            f"{name} does not match its checksum: it is truncated or altered. Copy it again."
        )


def _dataset_name(stem: str, fields: Mapping[str, Any]) -> str:
    if "core:dataset" not in fields:
        return stem + _DATA
    return str(PurePosixPath(stem).with_name(PurePosixPath(fields["core:dataset"]).name))


def _stacked(parts: Sequence[Samples]) -> Samples:
    """Runs of samples, one after another."""
    if len(parts) == 1:
        return parts[0]
    edges = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()

    def rows(first: int, end: int) -> np.ndarray:
        used = (k for k in range(len(parts)) if edges[k] < end and edges[k + 1] > first)
        return np.concatenate(
            [parts[k].rows(max(first - edges[k], 0), end - edges[k]) for k in used]
        )

    return Samples((edges[-1], parts[0].shape[1]), parts[0].dtype, rows)


def _metadata(fetch: Fetch, stem: str) -> dict[str, Any]:
    return _json(_needed(fetch, stem + _META), stem + _META, "global")


def _recording(fetch: Fetch, stem: str) -> Opened:
    meta = _metadata(fetch, stem)
    fields, captures = meta["global"], meta.get("captures") or []
    if fields.get("core:metadata_only"):
        raise FormatError("it is metadata alone, and says that it has no samples.")
    kind, channels = (
        SampleType.named(fields.get("core:datatype")),
        fields.get("core:num_channels", 1),
    )
    data = _needed(fetch, _dataset_name(stem, fields))
    _check_hash(data, fields.get("core:sha512"), _dataset_name(stem, fields))
    data = data[: len(data) - fields.get("core:trailing_bytes", 0)]
    # Indices count from `core:offset`, though some writers count captures from 0.
    offset = min([fields.get("core:offset", 0), *(c.get("core:sample_start", 0) for c in captures)])
    runs, place, done = [], 0, 0
    for capture in sorted(captures, key=lambda capture: capture.get("core:sample_start", 0)):
        if header := capture.get("core:header_bytes", 0):
            start = capture.get("core:sample_start", 0) - offset
            end = place + (start - done) * kind.frame_bytes(channels)
            runs += [data[place:end]] * (end > place)
            place, done = end + header, start
    samples = _stacked([kind.samples(run, channels) for run in (*runs, data[place:])])
    ends = (
        a.get("core:sample_start", 0) + a.get("core:sample_count", 0)
        for a in (*captures, *(meta.get("annotations") or ()))
    )
    if place > len(data) or max(ends, default=0) - fields.get("core:offset", 0) > samples.shape[0]:
        raise FormatError(
            f"it is truncated: its metadata speaks of more than the {samples.shape[0]:,} snapshots "
            "that there are. Copy it again."
        )
    rate = as_rate(fields.get("core:sample_rate"))
    breaks = [(row - offset, count) for row, count in breaks_between(captures, rate)]
    inside = tuple(own for own in breaks if 0 < own[0] < samples.shape[0])
    first: Capture = next((capture for capture in captures if _row(capture) == offset), {})
    return Opened(samples, None, rate, breaks=inside).dated(str(first.get("core:datetime")))


def _streams(fetch: Fetch, name: str) -> list[tuple[str, str | None]]:
    """Each recording of a Collection, with its metadata's checksum."""
    streams = _json(_needed(fetch, name), name, "collection")["collection"].get("core:streams", ())
    pairs = ((s["name"], s.get("hash")) if isinstance(s, dict) else s for s in streams)
    return [(stem.removesuffix(_META), digest) for stem, digest in pairs]


def _collection(fetch: Fetch, name: str, find: Callable[[str], str]) -> Opened:
    parts: list[Opened] = []
    names: list[str] = []
    firsts = {}
    for stem, digest in _streams(fetch, name):
        _check_hash(_needed(fetch, find(stem) + _META), digest, stem + _META)
        parts.append(_recording(fetch, find(stem)))
        firsts[stem] = (_metadata(fetch, find(stem)).get("captures") or [{}])[0]
        count = parts[-1].samples.shape[1]
        names += [stem] if count == 1 else [f"{stem}[{k}]" for k in range(count)]
    forms = {(part.samples.shape[0], part.sample_rate) for part in parts}
    if len(forms) != 1:
        raise FormatError(
            "its recordings are the channels of an array only if they share one length and sample "
            f"rate, but they have {sorted(forms, key=str)}. Read them one by one."
        )
    dtype, (size, rate) = np.result_type(*(part.samples.dtype for part in parts)), forms.pop()
    samples = Samples(
        (size, len(names)),
        dtype,
        lambda *span: np.hstack([part.samples.rows(*span) for part in parts]),
    )
    warn_of_unequal_starts(firsts, rate)
    breaks = sorted(dict(found for part in parts for found in part.breaks).items())
    return parts[0]._replace(samples=samples, names=tuple(names), breaks=tuple(breaks))


def _archive(path: Path, variable: str | None) -> Opened:
    with tarfile.open(path) as archive:
        members = {str(PurePosixPath(member.name)): member for member in archive if member.isfile()}
        members = {
            name: m for name, m in members.items() if not PurePosixPath(name).name.startswith("._")
        }
        is_plain = isinstance(archive.fileobj, io.BufferedReader)

        def fetch(name: str) -> np.ndarray | None:
            if (member := members.get(name)) is None:
                return None
            if is_plain and not member.issparse():
                return mapped_bytes(path, member.offset_data, member.size)
            check_size([member.size], 4)
            return np.frombuffer(cast(IO[bytes], archive.extractfile(member)).read(), np.uint8)

        stems = [name.removesuffix(_META) for name in members if name.endswith(_META)]

        def find(wanted: str | None) -> str:
            found = [stem for stem in stems if wanted in (None, stem, PurePosixPath(stem).name)]
            if len(found) != 1:
                count = "several recordings" if found else f"no recording {wanted or ''}".strip()
                raise FormatError(
                    f"it holds {count}. Choose with variable=NAME from: {', '.join(stems)}."
                )
            return found[0]

        collections = [name for name in members if name.endswith(_COLLECTION)]
        if variable is None and len(collections) == 1:
            return _collection(fetch, collections[0], find)
        return _recording(fetch, find(variable))


def _beside(path: Path, name: str) -> Path:
    """A file of the same folder. Its extension may be in capitals."""
    found = path.parent / name
    return (
        found
        if found.exists() or not path.suffix.isupper()
        else found.with_suffix(found.suffix.upper())
    )


def _in_folder(path: Path) -> Fetch:
    return lambda name: mapped_bytes(file) if (file := _beside(path, name)).is_file() else None


def open_sigmf(path: Path, request: Request) -> Opened:
    """The samples, with integers scaled to ±1."""
    if path.suffix.lower() == ".sigmf":
        return _archive(path, request.variable)
    if path.suffix.lower() == _COLLECTION and request.variable is None:
        return _collection(_in_folder(path), path.name, str)
    if path.suffix.lower() != _COLLECTION and request.variable not in (None, path.stem):
        raise FormatError(
            "it is one recording, and takes no variable=. Pick channels with columns=."
        )
    return _recording(_in_folder(path), request.variable or path.stem)


def sigmf_files(path: Path) -> list[Path]:
    """Every file that a recording or a Collection may be read from."""
    fetch, stems, names = _in_folder(path), [path.stem], []
    # What cannot be parsed is refused when it is read.
    with contextlib.suppress(Exception):
        if path.suffix.lower() == _COLLECTION:
            stems = [stem for stem, _ in _streams(fetch, path.name)]
    for stem in stems:
        names += [stem + _META, stem + _DATA]
        with contextlib.suppress(Exception):
            names.append(_dataset_name(stem, _metadata(fetch, stem)["global"]))
    return [_beside(path, name) for name in names]
