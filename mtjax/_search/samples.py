"""Training data as the searches see it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.backend import fetch
from mtjax._base.compiling import padded, padded_length, quick_jit
from mtjax._base.pytree import as_tree, is_traced
from mtjax._base.types import AnyArray, PerSnapshot, Snapshots
from mtjax._data.segments import Joins
from mtjax._method.families import MTFunction, Radial
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs, WeightedSnapshots
from mtjax._search.score_source import ScoreSource


class Sample(NamedTuple):
    """One recording, with whatever stays the same across the family computed once.

    Its rows past `size` are padding, and have no weight. If it was joined from several, `trial`
    says from which each row comes.
    """

    x: Array
    distances: Array | None
    scores: Array | None
    size: Array | np.int32
    trial: AnyArray | None = None

    def joins(self) -> Joins:
        """Where it was joined, on the host."""
        size = int(self.size)
        return Joins.of([size]) if self.trial is None else Joins.between(self.trial[:size])

    def weighted(self, u: Any) -> WeightedSnapshots:
        """The snapshots with their log weights."""
        if self.distances is not None:
            return WeightedSnapshots(self.x, u.log_weight_at(self.distances))
        is_real = jnp.arange(len(self.x)) < self.size
        return WeightedSnapshots(self.x, jnp.where(is_real, u.log_weight(self.x), -jnp.inf))

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        scores = score(self.x) if self.scores is None else self.scores
        return Pairs(self.weighted(u).log_weight, scores)

    def scores_of(self, score: Score) -> Array:
        """ψ at each snapshot, by a program of its own."""
        return _at_each_row("The score", score, self.x)

    def unpadded(self, tree: PyTree[Array]) -> PyTree[AnyArray]:
        """Arrays with an entry for each row, fetched and without the padding."""
        return jax.tree.map(lambda array: array[: int(self.size)], fetch(tree))


Samples = tuple[Sample, Sample]


@functools.partial(quick_jit, static_argnames=["name"])
def _at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: AnyArray) -> Array:
    return one_per_snapshot(name, function(x), x)


def at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: AnyArray) -> AnyArray:
    """A distance or a score on a recording, `(N,)`."""
    return fetch(_at_each_row(name, function, padded(x, padded_length(len(x)))))[: len(x)]


def as_sample(
    x: AnyArray, joins: Joins, length: int, distances: AnyArray = None, scores: AnyArray = None
) -> Sample:
    """A recording on the device, padded to this length."""
    distances = None if distances is None else padded(distances, length, np.inf)
    scores = None if scores is None else padded(scores, length, 0)
    rows, distances, scores = jax.device_put((padded(x, length), distances, scores))
    trial = padded(joins.of_rows(), length, -1) if joins.are_several else None
    return Sample(rows, distances, scores, np.int32(len(x)), trial)


def prepare_sample(model: ScoreSource, u: MTFunction, x: AnyArray, joins: Joins, n: int) -> Sample:
    """Put a recording on the device, with its distances and scores where they are fixed."""
    score, sample = model.fixed_score(), as_sample(x, joins, padded_length(len(x), n))
    if isinstance(u, Radial):
        distances = sample.unpadded(_at_each_row("The distance", u.distance, sample.x))
        sample = sample._replace(distances=jax.device_put(padded(distances, len(sample.x), np.inf)))
    return sample if score is None else sample._replace(scores=sample.scores_of(as_tree(score)))


def select_rows(sample: Sample, rows: np.ndarray, share: float, n: int) -> Sample:
    """These rows, which are about that share of all, padded as the whole is."""
    x, distances, scores = jax.tree.map(lambda array: array[rows], fetch(sample[:3]))
    is_padded = padded_length(len(rows), n) > len(rows) and len(sample.x) > int(sample.size)
    length = min(int(share * len(sample.x)) + 8, len(sample.x)) if is_padded else 0
    return as_sample(x, sample.joins().among(rows), max(length, len(rows)), distances, scores)


def learned_score(
    model: ScoreSource, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots
) -> Score:
    """The model's score, as a pytree that can leave the program that learns it."""
    score = model.fit_score(u, h0, h1)
    is_plain = jax.tree_util.all_leaves([score])
    if not callable(score) or (is_plain and is_traced(jax.make_jaxpr(score)(h0.x).consts)):
        raise TypeError(
            f"{type(model).__name__}.fit_score must give a score that holds what it learned as its "
            "parameters, such as CustomScore(fn, params) or GaussianScore(moments0, moments1), and "
            f"not a {type(score).__name__}."
        )
    return as_tree(score)


def score_on(model: ScoreSource, u: MTFunction, samples: Samples) -> Score:
    """The model's score for u on these samples."""
    return learned_score(model, u, samples[0].weighted(u), samples[1].weighted(u))
