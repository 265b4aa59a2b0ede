"""The statistic on stacks of consecutive samples."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from mtjax._base.arrays import cast_like, check_channels, matmul, over_rows, real_parts
from mtjax._base.batches import Load, by_platform, map_chunks, map_ranges
from mtjax._base.kernels import mapped_energy, materialise
from mtjax._base.linalg import clipped_offset
from mtjax._base.pytree import static
from mtjax._base.rows import Windows
from mtjax._base.types import Index, Matrix, Series, Trials, Vector
from mtjax._method.scores import StudentScore
from mtjax._method.statistic import MTTest
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import Evaluation, Pairs, WeightedSnapshots, WeightedSums, weighted_mean
from mtjax._method.window_test import Traits

# Elements of the stacks that are held at a time, which stay in a cache.
_CHUNK = 2**18


def stacked(h: WeightedSnapshots, lags: int) -> WeightedSnapshots:
    """Each run of `lags` samples as one snapshot, oldest first: `(..., N, p)` → `(..., N − L + 1,
    L·p)`. It has the least weight of its samples, so an outlier is shut out of every stack."""
    count = h.x.shape[-2] - lags + 1
    parts = [slice(k, k + count) for k in range(lags)]
    log_weight: Series = functools.reduce(jnp.minimum, (h.log_weight[..., at] for at in parts))
    return WeightedSnapshots(jnp.concatenate([h.x[..., at, :] for at in parts], -1), log_weight)


def _squared_distance(x: Trials, matrix: Matrix, shift: Vector) -> Series:
    shift = real_parts(shift) if jnp.iscomplexobj(shift) else shift
    return mapped_energy(x, matrix, lambda y: (y - over_rows(shift, y)) ** 2)


def _on_samples(score: StudentScore, lags: int, like: Trials) -> Callable[[Trials], Series]:
    """The score of each stack in trials like these, `(T, N, p)`.

    The matrices are prepared once, and the samples are centred and clipped before they are stacked.
    """
    size, own = score.shift.shape[1], score.distances[0]
    center, scatter = cast_like(own.center, like), cast_like(own.scatter, like)
    newest = slice(size - size // lags, None)
    center, scatter = center[newest], scatter[newest, newest]
    check_channels(like, len(center), "The test")
    matrices = [score.matrix(k, like) for k in (0, 1)]
    origins = [cast_like(own.center, like) - jnp.tile(center, lags) for own in score.distances]
    parts = []
    for k, matrix in enumerate(matrices):
        shift = matmul(matrix, origins[k]) + cast_like(score.shift[k], like)
        parts += [(matrix[at], shift[at]) for at in (slice(score.past), slice(score.past, None))]

    def scores(x: Trials) -> Series:
        x = materialise(clipped_offset(x, center, scatter))
        stacks = stacked(WeightedSnapshots(x, x[..., 0].real), lags).x
        return score.of_parts(*(_squared_distance(stacks, *part) for part in parts))

    return scores


class LaggedTest(MTTest):
    """The statistic (18) over the stacks inside a trial. u takes samples, and the score stacks."""

    score: StudentScore
    lags: int = static()

    def pairs_for(self, like: Trials) -> Callable[[Trials], Pairs]:
        """What gives log u and ψ of each stack, for trials `(T, N, p)` like these."""
        scores = _on_samples(self.score, self.lags, like)

        def pairs(x: Trials) -> Pairs:
            weighted = WeightedSnapshots(x, materialise(weighted_by(self.u, x).log_weight))
            return materialise(Pairs(stacked(weighted, self.lags).log_weight, scores(x)))

        return pairs

    def evaluate(self, x: Trials) -> Evaluation:
        if x.shape[-2] < self.lags:
            raise ValueError(
                f"The test stacks {self.lags} samples, but a trial has {x.shape[-2]}. Use a larger "
                "n."
            )
        pairs = self.pairs_for(x)

        def chunk(load: Load) -> Evaluation:
            return jax.checkpoint(lambda: weighted_mean(pairs(load())))()

        return map_chunks(chunk, x, _CHUNK // self.lags)

    def slide(self, x: Trials, layout: Windows) -> Evaluation:
        flat, pairs = map_chunks(lambda load: load(), x).reshape(-1, x.shape[-1]), self.pairs_for(x)
        overlap, stack = self.lags - 1, self.lags * x.shape[-1]

        def some(start: Index, size: int) -> Pairs:
            rows = lax.dynamic_slice_in_dim(flat, start, size + overlap)
            return jax.tree.map(jnp.ravel, pairs(rows[None]))

        def every(elements: int) -> Pairs:
            return map_ranges(some, len(flat) - overlap, max(1, elements // stack))

        windows = Windows.of(layout.rows - overlap, layout.length * layout.stride)
        sums = WeightedSums.of(*map(windows.split, by_platform(every, len(flat) * stack, _CHUNK)))
        return windows.reduce(sums, WeightedSums.merge).mean(None, windows.rows)

    def traits(self) -> Traits:
        return Traits(can_slide=True, uses_order=True)

    def parts(self) -> dict[str, object]:
        return super().parts() | {"lags": f"{self.lags} consecutive samples in a snapshot"}
