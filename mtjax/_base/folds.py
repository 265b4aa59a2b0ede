"""Cutting a recording into folds of contiguous blocks, to learn on some and judge on the rest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray


class Folds(NamedTuple):
    """A recording is cut into so many `blocks`, which are dealt in turn to `number` folds.

    Whole blocks keep dependent neighbours together. Dealing them spreads a drift over all folds.
    """

    number: int
    blocks: int

    @classmethod
    def contiguous(cls, number: int) -> "Folds":
        """Folds of one block each."""
        return cls(number, number)

    def edges(self, size: int) -> Int[np.ndarray, " blocks+1"]:
        """Where each block starts, and then the end. With too few rows the last ones are empty."""
        return np.minimum(-(-np.arange(self.blocks + 1) * size // min(self.blocks, size)), size)

    def of_blocks(self) -> Int[np.ndarray, " blocks"]:
        """Each block's fold."""
        return np.arange(self.blocks, dtype=np.int32) % self.number

    def of_rows(self, size: int) -> Int[np.ndarray, " size"]:
        """Each row's fold."""
        return np.repeat(self.of_blocks(), np.diff(self.edges(size)))

    def rows(self, size: int, *folds: int) -> Int[np.ndarray, " rows"]:
        """The rows that are in any of these folds, in order."""
        return np.flatnonzero(np.isin(self.of_rows(size), folds))

    def table(self, size: int) -> Int[np.ndarray, "number rows"]:
        """As many rows of each fold, which leaves out the last of the longer blocks."""
        firsts = self.edges(size)[:-1].reshape(-1, self.number).T
        return (firsts[..., None] + np.arange(size // self.blocks)).reshape(self.number, -1)

    def split(self, x: np.ndarray, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows to learn on, and those of the fold that is held out."""
        is_held_out = self.of_rows(len(x)) == fold
        return x[~is_held_out], x[is_held_out]

    def means(self, values: AnyArray) -> AnyArray:
        """The mean of each fold's rows: `(N, K)` → `(number, K)`."""
        members = self.of_rows(len(values))[None] == np.arange(self.number)[:, None]
        shares = members / members.sum(1, keepdims=True)
        return namespace(values).asarray(shares, values.real.dtype) @ values
