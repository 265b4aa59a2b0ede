"""Gaps in a recording that were filled in, and are no measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from mtjax._base.backend import branch, namespace
from mtjax._base.types import AnyArray

# A loud signal can hold a converter at its limit for a few snapshots, but seldom for so many.
_SHORTEST = 16
# A gap is this many times as long as 99 in 100 of the runs in training. If their lengths are
# geometric, noise alone makes one such run in 10¹⁶.
_OVER_USUAL = 8
# Zero is no measurement if some channel's median is so many of its median deviations from it.
_FAR_FROM_ZERO = 10
# Rows that are looked at in one go.
_CHUNK = 2**16


def _repeats(x: AnyArray) -> AnyArray:
    """Whether each snapshot but the first equals the one before it, in every channel."""
    return (x[..., 1:, :] == x[..., :-1, :]).all(-1)


class Gaps(NamedTuple):
    """What counts as a gap in recordings like those of training, beside snapshots with a NaN.

    Attributes:
        shortest: a run of so many identical snapshots does. It is far longer than the runs that the
            converter gives by itself. Zero stands for unknown, and then no run does.
        zeros: whether even one snapshot of zeros does, since the data lies on an offset.
    """

    shortest: AnyArray
    zeros: AnyArray

    @classmethod
    def unknown(cls) -> "Gaps":
        """For a rule that has seen no recording."""
        return cls(np.zeros((), np.int32), np.zeros((), bool))

    @classmethod
    def of(cls, recordings: Sequence[np.ndarray]) -> "Gaps":
        """For these recordings. Each run counts once, so that their own gaps matter little."""
        shortest, zeros = _SHORTEST, True
        for x in recordings:
            starts = np.linspace(0, max(len(x) - _CHUNK // 16, 0), min(16, 1 + len(x) // 4096))
            rows = np.concatenate([x[k : k + _CHUNK // 16] for k in starts.astype(int)])
            rows = rows[np.isfinite(rows).all(1)] if len(rows) else rows
            edges = np.flatnonzero(np.r_[True, ~_repeats(rows), True])
            usual = np.quantile(np.diff(edges), 0.99, method="lower")
            shortest = max(shortest, _OVER_USUAL * int(usual))
            zeros = zeros and len(rows) > 0 and _has_offset(rows[edges[:-1]])
        return cls(np.asarray(shortest, np.int32), np.asarray(zeros))

    def mask(self, x: AnyArray, shortest: AnyArray) -> AnyArray:
        """Which snapshots are in a filled gap: `(..., N, p)` → `(..., N)`."""
        xp, size = namespace(x), x.shape[-2]
        edge = xp.zeros((*x.shape[:-2], 1), bool)
        repeats, index = _repeats(x), xp.broadcast_to(xp.arange(size), x.shape[:-1])
        first = xp.where(xp.concatenate([edge, repeats], -1), 0, index)
        last = xp.where(xp.concatenate([repeats, edge], -1), size, index)[..., ::-1]
        first, last = xp.maximum.accumulate(first, -1), xp.minimum.accumulate(last, -1)[..., ::-1]
        return (shortest > 0) & (last - first >= shortest - 1) | self.zeros & ~x.any(-1)

    def _may_be_in(self, x: AnyArray) -> AnyArray:
        """A quick look at a few snapshots, which no run of `_SHORTEST` escapes: `(...)`."""
        stride, ends = _SHORTEST - 1, (x[..., :1, :], x[..., -1:, :])
        here, after = x[..., :-1:stride, :], x[..., 1::stride, :]
        has_zeros = [(~rows.any(-1)).any(-1) for rows in (here, *ends)]
        has_run = (here == after).all(-1).any(-1)
        return has_run | self.zeros & (has_zeros[0] | has_zeros[1] | has_zeros[2])

    def in_trials(self, load: Callable[[], AnyArray]) -> AnyArray:
        """Whether each of the trials that `load` gives holds a filled gap, in JAX.

        A trial of 8 or more that is all one run is taken for part of a longer one.
        """
        size, suspect = (x := load()).shape[-2], self._may_be_in(x)
        is_short = (self.shortest == _SHORTEST) & (size >= _SHORTEST // 2)
        shortest = jnp.where(is_short, min(size, _SHORTEST), self.shortest)
        return branch(
            suspect.any(), lambda: suspect & self.mask(load(), shortest).any(-1), lambda: suspect
        )

    def as_nan(self, x: AnyArray) -> AnyArray:
        """A recording `(N, p)` with NaN in its filled gaps, in JAX."""
        return jnp.where(self.mask(lax.stop_gradient(x), self.shortest)[:, None], jnp.nan, x)

    def rows(self, x: np.ndarray, first: int, end: int) -> Bool[np.ndarray, " rows"]:
        """Which of these rows of a recording on the host are in a filled gap."""
        found, margin = np.zeros(end - first, bool), int(self.shortest)
        for start in range(first, end, _CHUNK):
            stop, low = min(start + _CHUNK, end), max(start - margin, 0)
            part = x[low : stop + margin]
            if self._may_be_in(part) or (self.zeros and not part[:, 0].all()):
                mask = self.mask(part, self.shortest)
                found[start - first : stop - first] = mask[start - low : stop - low]
        return found


def _has_offset(rows: np.ndarray) -> bool:
    rows = rows[:: -(-len(rows) // 256)]
    parts = np.hstack([rows.real, rows.imag])
    centre = np.median(parts, 0)
    spread = np.median(abs(parts - centre), 0)
    return bool(((abs(centre) > _FAR_FROM_ZERO * spread) & (centre != 0)).any())


def has_long_run(x: AnyArray) -> AnyArray:
    """Whether a traced recording has a filled gap, as far as that is plain without `Gaps.of`:
    a long run, where other snapshots hardly ever repeat."""
    in_run = Gaps.unknown().mask(x, np.int32(_SHORTEST))
    return in_run.any() & ((_repeats(x) & ~in_run[1:]).sum() < 0.01 * (~in_run).sum())
