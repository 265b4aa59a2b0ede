"""A texture's law in bands of rarity, so that a rare outlier can be drawn on purpose."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from mtjax._base.backend import is_tracing
from mtjax._base.compiling import with_own_settings
from mtjax._base.overrides import overrides
from mtjax._base.pytree import is_traced
from mtjax._calibration.splitting import LEAST_RATE
from mtjax.sim._noise import CompoundNoise
from mtjax.sim._variates import uniform

# So many windows hold a snapshot of the first rare band, and each next band is so much rarer.
FIRST_SHARE, RARER, BANDS = 0.03, 100.0, 12
# A law that has no quadrature is tabulated from twice so many draws, in bins of log τ this wide.
DRAWS, _BIN = 2**24, 0.125
# How far past the last known log τ the unseen ones are tried.
_BEYOND = np.array([1.0, 3.0, 9.0])


class TabulatedNoise(CompoundNoise):
    """A noise, with a table as its texture's quadrature."""

    noise: CompoundNoise
    nodes: ArrayLike
    log_masses: ArrayLike

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        return self.noise.log_texture(key, size)

    def quadrature(self) -> tuple[Array, Array]:
        return jnp.asarray(self.nodes), jnp.asarray(self.log_masses)


@jax.jit
def _draws(noise: CompoundNoise, index: int) -> Array:
    return noise.log_texture(jax.random.key(index), DRAWS // 8).clip(-170, 170)


def tabulated(noise: CompoundNoise) -> list[TabulatedNoise]:
    """Two independent histograms of a known noise's textures, on the same nodes."""
    size = int(340 / _BIN) + 1
    counts, sums = np.zeros((2, size)), np.zeros(size)
    for index in range(16):
        with jax.ensure_compile_time_eval():
            draws = np.asarray(_draws(noise, index), float)
        bins = ((draws + 170) / _BIN).astype(int)
        counts[index % 2] += np.bincount(bins, minlength=size)
        sums += np.bincount(bins, draws, size)
    is_met = counts.any(0)
    nodes = sums[is_met] / counts.sum(0)[is_met]
    with np.errstate(divide="ignore"):
        return [TabulatedNoise(noise, nodes, np.log(own[is_met] / DRAWS)) for own in counts]


def _pooled(noise: CompoundNoise) -> tuple[np.ndarray, np.ndarray]:
    first, second = tabulated(noise)
    log_masses = np.logaddexp(np.asarray(first.log_masses), np.asarray(second.log_masses))
    return np.asarray(first.nodes), log_masses - np.log(2)


def with_unseen_outliers(noise: CompoundNoise) -> TabulatedNoise | None:
    """A user's noise, with as much beyond its loudest known texture as could have been missed."""
    if is_tracing() or not overrides(noise, "log_texture"):
        return None
    if noise.has_quadrature():
        nodes, log_masses = (np.asarray(part, float) for part in noise.quadrature())
        is_discrete = len(np.unique(_draws(noise, 0)[:4096])) <= len(nodes)
        unseen = 0.0 if is_discrete else float(np.exp(log_masses[nodes.argmax()]))
    else:
        (nodes, log_masses), unseen = _pooled(noise), 3 / (2 * DRAWS)
    if unseen < LEAST_RATE:
        return None
    log_unseen = np.full(len(_BEYOND), np.log(unseen / len(_BEYOND)))
    return TabulatedNoise(noise, np.r_[nodes, nodes.max() + _BEYOND], np.r_[log_masses, log_unseen])


class Band(CompoundNoise):
    """A noise, given that its log τ lies from `low` to under `high`.

    A draw that falls outside is replaced by one of the nodes, by their cumulative probability.
    """

    noise: CompoundNoise
    low: Array
    high: Array
    nodes: Array
    cumulative: Array

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        own = self.noise.log_texture(key, size)
        lots = uniform(jax.random.fold_in(key, BANDS), size) * self.cumulative[-1]
        places = jnp.searchsorted(self.cumulative, lots, "right").clip(max=len(self.nodes) - 1)
        return jnp.where((self.low <= own) & (own < self.high), own, self.nodes[places])


class Bands(NamedTuple):
    """The ordinary textures, and then ever louder and rarer ones. A band may be empty.

    Attributes:
        nodes: increasing values of log τ.
        log_masses: the logarithms of their probabilities.
        places: each node's band.
        edges: the log τ at which each band starts, and then infinity.
        masses: each band's probability.
    """

    nodes: Float[Array, " nodes"]
    log_masses: Float[Array, " nodes"]
    places: Array
    edges: Float[Array, " bands+1"]
    masses: Float[Array, " bands"]

    def between(self, noise: CompoundNoise, first: Array | int, end: Array | int) -> Band:
        """The noise within the bands from `first` to before `end`."""
        is_in = (first <= self.places) & (self.places < end)
        shares = jax.nn.softmax(jnp.where(is_in, self.log_masses, -jnp.inf))
        return Band(noise, self.edges[first], self.edges[end], self.nodes, jnp.cumsum(shares))


@jax.jit
@with_own_settings
def _bands(nodes: Array, log_masses: Array, n: int) -> Bands:
    nodes, log_masses = lax.sort((nodes, jax.nn.log_softmax(log_masses)), num_keys=1)
    log_tails = lax.associative_scan(jnp.logaddexp, log_masses, reverse=True)
    rarity = (jnp.log(FIRST_SHARE / n) - log_tails) / float(np.log(RARER))
    places = jnp.ceil(rarity.clip(0, BANDS)).astype(int)
    ends = jnp.full(1, jnp.inf, nodes.dtype)
    between = jnp.concatenate([-ends, (nodes[1:] + nodes[:-1]) / 2, ends])
    edges = between[jnp.searchsorted(places, jnp.arange(BANDS + 2))]
    masses = jax.ops.segment_sum(jnp.exp(log_masses), places, BANDS + 1)
    return Bands(nodes, log_masses, places, edges, masses)


def bands_of(noise: CompoundNoise, n: int) -> Bands | None:
    """The bands for windows of n snapshots, or None if the texture's law cannot be had."""
    if noise.has_quadrature():
        return _bands(*noise.quadrature(), n)
    if is_traced(noise):
        return None
    return _bands(*_pooled(noise), n)
