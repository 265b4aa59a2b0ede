"""The exact law of a weighted mean, from the transform of its terms.

T > t if S = Σu(ψ − t) − tκn is positive. With M(z) = E[exp(zS)] on the ray z = s·exp(iθ), the
chance of that is θ/π + ∫ Im M d(log s)/π, which at θ = π/2 is Gil-Pelaez's formula. The grid is
even in log s, since a window whose weights are all tiny has a sign like any other.

Such a grid cannot follow M's oscillation for ever. Where t is above the signal, a ray that leans
towards the tail damps it, however heavy that tail is. Elsewhere it is filtered out, which blurs
each term by a small share of its own size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from mtjax._base import loops
from mtjax._base.kernels import cos_and_sin
from mtjax._base.pytree import Pytree, static
from mtjax._base.types import Scalar
from mtjax._method.laws import inverse_tail

Nodes = Float[Array, " nodes"]

# The grid's middle, and how far it goes beyond the largest and the smallest term, in e-folds.
_MIDDLE, _MARGIN = 2.0, 5.0
# From the imaginary axis. Beyond π/4 a normal law's transform would grow along the ray.
_LEAN = np.pi / 8
_MOST_STEPS = 40


class Grid(NamedTuple):
    """How finely to integrate.

    Attributes:
        step: in log s, in the middle. It grows towards the ends.
        above: terms are held to at most so many e-folds above a typical window's sum.
        below: and to so many below it.
        least: the smallest probability that rounding leaves.
    """

    step: float
    above: float
    below: float
    least: float

    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies s, their weights in log s, and each over the frequency that aliases."""
        even = (self.above + _MARGIN) / 2
        ends = np.arcsinh(np.array([-self.above - _MARGIN - _MIDDLE, self.below + _MARGIN]) / even)
        places = np.arange(ends[0], ends[1], self.step / even)
        frequencies, steps = np.exp(_MIDDLE + even * np.sinh(places)), self.step * np.cosh(places)
        over_alias = frequencies * steps / (2 * np.pi)
        steps[0] /= -np.expm1(-steps[0])  # below the grid, Im M is proportional to s
        return frequencies, steps, over_alias

    def held(self, log_size: Array) -> Array:
        """Within the grid's range. In a window of tiny terms the largest mostly decides alone, so
        those are pressed together and keep their order."""
        half = self.below / 2
        depth = jnp.log1p(jnp.maximum(-log_size - half, 0) * (5 / half)) / 5
        return jnp.clip(log_size, -half, self.above) - half * depth / (1 + depth)


def _log_typical_sum(log_size: Nodes, log_mass: Nodes, n: Scalar) -> Scalar:
    """About the median of a sum of n such sizes: n times their mean, unless their tail is heavy."""
    mass = jnp.exp(log_mass)
    # Where most windows have no weight at all, it is about that of the others.
    n = jnp.maximum(
        n, 2 / jnp.maximum((mass * (log_size > log_size.max() - 2048)).sum(), 1e-30) - 1
    )
    top = log_size.max() + jnp.log(n) + 1

    def halve(k: Array, guess: Scalar) -> Scalar:
        count = (n + 1) * (mass * jax.nn.sigmoid(log_size - guess)).sum()
        return guess + jnp.where(count > 1, 1024, -1024) * 0.5 ** k.astype(guess.dtype)

    return loops.fori_loop(22, halve, top - 2048)


def _filter(over_alias: Array) -> Array:
    """The logarithm of the filter's gain, which leaves a term's first moments as they are."""
    return -(jnp.minimum(over_alias * 1.55, 3) ** 8)


