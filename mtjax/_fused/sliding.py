"""The statistic along a recording, with each snapshot's weight and score computed once."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base.batches import map_chunks
from mtjax._base.kernels import materialise
from mtjax._base.rows import Windows
from mtjax._base.types import Trials
from mtjax._fused.one_pass import map_pairs
from mtjax._fused.radial import is_tunable
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import pairs_of
from mtjax._method.weighted import Evaluation, Pairs
from mtjax._method.windowed import WeightedSums

# On one scale for all the windows, the least mass at which a window's sums have lost nothing.
_LEAST_MASS = 1e-12


def _segment_sums(pairs: Pairs, length: int) -> WeightedSums:
    sums = WeightedSums.of(*materialise([part.reshape(-1, length) for part in pairs]))
    return jax.tree.map(lambda part: part.reshape(len(pairs.score), -1), sums)


def sliding_mean(u: MTFunction, score: Score, x: Trials, windows: Windows) -> Evaluation:
    """The statistic (18) on each window of a recording, cut into trials of whole segments."""
    if is_tunable(u, score):

        def finish(distance: Array, scores: Array) -> WeightedSums:
            return _segment_sums(Pairs(u.log_weight_at(distance), scores), windows.length)

        sums = map_pairs(finish, u.distance, score, jnp.asarray(u.width), x)
    else:
        sums = map_chunks(lambda load: _segment_sums(pairs_of(u, score, load()), windows.length), x)
    sums = jax.tree.map(jnp.ravel, sums)
    shared = tuple(map(windows.sums, materialise(sums.on_scale(jnp.nanmax(sums.top))[:3])))
    is_faint = (shared[1] < _LEAST_MASS).any()
    total, mass, square = lax.cond(
        is_faint, lambda: windows.reduce(sums, WeightedSums.merge)[:3], lambda: shared
    )
    return total / mass, mass**2 / square
