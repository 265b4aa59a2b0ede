"""Recordings as the searches hold them: padded, on the device, with what is fixed computed once."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.backend import StaticBool, branch, fetch
from mtjax._base.compiling import padded, padded_length, quick_jit
from mtjax._base.types import AnyArray, Index, PerSnapshot, Snapshots, Trial
from mtjax._data.segments import Segments
from mtjax._method.families import MTFunction, Radial
from mtjax._method.fused import can_fuse, recording_pairs
from mtjax._method.fused_pairs import as_subspace
from mtjax._method.scores import Score, TunableScore
from mtjax._method.statistic import MTTest, is_weighted_mean
from mtjax._method.weighted import Pairs, WeightedSnapshots
from mtjax._method.window_test import Test

WindowRows = Int[Array, "windows n"]


class Sample(NamedTuple):
    """One recording.

    Attributes:
        x: its snapshots, and then padding that has no weight.
        distances: u's, if they are the same for all the family.
        scores: ψ, likewise.
        size: the rows that are no padding.
        trial: from which recording each row comes, if it was joined from several.
        left_out: the first row and the end of a stretch that is not to count.
    """

    x: Array
    distances: Array | None
    scores: Array | None
    size: Array | np.int32
    trial: np.ndarray | None = None
    left_out: tuple[Array, Array] | None = None

    def segments(self) -> Segments:
        """Where it was joined, on the host."""
        size = int(self.size)
        return Segments.of([size]) if self.trial is None else Segments.between(self.trial[:size])

    def weighted(self, u: MTFunction) -> WeightedSnapshots:
        """The snapshots with their log weights."""
        if self.distances is None:
            is_real = jnp.arange(len(self.x)) < self.size
            log_weight = one_per_snapshot("u.log_weight", u.log_weight(self.x), self.x)
            log_weight = jnp.where(is_real, log_weight, -jnp.inf)
        else:
            log_weight = cast(Radial, u).log_weight_at(self.distances)
        if self.left_out is not None:
            is_out = self._meets_left_out(jnp.arange(len(self.x)), 1)
            log_weight = jnp.where(is_out, -jnp.inf, log_weight)
        return WeightedSnapshots(self.x, log_weight)

    def scored(self, score: Score) -> "Sample":
        """The sample with its scores, which are computed unless it has them."""
        if self.scores is not None:
            return self
        return self._replace(scores=one_per_snapshot("The score", score(self.x), self.x))

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        return Pairs(self.weighted(u).log_weight, cast(Array, self.scored(score).scores))

    def scores_of(self, score: Score) -> Array:
        """ψ at each snapshot, by a program of its own."""
        return _at_each_row("The score", score, self.x)

    def unpadded(self, tree: PyTree[Array]) -> PyTree[AnyArray]:
        """Arrays with an entry for each row, fetched and without the padding."""
        return jax.tree.map(lambda array: array[: int(self.size)], fetch(tree))

    def batch(self, step: Index, most: int) -> "Sample":
        """A contiguous run of at most `most` rows, which moves on with the step."""
        if len(self.x) <= most:
            return self
        size = jnp.minimum(self.size, most)
        batches = -(-self.size // most)
        start = jnp.minimum(step % batches * most, self.size - size)

        def cut(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, start, most) if jnp.ndim(values) else size

        return jax.tree.map(cut, self)

    def windows(
        self, key: PRNGKeyArray, count: int, n: int, *, is_dependent: StaticBool | Array
    ) -> WindowRows:
        """The rows of so many windows. They slide along snapshots that depend on each other, and
        are drawn anew from independent ones."""
        return branch(
            is_dependent, lambda: self._sliding(key, count, n), lambda: self._drawn(key, count, n)
        )

    def _meets_left_out(self, starts: Array, n: int) -> Bool[Array, "..."]:
        first, end = self.left_out or (0, 0)
        return (starts + n > first) & (starts < end)

    def _drawn(self, key: PRNGKeyArray, count: int, n: int) -> WindowRows:
        places = jax.random.uniform(key, (count, n)) * self.size
        rows = jnp.minimum(places.astype(int), self.size - 1)
        if self.left_out is None:
            return rows
        # Only the rows that are out change, so that the windows stay as alike as they can.
        first, end = self.left_out
        steps = (places - first) / (end - first) * (self.size - (end - first))
        others = (end + steps.astype(int)) % self.size
        return jnp.where(self._meets_left_out(rows, 1), others, rows)

    def _sliding(self, key: PRNGKeyArray, count: int, n: int) -> WindowRows:
        starts = jnp.arange(len(self.x))
        is_whole = (starts + n <= self.size) & ~self._meets_left_out(starts, n)
        if self.trial is not None:
            is_inside = is_whole & (self.trial == jnp.roll(self.trial, 1 - n))
            is_whole = jnp.where(is_inside.any(), is_inside, is_whole)
        earlier = jnp.cumsum(is_whole)
        ranks = (jnp.arange(count) + jax.random.uniform(key)) / count * earlier[-1]
        ranks = jnp.minimum(ranks.astype(int), earlier[-1] - 1)
        chosen = jnp.searchsorted(earlier, ranks, "right")
        return (chosen[:, None] + jnp.arange(n)[None]) % self.size


Samples = tuple[Sample, Sample]


@functools.partial(quick_jit, static_argnames=["name"])
def _at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: Trial) -> Array:
    return one_per_snapshot(name, function(x), x)


def at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: AnyArray) -> AnyArray:
    """A distance or a score on a recording, `(N,)`."""
    longer = cast(Trial, padded(x, padded_length(len(x))))
    return fetch(_at_each_row(name, function, longer))[: len(x)]


def as_sample(
    x: AnyArray,
    segments: Segments,
    length: int,
    distances: AnyArray | None = None,
    scores: AnyArray | None = None,
) -> Sample:
    """A recording on the device, padded to this length."""
    distances = None if distances is None else padded(distances, length, np.inf)
    scores = None if scores is None else padded(scores, length, 0)
    rows, *fixed = jax.device_put((padded(x, length), distances, scores))
    trial = padded(segments.of_rows(), length, -1) if segments.are_several else None
    return Sample(rows, fixed[0], fixed[1], np.int32(len(x)), trial)


def _with_fixed_parts(sample: Sample, test: MTTest) -> Sample:
    if can_fuse(test.u, None, sample.x):
        distances = sample.unpadded(_at_each_row("The distance", test.u.distance, sample.x))
        distances = padded(distances, len(sample.x), np.inf)
        sample = sample._replace(distances=jax.device_put(distances))
    if test.score is None or isinstance(test.score, TunableScore):
        return sample
    return sample._replace(scores=sample.scores_of(test.score))


def samples_for(
    test: Test, recordings: Sequence[AnyArray], segments: Sequence[Segments], n: int
) -> Samples:
    """Both recordings on the device, with what no parameter of a weighted mean can change."""
    samples = []
    for x, own in zip(recordings, segments, strict=True):
        sample = as_sample(x, own, padded_length(len(x), n))
        samples.append(_with_fixed_parts(sample, test) if is_weighted_mean(test) else sample)
    return samples[0], samples[1]


def select_rows(sample: Sample, rows: np.ndarray, share: float, n: int) -> Sample:
    """A sample of these rows, which are about that share of all, padded as the whole is."""
    x, distances, scores = jax.tree.map(lambda array: array[rows], fetch(sample[:3]))
    is_padded = padded_length(len(rows), n) > len(rows) and len(sample.x) > int(sample.size)
    length = min(int(share * len(sample.x)) + 8, len(sample.x)) if is_padded else 0
    return as_sample(x, sample.segments().among(rows), max(length, len(rows)), distances, scores)


def whole_samples(test: Test, x0: Trial, x1: Trial) -> Samples:
    """Two arrays as they are, inside a program that may be differentiated."""

    def whole(x: Trial) -> Sample:
        size = np.int32(len(x))
        if not is_weighted_mean(test) or not can_fuse(test.u, test.score, x):
            return Sample(x, None, None, size)
        subspace = as_subspace(test.u.distance, test.score)
        if subspace is None:
            return Sample(x, test.u.distance(x), None, size)
        return Sample(x, *recording_pairs(subspace, x), size)

    return whole(x0), whole(x1)
