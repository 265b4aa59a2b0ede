"""Training data as the searches see it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.types import PerSnapshot, Snapshots, Trial
from mtjax._method.families import MTFunction
from mtjax._method.radial import Radial
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs, WeightedSnapshots
from mtjax._search.score_source import ScoreSource


class Sample(NamedTuple):
    """One recording, with whatever stays the same across the family computed once."""

    x: Array
    distances: Array | None
    scores: Array | None

    def weighted(self, u: Any) -> WeightedSnapshots:
        """The snapshots with their log weights."""
        cached = self.distances is not None
        return WeightedSnapshots(
            self.x, u.log_weight_at(self.distances) if cached else u.log_weight(self.x)
        )

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        scores = score(self.x) if self.scores is None else self.scores
        return Pairs(self.weighted(u).log_weight, scores)


Samples = tuple[Sample, Sample]


@functools.partial(jax.jit, static_argnames="name")
def at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: Trial) -> Array:
    """A distance or a score on a recording, `(N,)`."""
    return one_per_snapshot(name, function(x), x)


def prepare_sample(model: ScoreSource, u: MTFunction, x: np.ndarray) -> Sample:
    """Put a recording on the device, with its distances and scores where they are fixed."""
    rows, score = jax.device_put(x), model.fixed_score()
    distances = at_each_row("The distance", u.distance, rows) if isinstance(u, Radial) else None
    return Sample(rows, distances, None if score is None else at_each_row("The score", score, rows))


def select_rows(tree: PyTree[Array], indices: np.ndarray) -> PyTree[Array]:
    """These rows of each array, picked on the host so that nothing compiles."""
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[indices]), tree)


def score_on(model: ScoreSource, u: MTFunction, samples: Samples) -> Score:
    """The model's score for u on these samples."""
    return model.fit_score(u, samples[0].weighted(u), samples[1].weighted(u))
