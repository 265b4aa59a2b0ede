"""Rows of results, written as they come."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import IO

import numpy as np


class TableWriter:
    """CSV, or a JSON list of records with null for a number that is not finite."""

    def __init__(self, file: IO[str], fields: Sequence[str], *, as_json: bool) -> None:
        self.file, self.fields, self.as_json, self.count = file, fields, as_json, 0
        self.is_open = False

    def open(self) -> None:
        """Begin the table, so that it can be followed before it has a row."""
        if not self.is_open:
            self.file.write("[" if self.as_json else ",".join(self.fields) + "\n")
            self.is_open = True

    def write(self, rows: Iterable[Sequence[float]]) -> None:
        """Add these rows."""
        for row in rows:
            self.open()
            if self.as_json:
                values = (value if math.isfinite(value) else None for value in row)
                text = json.dumps(dict(zip(self.fields, values, strict=True)))
                self.file.write((",\n" if self.count else "\n") + text)
            else:
                text = ",".join(str(int(v) if isinstance(v, bool) else v) for v in row)
                self.file.write(f"{text}\n")
            self.count += 1

    def close(self) -> None:
        """End the table, which may be empty."""
        self.open()
        if self.as_json:
            self.file.write("\n]\n" if self.count else "]\n")


def shortest(values: np.ndarray) -> list[float]:
    """Each as the shortest decimal that gives the same number back."""
    return (values.astype(str).astype(float) if values.dtype.kind == "f" else values).tolist()
