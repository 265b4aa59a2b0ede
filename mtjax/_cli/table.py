"""Rows of results, written as they come."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np


class TableWriter:
    """CSV, or a JSON list of records with null for a number that is not finite.

    The commas of a live JSON table begin its lines, so that a reader gets each row at once.
    """

    def __init__(
        self, file: IO[str], fields: Sequence[str], *, as_json: bool, is_live: bool = False
    ) -> None:
        self.file, self.fields, self.as_json, self.is_live = file, fields, as_json, is_live
        self.count, self._head = 0, "[" if as_json else ",".join(fields) + "\n"

    def write(self, rows: Iterable[Sequence[float]]) -> None:
        """Add these rows."""
        self.file.write(self._head)
        self._head = ""
        for row in rows:
            self.file.write(self._as_json(row) if self.as_json else _as_csv(row))
            self.count += 1

    def _as_json(self, row: Sequence[float]) -> str:
        values = (value if math.isfinite(value) else None for value in row)
        text = json.dumps(dict(zip(self.fields, values, strict=True)))
        if self.is_live:
            return ("," if self.count else "\n") + text + "\n"
        return (",\n" if self.count else "\n") + text

    def close(self) -> None:
        """End the table, which may be empty."""
        self.write([])
        if self.as_json:
            self.file.write("\n]\n" if self.count and not self.is_live else "]\n")


def _as_csv(row: Sequence[float]) -> str:
    return ",".join(str(int(v) if isinstance(v, bool) else v) for v in row) + "\n"


def shortest(values: np.ndarray) -> list[float]:
    """Each as the shortest decimal that gives the same number back."""
    return (values.astype(str).astype(float) if values.dtype.kind == "f" else values).tolist()
