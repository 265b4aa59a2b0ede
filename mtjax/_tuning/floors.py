"""Judging a floor under the weights.

Its gain lies in windows whose weights are all small, which the linear (26) does not see. So it is
judged on whole windows, and by the tails in which the errors lie.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mtjax._base.backend import StaticBool
from mtjax._base.compiling import quick_jit
from mtjax._base.rows import thin
from mtjax._base.types import Index, Series
from mtjax._method.families import MTFunction
from mtjax._method.laws import Normal
from mtjax._method.weighted import Pairs, floor_mass, weight_of
from mtjax._tuning.samples import Sample, Samples

# Over the mean weight. The first is as good as none, and the last leaves a plain mean of uψ.
RELATIVE_FLOORS = np.array([0.01, 0.1, 0.3, 1, 3, 10, 100], np.float32)
_LEAST_FLOOR = 1e-30
_FEWEST_FOR_ADVICE = 64
# A budget of time: the snapshots in all the windows.
_SNAPSHOTS, _FEWEST_WINDOWS, _MOST_WINDOWS = 2**18, 1024, 8192


def floors_to_try(log_weight: Series, size: Index) -> Array:
    """`RELATIVE_FLOORS` for these weights, of which so many are no padding."""
    mean = jnp.exp(jax.nn.logsumexp(log_weight)) / size
    return jnp.maximum(mean.astype(log_weight.dtype) * RELATIVE_FLOORS, _LEAST_FLOOR)


@quick_jit
def first_floor(u: MTFunction, sample: Sample) -> Array:
    """Where a search starts the floor: at the mean weight."""
    return floors_to_try(sample.weighted(u).log_weight, sample.size)[len(RELATIVE_FLOORS) // 2]


def _tail_spread(excess: Array) -> Array:
    """The deviation of a normal law whose upper tail has the fourth moment of these values' own.

    They are measured from their mean.
    """
    above = jnp.maximum(excess, 0)
    unit = lax.stop_gradient(jnp.maximum(above.max(), jnp.finfo(excess.dtype).tiny * 2**20))
    moment = ((above * (1 / unit)) ** 4).mean()
    return unit * jnp.maximum(moment / 1.5, 1e-20) ** 0.25


def floored_laws(
    pairs: Sequence[Pairs],
    samples: Samples,
    floor: Array,
    n: int,
    *,
    is_dependent: StaticBool | Array,
) -> list[Normal]:
    """Normal laws with the statistic's means, and its tails that face each other.

    A floor shrinks the statistic. That is undone, so that the gap stays the signal's power.
    """
    fewest = min(_FEWEST_WINDOWS, 16 * _SNAPSHOTS // n + 64)  # of very long windows
    count = int(np.clip(_SNAPSHOTS // n, fewest, _MOST_WINDOWS))
    statistics, shares = [], []
    for (log_weight, score), sample in zip(pairs, samples, strict=True):
        rows = sample.windows(jax.random.key(0), count, n, is_dependent=is_dependent)
        top = lax.stop_gradient(log_weight.max())
        weight = weight_of(log_weight - top)
        total = (weight * jnp.where(weight == 0, 0, score))[rows].sum(1)
        mass = weight[rows].sum(1)
        divisor = mass + floor_mass(floor, n, top)
        statistics.append(total / divisor)
        shares.append((mass / divisor).mean())
    t0, t1 = (values / shares[0] for values in statistics)
    return [
        Normal(t0.mean(), _tail_spread(t0 - t0.mean())),
        Normal(t1.mean(), _tail_spread(t1.mean() - t1)),
    ]


def _needed_signal(total: np.ndarray, mass: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The signal power that lifts 70% of these windows of noise over a threshold for 1%, or over
    the fourth highest of a few."""
    count = len(total)
    values = total / (mass + floor)
    threshold = np.sort(values)[..., -max(4, count // 100), None]
    needed = (threshold - values) * (mass + floor) / np.maximum(mass, 1e-100)
    return np.sort(needed)[..., int(0.7 * count)]


def gain_of_floor(pairs: Pairs, n: int) -> float:
    """About how many dB the energy detector would gain by a floor, from its pairs in noise.

    The weights are tried at other powers too, as another width would give them. It is zero if
    there are too few windows to tell.
    """
    count = len(pairs.score) // n
    if count < _FEWEST_FOR_ADVICE:
        return 0.0
    most = max(_FEWEST_FOR_ADVICE, _SNAPSHOTS // (8 * n))
    log_weight, score = (
        thin(np.asarray(part)[: count * n].reshape(count, n), most) for part in pairs
    )
    top = np.maximum(log_weight.max(1), -1e30)
    weight = weight_of(log_weight - top[:, None])
    score = np.where(weight == 0, 0, score)
    needed = []
    for power, raised in ((1, weight), (0.5, np.sqrt(weight)), (2, weight**2)):
        total = np.einsum("wn,wn->w", raised, score)
        mass = np.einsum("wn->w", raised)
        if power == 1:
            plain = _needed_signal(total, mass, np.array(1e-30))
        scale = np.exp(power * (top - top.max()), dtype=float)
        floors = (mass * scale).mean() * np.array([[0.3], [1], [10]])
        needed.append(_needed_signal(total * scale, mass * scale, floors).min())
    return float(np.nan_to_num(10 * np.log10(plain / min(needed)), posinf=0))
