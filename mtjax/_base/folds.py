"""Cutting a recording into folds of contiguous blocks, to learn on some and judge on the rest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mtjax._base.backend import namespace
from mtjax._base.joins import Joins
from mtjax._base.types import AnyArray


def _at_joins(even: np.ndarray, joins: Joins) -> np.ndarray:
    """Even edges, each moved to the nearest join so that recordings stay whole.

    One that holds over a quarter of the data is cut as usual, since four folds need four parts.
    """
    after = np.clip(np.searchsorted(joins.edges, even), 1, None)
    low, high = joins.edges[after - 1], joins.edges[after]
    nearest = np.where(even - low < high - even, low, high)
    kept, least = [0], even[1] / 2
    for edge in np.where(4 * (high - low) > joins.size, even, nearest):
        if kept[-1] + least <= edge <= joins.size - least:
            kept.append(edge)
    if not joins.are_several or len(kept) < min(4, len(even) - 1):
        return even
    return np.pad(kept, (0, len(even) - len(kept)), constant_values=joins.size)


class Folds(NamedTuple):
    """A recording is cut into so many `blocks`, which are dealt in turn to `number` folds.

    Whole blocks keep dependent neighbours together. Dealing them spreads a drift over all folds.
    Given the `Joins` of several recordings in place of a size, blocks keep them whole.
    """

    number: int
    blocks: int

    @classmethod
    def contiguous(cls, number: int) -> "Folds":
        """Folds of one block each."""
        return cls(number, number)

    def edges(self, size: int | Joins) -> Int[np.ndarray, " blocks+1"]:
        """Where each block starts, and then the end. With too few rows the last ones are empty."""
        if isinstance(size, Joins):
            return _at_joins(self.edges(size.size), size)
        return np.minimum(-(-np.arange(self.blocks + 1) * size // min(self.blocks, size)), size)

    def of_blocks(self) -> Int[np.ndarray, " blocks"]:
        """Each block's fold."""
        return np.arange(self.blocks, dtype=np.int32) % self.number

    def of_rows(self, size: int | Joins) -> Int[np.ndarray, " size"]:
        """Each row's fold."""
        return np.repeat(self.of_blocks(), np.diff(self.edges(size)))

    def rows(self, size: int | Joins, *folds: int) -> Int[np.ndarray, " rows"]:
        """The rows that are in any of these folds, in order."""
        return np.flatnonzero(np.isin(self.of_rows(size), folds))

    def means(self, values: AnyArray) -> AnyArray:
        """The mean of each fold's rows: `(N, K)` → `(number, K)`."""
        members = self.of_rows(len(values))[None] == np.arange(self.number)[:, None]
        shares = members / members.sum(1, keepdims=True)
        return namespace(values).asarray(shares, values.real.dtype) @ values