class _Terms(NamedTuple):
    """u·(ψ − t) at each node, as a size times a variate of order one.

    Attributes:
        size: over that of a typical window's sum.
        noise: the variate's mean energy of noise, or the root of that for a linear score.
        gap: its signal less t.
        signal: its signal, or None for a linear score.
    """

    mass: Nodes
    size: Nodes
    noise: Nodes
    gap: Nodes
    signal: Nodes | None

    def transform(self, s: Array, lean: Scalar, log_gain: ArrayLike) -> tuple[Array, Array]:
        """The real and imaginary part of a term's transform less 1, to full relative precision."""
        right, up = jnp.sin(lean), jnp.cos(lean)
        s = jnp.minimum(s[:, None] * self.size[None], 1e12)
        q = s * self.noise[None]
        if self.signal is None:
            log_gain += s * self.gap[None] * right + q**2 * ((right**2 - up**2) / 4)
            phase = s * self.gap[None] * up + q**2 * (right * up / 2)
        else:
            # The noise's own transform is 1 + g, and it also scales the signal.
            inverse = q / (1 - 2 * right * q + q**2)
            g_real, g_imag = (right - q) * inverse, up * inverse
            real = s * (self.gap[None] + self.signal[None] * g_real)
            imag = s * self.signal[None] * g_imag
            log_gain += right * real - up * imag
            phase = up * real + right * imag
        cos, sin = cos_and_sin(phase / 2)
        less = jnp.expm1(jnp.minimum(log_gain, 1))
        real, imag = less - 2 * (1 + less) * sin**2, 2 * (1 + less) * sin * cos
        if self.signal is not None:
            real, imag = (
                real + g_real * (1 + real) - g_imag * imag,
                imag + g_imag * (1 + real) + g_real * imag,
            )
        return (self.mass[None] * real).sum(1), (self.mass[None] * imag).sum(1)

    def of_window(
        self, s: Array, lean: Scalar, log_gain: ArrayLike, n: Scalar, offset: Scalar
    ) -> tuple[Array, Array]:
        """The log modulus and the phase of M, for n terms less an offset."""
        real, imag = jax.checkpoint(_Terms.transform)(self, s, lean, log_gain)
        square = real * (2 + real) + imag**2
        is_left = square > -1 + 1e-6
        real, square = jnp.where(is_left, real, 0), jnp.where(is_left, square, 0)
        log_modulus = n / 2 * jnp.log1p(square) - s * offset * jnp.sin(lean)
        phase = n * jnp.arctan2(imag, 1 + real) - s * offset * jnp.cos(lean)
        return jnp.where(is_left, log_modulus, -jnp.inf), phase

    def lean(self, n: Scalar, offset: Scalar) -> Scalar:
        """The ray's angle from the imaginary axis: one that damps every term, if M stays small."""
        side = -jnp.sign((self.mass * self.gap).sum())
        is_allowed = (side * offset >= 0) & ((side > 0) | (self.signal is None))
        probes = jnp.exp(jnp.arange(-2, 11, dtype=n.dtype))
        growth = self.of_window(probes, side * _LEAN, 0, n, offset)[0].max()
        return jnp.where(is_allowed & (growth < 1), side * _LEAN, 0)

    def rates(self, n: Scalar, offset: Scalar) -> tuple[Nodes, Scalar]:
        """How fast M can oscillate in the windows that each term leads, and in all of them."""
        means = self.size * (self.gap if self.signal is None else self.gap + self.noise)
        drift = abs(n * (self.mass * jnp.clip(means, -1, 1)).sum() - offset)
        # A few terms of about one size add up. Many of them are the drift.
        count = n * (self.mass * jnp.minimum(3 * self.size, 1)).sum()
        count = jnp.maximum(count, jnp.clip(drift**2, 1, n))
        own = abs(self.gap)
        if self.signal is not None:  # noise hides a faint signal's oscillation, and leaves t's
            is_faint = count * self.signal < 40 * self.noise
            own = jnp.where(is_faint, jnp.minimum(own, abs(self.signal - self.gap)), own)
        together = jnp.minimum(count * self.size * own, drift + 5) * count ** (-1 / 8)
        is_few = count < 100
        is_even = drift**2 > jnp.minimum(36, 0.7 * n)  # so that no window is far smaller
        of_all = jnp.maximum(drift * is_even, jnp.minimum(abs(offset), drift + 5) * is_few)
        return jnp.maximum(self.size * own, together * is_few), of_all


