"""Statistics of overlapping windows, from sums over the segments that they share.

Nothing is ever subtracted, so an outlier leaves no trace in the windows after it.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from mtjax._base.kernels import materialise, row_sums
from mtjax._base.running.batch import map_chunks
from mtjax._base.types import Index, Trials
from mtjax._fused.one_pass import map_pairs
from mtjax._fused.radial import is_tunable
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import pairs_of
from mtjax._method.weighted import Evaluation, Pairs, weight_of

# On one scale for all the windows, the least mass at which a window's sums have lost nothing.
_LEAST_MASS = 1e-12


class Layout(NamedTuple):
    """A window is so many `segments` of `length` rows, and the next starts `stride` segments on.

    The recording comes cut into trials of a whole number of segments.
    """

    length: int
    segments: int
    stride: int

    @classmethod
    def of(cls, n: int, hop: int) -> "Layout":
        """The longest segments that windows of n rows, `hop` apart, are made of."""
        length = math.gcd(n, hop)
        return cls(length, n // length, hop // length)

    def cut(self, x: Trials) -> Trials:
        """The recording as segments, `(S, length, p)`."""
        return x.reshape(x.size // (self.length * x.shape[-1]), self.length, x.shape[-1])

    def sums(self, parts: Float[Array, "S ..."]) -> Float[Array, "windows ..."]:
        """Each window's sum. Runs of 1, 2, 4, … segments are added up once for all of them."""
        last, pieces, covered = len(parts) - self.segments, [], 0
        for power in range(self.segments.bit_length()):
            run = 2**power
            if power:
                parts = parts[: -run // 2] + parts[run // 2 :]
                parts = parts if power % 3 else materialise(parts)
            if self.segments & run:
                pieces.append(parts[covered : covered + last + 1 : self.stride])
                covered += run
        return functools.reduce(jnp.add, pieces)


class _Sums(NamedTuple):
    """Σwψ, Σw and Σw² of each segment, where w is u over its largest, and the log of that."""

    total: Array
    mass: Array
    square: Array
    top: Array

    def on_scale(self, top: Array) -> list[Array]:
        """The three sums, with w as u over exp(top)."""
        gain = weight_of(self.top - top)
        return [gain * jnp.where(gain == 0, 0, self.total), gain * self.mass, gain**2 * self.square]


def _segment_sums(pairs: Pairs, length: int) -> _Sums:
    log_weight, score = materialise([part.reshape(-1, length) for part in pairs])
    top = jnp.maximum(log_weight.max(1), jnp.finfo(log_weight.dtype).min)
    weight = weight_of(log_weight - top[:, None])
    sums = row_sums(weight * jnp.where(weight == 0, 0, score), weight, weight**2)
    return _Sums(*(part.reshape(len(pairs.score), -1) for part in (*sums, top)))


def _each_on_its_own_scale(sums: _Sums, layout: Layout) -> list[Array]:
    span = len(sums.top) - layout.segments + 1

    def segment(index: Index) -> _Sums:
        return jax.tree.map(
            lambda v: lax.dynamic_slice_in_dim(v, index, span)[:: layout.stride], sums
        )

    def add(index: Array, found: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, found, segment(index).on_scale(top))

    top = lax.fori_loop(
        1, layout.segments, lambda k, top: jnp.maximum(top, segment(k).top), segment(0).top
    )
    return lax.fori_loop(0, layout.segments, add, [jnp.zeros_like(top)] * 3)


def sliding_mean(u: MTFunction, score: Score, x: Trials, layout: Layout) -> Evaluation:
    """The statistic (18) on each window, with each snapshot's weight and score computed once."""
    if is_tunable(u, score):

        def finish(distance: Array, scores: Array) -> _Sums:
            return _segment_sums(Pairs(u.log_weight_at(distance), scores), layout.length)

        sums = map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)
    else:
        sums = map_chunks(lambda load: _segment_sums(pairs_of(u, score, load()), layout.length), x)
    sums = jax.tree.map(jnp.ravel, sums)
    shared = [layout.sums(part) for part in materialise(sums.on_scale(jnp.nanmax(sums.top)))]
    is_faint = (shared[1] < _LEAST_MASS).any()
    total, mass, square = lax.cond(
        is_faint, lambda: _each_on_its_own_scale(sums, layout), lambda: shared
    )
    return total / mass, mass**2 / square
