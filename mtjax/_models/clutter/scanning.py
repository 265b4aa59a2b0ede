"""Where a model of noise alone listens, and tests that look in many cells at once."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mtjax._base.pytree import internal
from mtjax._base.rows import Windows
from mtjax._base.types import Trials
from mtjax._method.weighted import Evaluation
from mtjax._method.window_test import Test

PerCell: TypeAlias = Float[Array, "*batch K"]


class Axis(NamedTuple):
    """A number for each cell, such as its bearing, and what those are in."""

    coordinates: Sequence[float]
    unit: str


class Coverage(NamedTuple):
    """The directions and frequencies that a model listens to.

    Attributes:
        cells: how many its scan has, or 0.
        axis: where those lie, if the user has said.
        sample_rate: the one that its settings are for, if it has any in Hz.
        band: the one that it listens to in Hz, if it takes real samples in their order.
    """

    cells: int = 0
    axis: Axis | None = None
    sample_rate: float | None = None
    band: tuple[float, float] | None = None


class CellTest(Test):
    """A statistic in each of some cells, of which the largest decides."""

    @internal
    def scanned_cells(self) -> int:
        """How many cells the user has asked to see, or 0 if it is no scan."""
        raise NotImplementedError

    @internal
    def evaluate_cells(self, x: Trials) -> PerCell:
        """The statistic in each cell."""
        raise NotImplementedError

    @internal
    def slide_cells(self, x: Trials, layout: Windows) -> PerCell:
        """`evaluate_cells` on each window of a recording, for a test that adds up its snapshots."""
        return layout.sums(self.evaluate_cells(layout.cut(x))) / layout.segments

    def evaluate(self, x: Trials) -> Evaluation:
        return largest_of(self.evaluate_cells(x), x.shape[-2])

    def slide(self, x: Trials, layout: Windows) -> Evaluation:
        return largest_of(self.slide_cells(x, layout), layout.rows)


def largest_of(cells: PerCell, n: int) -> Evaluation:
    """The statistic of windows of n snapshots, from that in their cells."""
    value = cells.max(-1)
    return value, jnp.full_like(value, n)


def cell_count(test: Test) -> int:
    """How many cells the test scans, or 0."""
    return test.scanned_cells() if isinstance(test, CellTest) else 0
