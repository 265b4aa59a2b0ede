"""Text that declares its own variables: Octave's, and the sample lists of seismology."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.samples import Opened, Request, Samples
from mtjax.io._recordings.variables import Variable, open_variable
from mtjax.io._text.lines import TextFile

_OCTAVE = re.compile(r"(?m)^[#%] name: \S+\s*\n[#%] type: ")
_KEY = re.compile(r"[#%] (\w+): ?(.*)")
_NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(matrix|scalar)")
_TRACE = re.compile(
    r"TIMESERIES (\S+?), (\d+) samples, ([\d.]+) sps, (?=[^,]*, (SLIST|TSPAIR))([^,]*)"
)
_PAIRS = str.maketrans("(,)", "   ")


def _numbers(file: TextFile, lines: range, count: int, pick: slice = slice(None)) -> np.ndarray:
    """The `count` numbers on these lines, however they are wrapped."""
    check_size([count], 16)
    with file.open() as text:
        rows = itertools.islice(text, lines.start, lines.stop)
        parts = [np.empty(0)]
        while block := "".join(itertools.islice(rows, 4096)):
            try:
                parts.append(
                    np.array(block.translate(_PAIRS).replace("NA", "nan").split()[pick], float)
                )
            except ValueError:
                raise FormatError(
                    f"it declares plain numbers from row {lines.start + 1}, but has other text "
                    f"there. "
                    "To read it as a table, pass its header with skip_rows=."
                ) from None
    found = np.concatenate(parts)
    if len(found) != count:
        raise FormatError(
            f"it declares {count:,} numbers from row {lines.start + 1}, but has {len(found):,}. It "
            f"is truncated or edited."
        )
    return found


def _marked(file: TextFile, marks: str | tuple[str, ...]) -> list[tuple[int, str]]:
    with file.open() as text:
        return [(k, line.strip()) for k, line in enumerate(text) if line.startswith(marks)]


class _Entry(NamedTuple):
    """A variable's header, and the lines of its values."""

    keys: dict[str, str]
    lines: range


def _entries(file: TextFile) -> Iterator[_Entry]:
    keyed = [(k, found) for k, line in _marked(file, ("#", "%")) if (found := _KEY.fullmatch(line))]
    starts = [j for j, (_, found) in enumerate(keyed) if found[1] == "name"]
    for first, end in itertools.pairwise([*starts, len(keyed)]):
        last = keyed[end][0] if end < len(keyed) else file.length
        yield _Entry(
            {found[1]: found[2] for _, found in keyed[first:end]},
            range(keyed[end - 1][0] + 1, last),
        )


def _octave_variables(
    file: TextFile, entries: Iterator[_Entry], name: str | None = None
) -> Iterator[Variable]:
    """The next variable, or those inside it."""
    (keys, lines), is_nested = next(entries), name is not None
    kind, name = keys.get("type", ""), (name or "{}").replace("{}", keys["name"])
    shape = tuple(int(keys.get(key, 1)) for key in ("rows", "columns"))
    if "ndims" in keys and "struct" not in kind and "string" not in kind:
        shape, lines = tuple(map(int, file.lines(lines.start, 1)[0].split())), lines[1:]
    if "struct" in kind or kind == "cell":
        for k in range(1, 1 + (math.prod(shape) if kind == "cell" else int(keys["length"]))):
            yield from _octave_variables(
                file, entries, f"{name}{{{k}}}" if kind == "cell" else name + ".{}"
            )
    elif _NUMERIC.fullmatch(kind):

        def load() -> np.ndarray:
            values = _numbers(file, lines, math.prod(shape) * (1 + ("complex" in kind)))
            values = values.view(complex) if "complex" in kind else values
            return values.reshape(shape, order="F" if "ndims" in keys else "C")

        yield Variable.numeric(name, shape, load, is_nested=is_nested)
    else:
        yield Variable(
            name, shape, None, kind, 0 if "string" in kind else math.prod(shape), is_nested
        )


def _traces(file: TextFile) -> Opened:
    marks = [(k, found) for k, line in _marked(file, "TIMESERIES") if (found := _TRACE.match(line))]
    if len({found.group(2, 3) for _, found in marks}) > 1:
        raise FormatError(
            "its traces differ in length or sample rate. Trim them to one, or save each apart."
        )
    columns = [
        _numbers(
            file,
            range(k + 1, end),
            int(found[2]),
            slice(1, None, 2) if found[4] == "TSPAIR" else slice(None),
        )
        for (k, found), end in zip(marks, [*(k for k, _ in marks[1:]), file.length], strict=True)
    ]
    return Opened(
        Samples.of(np.stack(columns, 1)),
        tuple(found[1] for _, found in marks),
        float(marks[0][1][3]),
    ).dated(marks[0][1][5])


def open_declared(file: TextFile, request: Request) -> Opened | None:
    """The recording, if the file is of one of these kinds."""
    start = "\n".join(file.lines(request.skip_rows, 8))
    if _TRACE.match(start) and request.variable is None:
        return _traces(file)
    if request.skip_rows or not _OCTAVE.search(start):
        return None
    entries = _entries(file)
    variables: list[Variable] = []
    for first in entries:
        variables += _octave_variables(file, itertools.chain([first], entries))
    return open_variable(variables, request, has_row_vectors=True)
