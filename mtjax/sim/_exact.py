"""The exact law of the paper's two tests in compound noise."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mtjax._base.arrays import abs2, matmul
from mtjax._base.backend import is_tracing
from mtjax._base.imports import special
from mtjax._base.options import check_positive
from mtjax._base.pytree import Pytree, internal, is_traced
from mtjax._base.sharding import auto_sharded
from mtjax._base.warn import warn
from mtjax._method.criteria import Bayes
from mtjax._method.families import Constant, Radial
from mtjax._method.inversion import Grid, WeightedMean, least_risk_threshold
from mtjax._method.laws import Law, inverse_tail, tail
from mtjax._method.scores import EnergyScore, LinearScore
from mtjax.sim._noise import CompoundNoise, log_gamma_nodes
from mtjax.sim._scenes import Sampler


class _Effort(NamedTuple):
    """The grid of frequencies, and the nodes for the texture alone and with the distance."""

    grid: Grid
    textures: int
    nodes: int


_SINGLE = _Effort(Grid(0.1, 12, 40, 1e-7), 80, 2000)
_DOUBLE = _Effort(Grid(0.06, 30, 150, 1e-15), 128, 5000)
# It shares no node with the finer one, so their difference shows the error.
_CHECK = _Effort(Grid(0.075, 24, 50, 1e-15), 96, 3000)
# The least rates that rounding leaves right to a few percent.
_LEAST_SINGLE, _LEAST_DOUBLE = 3e-5, 1e-13
# Within this factor of rounding, a rate is lost.
_LOST = 5
# What the two efforts may differ by: a share of the rate, and a difference in it.
_MOST_SHARE, _MOST_DIFFERENCE = 0.05, 0.003


class ExactLaw(Pytree):
    """The law of a radial test's statistic, where `rank` dimensions hold the signals."""

    _sampler: Sampler
    _u: Radial | Constant
    _score: EnergyScore | LinearScore
    _floor: ArrayLike | None
    _n: ArrayLike
    _rank: ArrayLike

    def deviate(self, t: ArrayLike) -> Array:
        """Q⁻¹(P(T > t))."""
        if not _is_known((self, t)):
            return _deviates(self, t, effort=_traced_effort())
        deviates, errors = self.deviates_and_errors(t)
        is_finite = np.isfinite(np.asarray(t, float))
        _warn_if_unsure(special.ndtr(-deviates[is_finite]), errors[is_finite])
        return jnp.asarray(deviates)

    def sf(self, t: ArrayLike) -> Array:
        """P(T > t)."""
        rate = tail(self.deviate(t))
        if _is_known((self, t)):
            return rate
        return jnp.where((rate < _LOST * _traced_effort().grid.least) & (rate > 0), jnp.nan, rate)

    def isf(self, probability: ArrayLike) -> Array:
        """The threshold that T exceeds with this probability."""
        check_positive("The probability", probability, 1)
        if not _is_known((self, probability)):
            _warn_if_rounded(probability)
            return _thresholds(self, probability, effort=_traced_effort())
        thresholds = self.thresholds(probability)
        checked = special.ndtr(-_in_double(_deviates, self, thresholds, effort=_CHECK))
        _warn_if_unsure(np.asarray(probability), abs(checked - np.asarray(probability)))
        return jnp.asarray(thresholds)

    @internal
    def thresholds(self, probability: ArrayLike) -> np.ndarray:
        """For known values: `isf` in double precision, unchecked."""
        return _in_double(_thresholds, self, probability)

    @internal
    def deviates_and_errors(self, t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """For known values: `deviate` in double precision, and about the error of `sf`."""
        fine, rough = (_in_double(_deviates, self, t, effort=own) for own in (_DOUBLE, _CHECK))
        difference = abs(special.ndtr(-fine) - special.ndtr(-rough))
        return fine, np.asarray(difference + 3 * _DOUBLE.grid.least)

    @internal
    def least_risk_threshold(self, criterion: Bayes, h1: Law) -> Array:
        """The best finite threshold between this law and h1."""
        if not _is_known((self, criterion, h1)):
            return _least_risk(self, criterion, h1, effort=_traced_effort())
        return jnp.asarray(_in_double(_least_risk, self, criterion, h1, effort=_CHECK))

    @internal
    def weighted_mean(self, effort: _Effort) -> WeightedMean:
        """The statistic, by a quadrature over the texture and the distance."""
        scene = self._sampler.scene
        log_texture, log_mass, log_weight = self._nodes(effort)
        direction = self._score.direction()
        log_variance = log_texture + jnp.log(abs2(direction).sum())
        vector = scene.signal_vectors()[self._sampler.hypothesis]
        signal = self._score.of_projection(matmul(vector, direction.conj()))
        if getattr(scene, "signal", None) == "gaussian":
            with_signal = jnp.logaddexp(log_variance, jnp.log(jnp.where(signal > 0, signal, 1)))
            log_variance = jnp.where(signal > 0, with_signal, log_variance)
            signal = 0 * signal
        dtype = log_variance.dtype
        return WeightedMean(
            log_mass=jax.nn.log_softmax(log_mass)
            + jnp.where(jnp.asarray(self._rank) > 0, 0, jnp.nan),
            log_weight=log_weight,
            log_variance=log_variance,
            signal=signal.astype(dtype),
            floor=None if self._floor is None else jnp.asarray(self._floor, dtype),
            n=jnp.asarray(self._n, dtype),
            is_energy=isinstance(self._score, EnergyScore),
            grid=effort.grid,
        )

    def _nodes(self, effort: _Effort) -> tuple[Array, Array, Array]:
        """The logarithms of σ²τ, of the probability and of u."""
        scene = self._sampler.scene
        noise = cast(CompoundNoise, scene.noise)
        log_scale = 2 * jnp.log(scene.noise_scale())
        if not isinstance(self._u, Radial):
            log_texture, log_mass = noise.quadrature()
            return log_texture + log_scale, log_mass, jnp.zeros_like(log_texture)
        log_texture, log_mass = noise.quadrature_of(effort.textures)
        size = int(np.clip(effort.nodes // len(log_texture), 24, effort.nodes // 6))
        dimensions = scene.signal_vectors().shape[1] - self._rank
        log_energy, log_share = (part[None] for part in log_gamma_nodes(dimensions, size))
        log_texture = log_texture[:, None] + log_scale
        log_weight = log_weight_at_log(self._u, log_texture + log_energy + jnp.log(dimensions))
        log_mass = log_mass[:, None] + log_share
        return jnp.repeat(log_texture, size), log_mass.ravel(), log_weight.ravel()


def log_weight_at_log(u: Radial, log_distance: Array) -> Array:
    """log u at the logarithm of a distance, which may be too large to hold."""
    highest = jnp.log(jnp.finfo(log_distance.dtype).max) - 1
    log_weight = u.log_weight_at(jnp.exp(jnp.minimum(log_distance, highest)))
    return jnp.where(log_distance > highest, -jnp.inf, log_weight)


def _is_known(values: PyTree) -> bool:
    return not is_traced(values) and not is_tracing()


def _traced_effort() -> _Effort:
    return _DOUBLE if jnp.result_type(float) == np.float64 else _SINGLE


def _in_double(
    function: Callable[..., Array], *arguments: PyTree, effort: _Effort = _DOUBLE
) -> np.ndarray:
    def widened(leaf: ArrayLike) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": float, "c": complex}.get(leaf.dtype.kind, leaf.dtype))

    law, first, *others = arguments
    first = first if isinstance(first, Pytree) else np.asarray(first, float)
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        return np.asarray(function(*jax.tree.map(widened, (law, first, *others)), effort=effort))


def _each(function: Callable[[Array], Array], values: ArrayLike, like: Array) -> Array:
    values = jnp.asarray(values, like.dtype)
    return (
        lax.map(function, values.ravel()).reshape(values.shape) if values.ndim else function(values)
    )


@functools.partial(jax.jit, static_argnames="effort")
@auto_sharded
def _deviates(law: ExactLaw, t: ArrayLike, *, effort: _Effort) -> Array:
    mean = law.weighted_mean(effort)

    def deviate(t: Array) -> Array:
        return jnp.where(jnp.isinf(t), t, mean.deviate(jnp.where(jnp.isinf(t), 1, t)))

    return _each(deviate, t, mean.n)


@functools.partial(jax.jit, static_argnames="effort")
@auto_sharded
def _thresholds(law: ExactLaw, probability: ArrayLike, *, effort: _Effort) -> Array:
    mean = law.weighted_mean(effort)

    def threshold(probability: Array) -> Array:
        is_lost = jnp.minimum(probability, 1 - probability) < _LOST * effort.grid.least
        return mean.threshold(inverse_tail(probability)) + jnp.where(is_lost, jnp.nan, 0)

    return _each(threshold, probability, mean.n)


@functools.partial(jax.jit, static_argnames="effort")
@auto_sharded
def _least_risk(h0: ExactLaw, criterion: Bayes, h1: Law, *, effort: _Effort) -> Array:
    h0, criterion, h1 = lax.stop_gradient((h0, criterion, h1))
    laws = [law.weighted_mean(effort) if isinstance(law, ExactLaw) else law for law in (h0, h1)]
    means = [law for law in laws if isinstance(law, WeightedMean)]
    return least_risk_threshold(
        lambda t: criterion.loss(*cast(list[Law], laws), threshold=t), means
    )


def _warn_if_rounded(probability: ArrayLike) -> None:
    if is_traced(probability):
        return
    least = _LEAST_SINGLE if _traced_effort() is _SINGLE else _LEAST_DOUBLE
    if np.min(np.asarray(probability)) < least:
        warn(
            f"Under jit, vmap or grad the exact law holds rates down to {least:g} in this "
            "precision. Call it on known values, or turn on jax_enable_x64, to reach "
            f"{_LEAST_DOUBLE:g}."
        )


def is_resolved(rates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whether rates with these errors lie within the exact law's range."""
    return (errors <= np.minimum(_MOST_SHARE * rates, _MOST_DIFFERENCE)) & (rates >= _LEAST_DOUBLE)


def _warn_if_unsure(rates: np.ndarray, errors: np.ndarray) -> None:
    is_unsure = ~is_resolved(rates, errors)
    if is_unsure.any():
        warn(
            f"The exact law cannot resolve a rate of about {rates[is_unsure].max():.2g} here. It "
            f"holds down to {_LEAST_DOUBLE:g}, and less far where one snapshot takes all of a "
            "window's weight. Use sim.tail_rate, or sim.statistics."
        )
