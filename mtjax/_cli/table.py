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

    def write(self, rows: Iterable[Sequence[float]]) -> None:
        """Add these rows."""
        for row in rows:
            if self.as_json:
                values = (value if math.isfinite(value) else None for value in row)
                text = json.dumps(dict(zip(self.fields, values, strict=True)))
                self.file.write((",\n" if self.count else "[\n") + text)
            else:
                text = ",".join(str(int(v) if isinstance(v, bool) else v) for v in row)
                self.file.write(f"{'' if self.count else self._header()}{text}\n")
            self.count += 1

    def _header(self) -> str:
        return ",".join(self.fields) + "\n"

    def close(self) -> None:
        """End the table, which may be empty."""
        if self.as_json:
            self.file.write("\n]\n" if self.count else "[]\n")
        elif not self.count:
            self.file.write(self._header())


def shortest(values: np.ndarray) -> list[float]:
    """Each as the shortest decimal that gives the same number back."""
    return (values.astype(str).astype(float) if values.dtype.kind == "f" else values).tolist()
