"""Where a scan's cells lie, in the user's units."""

from collections.abc import Sequence
from typing import NamedTuple


class Axis(NamedTuple):
    """A number for each cell, such as its bearing, and what those are in."""

    coordinates: Sequence[float]
    unit: str
