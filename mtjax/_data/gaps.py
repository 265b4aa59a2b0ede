"""Gaps in a recording that were filled in, and are no measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from mtjax._base import loops
from mtjax._base.arrays import over_rows
from mtjax._base.backend import branch, namespace
from mtjax._base.batches import on_gpu_or_else
from mtjax._base.kernels import row_sums
from mtjax._base.rows import excerpt, quantile_where, thin
from mtjax._base.types import AnyArray, Index, Trial

# A loud signal can hold a converter at its limit for a few snapshots, but seldom for so many.
_SHORTEST = 16
# Data in which under this share of the snapshots repeat does so thrice in a row once in 10⁸.
_RARE, _AT_AN_END = 0.002, 4
# A gap is this many times as long as 99 in 100 of the runs in training. If their lengths are
# geometric, noise alone makes one such run in 10¹⁶.
_OVER_USUAL = 8
# In a channel's median deviations from its median: where zero is no measurement, and where a
# snapshot is loud.
_FAR_FROM_ZERO, _LOUD = 10, 4
# Zeros that last for this share of a recording are a state of the channel, even if they come once.
_LASTING = 0.2
# The most steps of a loop along a trial.
_LONGEST_LOOP = 1024
# Rows that are looked at in one go.
_CHUNK = 2**16


def finite_rows(x: np.ndarray) -> Bool[np.ndarray, " N"]:
    """Which rows of a recording hold no NaN and no infinity."""
    is_finite = np.isfinite(x.view(x.real.dtype) if x.flags.c_contiguous else x)
    return np.ones(len(x), bool) if is_finite.all() else is_finite.all(1)


def _repeats(x: AnyArray) -> AnyArray:
    """Whether each snapshot but the first equals the one before it, in every channel."""
    if isinstance(x, np.ndarray) and not (in_one := x[..., 1:, 0] == x[..., :-1, 0]).any():
        return in_one  # NumPy is slow along short rows
    return (x[..., 1:, :] == x[..., :-1, :]).all(-1)


def _running_maximum(values: AnyArray) -> AnyArray:
    """Along the last axis, of values that are not negative."""
    if isinstance(values, np.ndarray):
        return np.maximum.accumulate(values, -1)
    return on_gpu_or_else(lambda: lax.cummax(values, values.ndim - 1), lambda: _in_loops(values))


def _in_loops(values: jax.Array) -> jax.Array:
    """`cummax` over stretches. A TPU takes up to minutes to compile the real one."""
    *leading, size = values.shape
    if size > _LONGEST_LOOP:
        spare = [(0, 0)] * len(leading)
        stretches = jnp.pad(values, [*spare, (0, -size % _LONGEST_LOOP)])
        within = _in_loops(stretches.reshape(*leading, -1, _LONGEST_LOOP))
        before = jnp.pad(_in_loops(within[..., -1])[..., :-1], [*spare, (1, 0)])
        return jnp.maximum(within, before[..., None]).reshape(*leading, -1)[..., :size]

    def step(most: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jnp.maximum(most, value),) * 2

    return loops.scan(step, 0 * values.T[0], values.T)[1].T


def recurring_zeros(x: np.ndarray) -> Bool[np.ndarray, " p"]:
    """The channels that go to zero three times or more, or for long, while other channels go on.

    A flow meter behind a valve that sticks does that. A recorder that loses packets does not.
    """
    entries, rows, was_zero = np.zeros((2, x.shape[1]), int), 0, np.zeros((1, x.shape[1]), bool)
    for first in range(0, len(x), _CHUNK):
        is_zero = x[first : first + _CHUNK] == 0
        if x.shape[1] > 1 and is_zero.any():
            is_zero = is_zero[~is_zero.all(1)]  # a blank snapshot says nothing of one channel
        rows += len(is_zero)
        if is_zero.any():
            begins = is_zero & ~np.vstack([was_zero, is_zero[:-1]])
            entries += [begins.sum(0), is_zero.sum(0)]
        was_zero = is_zero[-1:] if len(is_zero) else was_zero
    times, zeros = entries
    return (times > 2) | (zeros > _LASTING * rows)


class Gaps(NamedTuple):
    """What counts as a gap in recordings like those of training, beside snapshots with a NaN.

    Attributes:
        shortest: a run of so many identical snapshots does. It is far longer than the runs that the
            converter gives by itself. Zero stands for unknown, and then no run does. Nor does one
            that a loud signal leads into or out of, which is the converter's limit.
        center: each channel's median, `(p,)`.
        gain: the inverse of its median deviation. If zero lies far from the center by this measure,
            one snapshot of zeros is a gap, and so are two zeros in a row in that channel.
        zero_is_data: the channels in which zeros recur in training, and are no gap by themselves.
    """

    shortest: AnyArray
    center: AnyArray
    gain: AnyArray
    zero_is_data: AnyArray

    @classmethod
    def unknown(cls) -> "Gaps":
        """The gaps of a rule that has seen no recording, for which only a NaN is one."""
        return cls(*(np.zeros((), dtype) for dtype in (np.int32, np.float32, np.float32, bool)))

    @classmethod
    def of(cls, recordings: Sequence[np.ndarray], zero_is_data: np.ndarray) -> "Gaps":
        """Learn from these recordings. Each run counts once, so their own gaps matter little."""
        shortest, distinct = _SHORTEST, []
        for x in recordings:
            rows = excerpt(x, _CHUNK)
            rows = rows if (is_finite := finite_rows(rows)).all() else rows[is_finite]
            if len(rows):
                edges = np.flatnonzero(np.r_[True, ~_repeats(rows), True])
                has_runs = len(edges) <= len(rows)
                usual = np.quantile(np.diff(edges), 0.99, method="lower") if has_runs else 1
                is_common = len(rows) - len(edges) + 1 > _RARE * len(rows)
                shortest = max(shortest, _OVER_USUAL * int(usual), _SHORTEST + is_common)
                distinct.append(rows[thin(edges[:-1], 256)])
        if not distinct:
            return cls.unknown()
        rows = np.concatenate(distinct)
        center = quantile_where(rows.real, rows != 0, 0.5, empty=0)
        if rows.dtype.kind == "c":
            center = center + 1j * quantile_where(rows.imag, rows != 0, 0.5, empty=0)
        spread = quantile_where(
            abs(rows - center), (rows != 0) & (rows != center), 0.5, empty=np.inf
        )
        return cls(np.asarray(shortest, np.int32), center, 1 / spread, zero_is_data)

    def has_offset(self) -> AnyArray:
        """Whether zero lies far outside the noise, in each channel."""
        return namespace(self).abs(self.center) * self.gain > _FAR_FROM_ZERO

    def _run_lengths(self, x: AnyArray) -> AnyArray:
        """For each snapshot, the length of its run of identical ones: `(..., N, p)` → `(..., N)`.

        It is 0 for a run that is loud, and that the snapshot before or after it approaches.
        """
        xp, gain = namespace(x), over_rows(self.gain, x).astype(x.real.dtype)
        center = self.center if x.dtype.kind == "c" else self.center.real
        size = (xp.abs(x - over_rows(center, x).astype(x.dtype)) * gain).mean(-1)
        step = (xp.abs(x[..., 1:, :] - x[..., :-1, :]) * gain).mean(-1)
        is_near = [(own > _LOUD) & (2 * step < own) for own in (size[..., 1:], size[..., :-1])]
        # Twice the snapshots before and after a run, and in the last bit whether it is approached.
        places, last = over_rows(np.arange(1, x.shape[-2], dtype=np.int32), step), x.shape[-2]
        edge, repeats = xp.zeros((*x.shape[:-2], 1), np.int32), _repeats(x)
        before = xp.where(repeats, 0, 2 * places + is_near[0])
        after = xp.where(repeats, 0, 2 * (last - places) + is_near[1])
        before = _running_maximum(xp.concatenate([edge, before], -1))
        after = _running_maximum(xp.concatenate([after, edge], -1)[..., ::-1])[..., ::-1]
        return xp.where((before | after) & 1, 0, last - (before >> 1) - (after >> 1))

    def mask(self, x: AnyArray, shortest: Index) -> AnyArray:
        """Which snapshots are in a filled gap: `(..., N, p)` → `(..., N)`."""
        return (shortest > 0) & (self._run_lengths(x) >= shortest) | self._has_zero(x)

    def _has_zero(self, x: AnyArray) -> AnyArray:
        """A loud signal can pass through zero, but hardly twice in a row or in all channels."""
        xp, flags = namespace(x), (self.has_offset(), self.zero_is_data)
        if xp is jnp:  # XLA would fold a constant False into every snapshot, for many seconds
            flags = lax.optimization_barrier(flags)
        has_offset, zero_is_data = flags
        is_lost = (x == 0) & over_rows(has_offset & ~zero_is_data, x)
        twice = (is_lost[..., 1:, :] & is_lost[..., :-1, :]).any(-1)
        edge = is_lost[..., :1, 0] & False
        is_blank = has_offset.any() & ~x.any(-1) & (x.shape[-1] > 1)
        return is_blank | xp.concatenate([edge, twice], -1) | xp.concatenate([twice, edge], -1)

    def _may_be_in(self, load: Callable[[], AnyArray]) -> AnyArray:
        """A look at a few snapshots, which no run of `_SHORTEST` escapes, nor one at an end."""

        def has_run(x: AnyArray) -> AnyArray:
            found = (x[..., :-1:stride, :] == x[..., 1::stride, :]).all(-1).any(-1)
            return found | _repeats(x[..., -2:, :]).any(-1)

        def has_any_zero() -> AnyArray:
            x = load().real
            if isinstance(x, np.ndarray):
                return ((x == 0) & over_rows(has_offset, x)).any((-2, -1))
            return row_sums(((x == 0) & over_rows(has_offset, x)).astype(np.int32))[0].max(-1) > 0

        # One channel settles most data, and so does the lack of any zero.
        stride, has_offset = _SHORTEST - 1, self.has_offset()
        in_one = has_run(load()[..., :1].real)
        suspect = branch(has_offset.any(), lambda: in_one | has_any_zero(), lambda: in_one)
        return branch(
            suspect.any(), lambda: has_run(load()) | self._has_zero(load()).any(-1), lambda: suspect
        )

    def in_trials(self, load: Callable[[], AnyArray]) -> AnyArray:
        """Whether each of the trials that `load` gives holds a filled gap, in JAX."""

        def closer() -> AnyArray:
            x, lengths = load(), self._run_lengths(load())
            is_long = (self.shortest > 0) & (lengths >= self.shortest)
            # In data that does not repeat itself, a short run at an end is part of a gap.
            at_an_end = (self.shortest == _SHORTEST) & (lengths[..., [0, -1]] >= _AT_AN_END)
            return (is_long | self._has_zero(x)).any(-1) | at_an_end.any(-1)

        suspect = self._may_be_in(load)
        return branch(suspect.any(), closer, lambda: suspect)

    def as_nan(self, x: Trial) -> Trial:
        """A recording `(N, p)` with NaN in its filled gaps, in JAX."""
        return jnp.where(self.mask(lax.stop_gradient(x), self.shortest)[:, None], jnp.nan, x)

    def rows(self, x: np.ndarray, first: int, end: int) -> Bool[np.ndarray, " rows"]:
        """Which of these rows of a recording on the host are in a filled gap."""
        found, margin = np.zeros(end - first, bool), int(self.shortest)
        for start in range(first, end, _CHUNK):
            stop, low = min(start + _CHUNK, end), max(start - margin, 0)
            part = x[low : stop + margin]
            if self._may_be_in(part.view):
                with np.errstate(all="ignore"):
                    mask = self.mask(part.astype(np.result_type(part, self.center)), self.shortest)
                found[start - first : stop - first] = mask[start - low : stop - low]
        return found


def has_long_run(x: AnyArray) -> AnyArray:
    """Whether a traced recording has a filled gap, as far as that is plain without `Gaps.of`:
    a long run, where other snapshots hardly ever repeat."""
    in_run = Gaps.unknown().mask(x, np.int32(_SHORTEST))
    return in_run.any() & ((_repeats(x) & ~in_run[1:]).sum() < 0.01 * (~in_run).sum())