class WeightedMean(Pytree):
    """T = Σuψ/(Σu + κn) of n independent snapshots, by a quadrature over what sets u.

    Given a node, ψ is |√signal + z|² or signal + Re z, where z is complex normal.

    Attributes:
        log_mass: each node's probability.
        log_weight: log u there.
        log_variance: z's.
    """

    log_mass: Nodes
    log_weight: Nodes
    log_variance: Nodes
    signal: Scalar
    floor: Scalar | None
    n: Scalar
    is_energy: bool = static()
    grid: Grid = static()

    def _terms(self, t: Scalar) -> tuple[_Terms, Scalar]:
        """The terms, and tκn in their unit."""
        least, most = jnp.finfo(t.dtype).tiny * 2**20, jnp.finfo(t.dtype).max / 8
        log_noise = self.log_variance / (1 if self.is_energy else 2)
        gap = self.signal - t
        log_rms = jnp.logaddexp(log_noise, jnp.log(jnp.maximum(abs(gap), least)))
        if self.is_energy:
            log_cross = (log_noise + jnp.log(jnp.maximum(2 * self.signal, least))) / 2
            log_rms = jnp.logaddexp(log_rms, log_cross)
        log_rms = lax.stop_gradient(log_rms)
        has_weight = self.log_weight > -most
        log_size = log_rms + jnp.where(has_weight, self.log_weight, -most)
        log_unit = _log_typical_sum(*lax.stop_gradient((2 * log_size, self.log_mass, self.n))) / 2
        offset = jnp.zeros_like(t)
        if self.floor is not None:
            log_unit = jnp.maximum(log_unit, lax.stop_gradient(jnp.log(abs(self.floor * t))))
            offset = self.n * self.floor * t * jnp.exp(jnp.minimum(-log_unit, 80))
        size = jnp.exp(self.grid.held(log_size - log_unit))
        terms = _Terms(
            mass=jnp.exp(self.log_mass),
            size=jnp.where(has_weight, size, 0),
            noise=jnp.exp(log_noise - log_rms),
            gap=gap * jnp.exp(-log_rms),
            signal=self.signal * jnp.exp(-log_rms) if self.is_energy else None,
        )
        return terms, offset

    def excess(self, t: Scalar) -> Scalar:
        """P(T > t) − ½."""
        s, steps, over_alias = (jnp.asarray(part, t.dtype) for part in self.grid.points())
        terms, offset = self._terms(t)
        fixed, *others = lax.stop_gradient((terms, self.n, offset))
        lean = fixed.lean(*others)
        of_each, of_all = (rate * (lean == 0) for rate in fixed.rates(*others))
        log_gain = _filter(over_alias[:, None] * of_each[None])
        log_modulus, phase = terms.of_window(s, lean, log_gain, self.n, offset)
        modulus = jnp.exp(log_modulus + _filter(over_alias * of_all))
        excess = ((steps * modulus * jnp.sin(phase)).sum() - lean) / np.pi
        # A window without any weight has no statistic, and raises no alarm.
        empty = (terms.mass * (terms.size == 0)).sum() ** self.n * (offset == 0)
        return excess - empty * (0.5 - lean / np.pi)

    def deviate(self, t: Scalar) -> Scalar:
        """Q⁻¹(P(T > t)), which stops growing at the grid's least probability."""
        excess = self.excess(t)
        sign = jnp.where(excess > 0, -1, 1)
        return sign * inverse_tail(jnp.maximum(0.5 + sign * excess, self.grid.least))

    def place(self) -> tuple[Scalar, Scalar]:
        """Roughly T's median and spread."""
        mean = lax.stop_gradient(self)

        def log_sum(log_size: Nodes) -> Scalar:
            return _log_typical_sum(log_size, mean.log_mass, mean.n)

        log_noise = mean.log_variance / (1 if self.is_energy else 2)
        log_mass = log_divisor = log_sum(mean.log_weight)
        if mean.floor is not None:
            log_divisor = jnp.logaddexp(log_mass, jnp.log(mean.n * mean.floor))
        centre = mean.signal * jnp.exp(log_mass - log_divisor)
        log_square = 2 * log_noise
        if self.is_energy:
            centre += jnp.exp(log_sum(mean.log_weight + log_noise) - log_divisor)
            log_square = jnp.logaddexp(log_square, log_noise + jnp.log(2 * mean.signal))
        if mean.floor is not None:
            log_square = jnp.logaddexp(log_square, 2 * jnp.log(abs(centre) / 4))
        return centre, jnp.exp(log_sum(2 * mean.log_weight + log_square) / 2 - log_divisor)

    def scale(self) -> Callable[[Array], Array]:
        """A map to t from what is nearly proportional to its deviate, in light and heavy tails."""
        centre, spread = self.place()
        if self.is_energy:  # which is positive
            return lambda x: centre * jnp.exp(3 * jnp.arcsinh(spread / centre * jnp.sinh(x / 3)))
        return lambda x: centre + 3 * spread * jnp.sinh(x / 3)

    def threshold(self, deviate: Scalar) -> Scalar:
        """The t with this `deviate`."""
        at, guess = self.scale(), lax.stop_gradient(deviate)
        most = 0.999 * inverse_tail(jnp.asarray(self.grid.least, deviate.dtype))

        def solve(miss: Callable[[Scalar], Scalar], _: Scalar) -> Scalar:
            return at(_root(lambda x: miss(at(x)), guess, (-most - guess, most - guess)))

        def divide(slope: Callable[[Scalar], Scalar], y: Scalar) -> Scalar:
            return y / slope(jnp.ones_like(y))

        return lax.custom_root(lambda t: self.deviate(t) - deviate, at(guess), solve, divide)


