"""The statistic on stacks of consecutive samples."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from mtjax._base.pytree import static
from mtjax._base.running.batch import CPU_CHUNK, Load, by_platform, map_chunks, map_ranges
from mtjax._base.types import Series, Trials
from mtjax._base.windows import Windows
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import Evaluation, Pairs, WeightedSnapshots, weighted_mean
from mtjax._method.windowed import WeightedSums
from mtjax._statistics.statistic import MTTest


def stacked(h: WeightedSnapshots, lags: int) -> WeightedSnapshots:
    """Each run of `lags` samples as one snapshot, oldest first: `(..., N, p)` → `(..., N − L + 1,
    L·p)`. It has the least weight of its samples, so an outlier is shut out of every stack."""
    count = h.x.shape[-2] - lags + 1
    parts = [slice(k, k + count) for k in range(lags)]
    log_weight: Series = functools.reduce(jnp.minimum, (h.log_weight[..., at] for at in parts))
    return WeightedSnapshots(jnp.concatenate([h.x[..., at, :] for at in parts], -1), log_weight)


class LaggedTest(MTTest):
    """The statistic (18) over the stacks inside a trial. u takes samples, and the score stacks."""

    lags: int = static()

    def pairs(self, x: Trials) -> Pairs:
        """log u and ψ of each stack."""
        stacks = stacked(weighted_by(self.u, x), self.lags)
        return Pairs(stacks.log_weight, self.score(stacks.x))

    def evaluate(self, x: Trials) -> Evaluation:
        def chunk(load: Load) -> Evaluation:
            return jax.checkpoint(lambda: weighted_mean(self.pairs(load())))()

        return map_chunks(chunk, x, CPU_CHUNK // self.lags)

    def is_sum(self) -> bool:
        return True

    def slide(self, x: Trials, layout: Windows) -> tuple[Evaluation, None]:
        flat = map_chunks(lambda load: load(), x).reshape(-1, x.shape[-1])
        overlap, stack = self.lags - 1, self.lags * x.shape[-1]

        def pairs(elements: int) -> Pairs:
            return map_ranges(
                lambda start, size: self.pairs(
                    lax.dynamic_slice_in_dim(flat, start, size + overlap)
                ),
                len(flat) - overlap,
                max(1, elements // stack),
            )

        windows = Windows.of(layout.rows - overlap, layout.length * layout.stride)
        sums = WeightedSums.of(*map(windows.split, by_platform(pairs, len(flat) * stack)))
        total, mass, square, _ = windows.reduce(sums, WeightedSums.merge)
        return (total / mass, mass**2 / square), None

    def parts(self) -> dict[str, object]:
        return super().parts() | {"lags": f"{self.lags} consecutive samples in a snapshot"}