class _Search(NamedTuple):
    next: Scalar
    x: Scalar
    value: Scalar
    low: Scalar
    high: Scalar
    steps: Scalar


def _root(rising: Callable[[Scalar], Scalar], guess: Scalar, ends: tuple[Scalar, Scalar]) -> Scalar:
    """By secants, or by bisection where they fail or the function has reached one of its ends."""
    tolerance = 30 * jnp.finfo(guess.dtype).eps ** 0.75

    def step(state: _Search) -> _Search:
        x = state.next
        value = rising(x)
        low, high = jnp.where(value < 0, x, state.low), jnp.where(value < 0, state.high, x)
        is_seen = (ends[0] < value) & (value < ends[1])
        slope = (value - state.value) / (x - state.x)
        secant = x - value / jnp.where(jnp.isnan(slope), 1, slope)
        stride = 2.0**state.steps + 2
        is_useful = is_seen & (secant > low) & (secant < high) & (abs(secant - x) < 4 * stride)
        other = jnp.where(high - low < jnp.inf, (low + high) / 2, x - jnp.sign(value) * stride)
        following = jnp.where(is_useful, secant, jnp.where(value == 0, x, other))
        return _Search(following, x, jnp.where(is_seen, value, jnp.nan), low, high, state.steps + 1)

    def goes_on(state: _Search) -> Array:
        return ~(abs(state.next - state.x) < tolerance) & (state.steps < _MOST_STEPS)

    nan, inf, zero = (jnp.full_like(guess, value) for value in (jnp.nan, jnp.inf, 0))
    return loops.while_loop(goes_on, step, _Search(guess, nan, nan, -inf, inf, zero)).next


def least_risk_threshold(log_risk: Callable[[Scalar], Scalar], laws: list[WeightedMean]) -> Scalar:
    """The best of thresholds that span the laws, and then of ever closer ones around it."""
    size = 7 * len(laws)
    places = jnp.linspace(-6, 6, 7, dtype=laws[0].n.dtype)

    def closer(_: Array, grid: Array) -> Array:
        risks = lax.map(log_risk, grid)
        best = jnp.argmin(jnp.where(jnp.isnan(risks), jnp.inf, risks)).clip(1, size - 2)
        return jnp.linspace(grid[best - 1], grid[best + 1], size)

    first = jnp.sort(jnp.concatenate([law.scale()(places) for law in laws]))
    return loops.fori_loop(6 // len(laws), closer, first).mean()
