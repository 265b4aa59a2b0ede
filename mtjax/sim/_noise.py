"""Noise laws: spherical ones, and noise that is coloured, jammed or slow to change its level."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PRNGKeyArray

from mtjax._base import loops
from mtjax._base.arrays import cast_like, check_channels, matmul, real_dtype, unit_columns
from mtjax._base.compiling import with_own_settings
from mtjax._base.linalg import cholesky
from mtjax._base.overrides import check_unchanged, has_fast_form, hook, overrides, writer_of
from mtjax._base.pytree import Pytree, internal, is_traced, static
from mtjax._base.types import Snapshots
from mtjax._base.warn import warn
from mtjax.sim._variates import complex_normal, log_gamma, normal, uniform

# The draws on which a subclass is compared with its parent.
PROBED_DRAWS = 2**16


def check_range(name: str, value: ArrayLike, low: float, high: float) -> None:
    """Refuse a known value outside the closed range."""
    if is_traced(value):
        return
    known = np.asarray(value)
    if not ((low <= known) & (known <= high)).all():
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, but is {value}.")


def log_gamma_quadrature(shape: ArrayLike) -> tuple[Array, Array]:
    """Nodes in log(G/shape) for G ~ Gamma(shape), and the logarithms of their weights."""
    steps = jnp.linspace(-5.1, 5.1, 384)
    unit = jnp.minimum(1, jnp.asarray(shape) ** -0.5)
    nodes = unit * jnp.sinh(steps)
    spacing = unit * jnp.cosh(steps) * (steps[1] - steps[0])
    # Below the first node the density is exp(shape·v), whose whole mass that node takes on.
    spacing = spacing.at[0].set(spacing[0] / 2 + 1 / shape)
    density = shape * (nodes - jnp.expm1(jnp.minimum(nodes, 30)))
    return nodes, jax.nn.log_softmax(density + jnp.log(spacing))


def log_gamma_nodes(shape: ArrayLike, size: int) -> tuple[Array, Array]:
    """`log_gamma_quadrature` with so many nodes, which span only what could count."""
    shape = jnp.asarray(shape, float)
    fixed = jax.lax.stop_gradient(shape)
    depth = (30 if shape.dtype == np.float32 else 39) / fixed  # in e-folds of probability
    spread = jnp.sqrt(2 * depth)
    unit = 3 * jnp.minimum(1, fixed**-0.5)
    lowest, highest = -jnp.hypot(depth + 0.2 * spread, spread), jnp.log1p(spread + depth * 2 / 3)
    steps = jnp.linspace(jnp.arcsinh(lowest / unit), jnp.arcsinh(highest / unit), size)
    nodes = unit * jnp.sinh(steps)
    return nodes, jax.nn.log_softmax(shape * (nodes - jnp.expm1(nodes)) + jnp.log(jnp.cosh(steps)))


class Noise(Protocol):
    """What a scene needs of its noise."""

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""


class _OpaqueNoise(Pytree):
    """Carries a user's noise object, which is no pytree, through `jit`."""

    sample: Callable[[PRNGKeyArray, tuple[int, ...]], Snapshots] = static()


def as_noise(noise: Noise) -> Noise:
    """A noise law as a pytree."""
    if isinstance(noise, type) or not hasattr(noise, "sample"):
        raise TypeError(f"noise must be an instance such as GaussianNoise(), not {noise!r}.")
    is_opaque = jax.tree.leaves(noise) and jax.tree_util.all_leaves([noise])
    return _OpaqueNoise(noise.sample) if is_opaque else noise


class CompoundNoise(Pytree):
    """Base class of W = √τ·Z, with Z ~ CN(0, I) and one random texture τ a snapshot.

    A new law writes `log_texture`, and `quadrature` if it is to serve `theory` and the omniscient
    LRT. Noise of any other kind needs only a method `sample(key, shape)`.
    """

    @hook
    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        """Draws of log τ, `(size,)`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_texture(key, size).")

    @hook
    def quadrature(self) -> tuple[Array, Array]:
        """Nodes in log τ and the logarithms of their probabilities, `(K,)` each.

        For a continuous law, keep them at most 0.5 apart, and go on until they are rarer than any
        rate that you will ask for.
        """
        raise NotImplementedError(f"{type(self).__name__} must define quadrature().")

    @internal
    def quadrature_of(self, size: int) -> tuple[Array, Array]:
        """`quadrature`, with only so many nodes if the law knows how."""
        return self.quadrature()

    @internal
    def has_quadrature(self) -> bool:
        """Whether `quadrature` was written for this `log_texture`, and not for a parent's."""
        writer = writer_of(self, "quadrature")
        return writer is not CompoundNoise and issubclass(writer, writer_of(self, "log_texture"))

    @internal
    def check_quadrature(self) -> None:
        """Refuse a subclass whose draws are not those that its `quadrature` was written for."""
        if has_fast_form(self, CompoundNoise) and self.has_quadrature():
            return
        key, writer = jax.random.key(0), writer_of(self, "quadrature")
        problem = (
            f"This formula rests on the texture's quadrature(), but {type(self).__name__} draws "
            "its noise in another way. Write log_texture and quadrature together and leave sample "
            "alone, or simulate with sim.statistics."
        )
        if overrides(self, "sample") and writer is writer_of(self, "sample"):
            warn(problem)  # the two may well agree
        elif overrides(self, "sample"):
            shape = (PROBED_DRAWS, 2)
            check_unchanged(
                self.sample(key, shape), CompoundNoise.sample(self, key, shape), problem
            )
        if not self.has_quadrature() and writer is not CompoundNoise:
            assumed = getattr(writer, "log_texture", type(self).log_texture)(
                self, key, PROBED_DRAWS
            )
            check_unchanged(self.log_texture(key, PROBED_DRAWS), assumed, problem)

    @internal
    def amplitudes(self, key: PRNGKeyArray, size: int, dtype: DTypeLike) -> Array:
        """Draws of √τ, `(size,)`."""
        # Capped far beyond where a square overflows, so that a snapshot itself stays finite.
        cap = 0.75 * math.log(jnp.finfo(dtype).max)
        log_amplitude = jnp.minimum(self.log_texture(key, size).astype(dtype) / 2, cap)
        return jnp.exp(log_amplitude)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Complex noise of this shape, whose last axis is the channels."""
        return self.sample_as(key, shape, jnp.result_type(float))

    @internal
    def sample_as(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """`sample`, in the precision of a real `dtype`."""
        keys = jax.random.split(key)
        amplitude = self.amplitudes(keys[0], math.prod(shape[:-1]), dtype)
        z = complex_normal(keys[1], shape, dtype)
        scale = amplitude.reshape(*shape[:-1], 1)
        return jax.lax.complex(scale * z.real, scale * z.imag)

    @internal
    def log_density(
        self, along: Array, across: Array, channels: int, signal: ArrayLike = 0.0
    ) -> Array:
        """Up to a constant, at energies along and across a Gaussian signal of this power."""

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            log_texture, log_probability = node
            log_sum = jnp.logaddexp(log_texture, jnp.log(cast_like(signal, along)))
            exponent = across * jnp.exp(-log_texture) + along * jnp.exp(-log_sum)
            term = log_probability - (channels - 1) * log_texture - log_sum - exponent
            return jnp.logaddexp(total, term), None

        nodes = tuple(cast_like(part, along) for part in self.quadrature())
        start = jnp.full_like(along, -jnp.inf)
        return loops.scan(add, start, nodes, unroll=len(nodes[0]) <= 2)[0]

    @internal
    def log_density_at(self, energy: Array, channels: int) -> Array:
        """Up to a constant, at ‖w‖² = energy."""
        return self.log_density(energy, jnp.zeros_like(energy), channels)


class GaussianNoise(CompoundNoise):
    """W ~ CN(0, I)."""

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        """Zeros."""
        return jnp.zeros(size)

    def quadrature(self) -> tuple[Array, Array]:
        """One node."""
        return jnp.zeros(1), jnp.zeros(1)


@jax.custom_jvp
def _share_of_outliers(eps: ArrayLike) -> ArrayLike:
    return eps


@_share_of_outliers.defjvp
def _warn_of_no_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "A snapshot is an outlier or it is not, so draws of ContaminatedNoise have no derivative "
        "in eps, and its gradient through them is zero. Use vmap over values of eps, or "
        "differentiate mtjax.theory, which is exact in it."
    )
    return primals[0], tangents[0]


class ContaminatedNoise(CompoundNoise):
    """Gaussian noise whose amplitude is `delta` times larger in a share `eps` of the snapshots.

    Its draws are differentiable in `delta`, and not in `eps`.
    """

    eps: ArrayLike
    delta: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("eps", self.eps, 0, 1)
        check_range("delta", self.delta, 1e-30, 1e30)

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        """0 or log δ²."""
        is_outlier = uniform(key, size) < _share_of_outliers(self.eps)
        return jnp.where(is_outlier, 2 * jnp.log(self.delta), 0)

    def quadrature(self) -> tuple[Array, Array]:
        """Two nodes, which are exact."""
        nodes = jnp.array([0, 2 * jnp.log(self.delta)])
        return nodes, jnp.array([jnp.log1p(jnp.negative(self.eps)), jnp.log(self.eps)])


class StudentNoise(CompoundNoise):
    """Complex t noise, W = √(ν/χ²_ν)·Z, with ν = `dof`. Up to ν = 2 its power is infinite."""

    dof: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("dof", self.dof, 1e-3, 1e6)

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        """log(ν/χ²_ν)."""
        half = jnp.asarray(self.dof) / 2
        return jnp.log(half) - log_gamma(key, half, size)

    def quadrature(self) -> tuple[Array, Array]:
        """A trapezoid rule in log τ."""
        nodes, log_probabilities = log_gamma_quadrature(jnp.asarray(self.dof) / 2)
        return -nodes, log_probabilities

    def quadrature_of(self, size: int) -> tuple[Array, Array]:
        if overrides(self, "quadrature"):
            return self.quadrature()
        nodes, log_probabilities = log_gamma_nodes(jnp.asarray(self.dof) / 2, size)
        return -nodes, log_probabilities

    def log_density_at(self, energy: Array, channels: int) -> Array:
        if not has_fast_form(self, StudentNoise):
            return super().log_density_at(energy, channels)
        half = cast_like(self.dof, energy) / 2
        return -(channels + half) * jnp.log1p(jnp.minimum(energy / half, jnp.finfo(half.dtype).max))


class KNoise(CompoundNoise):
    """K-distributed noise of unit power: τ ~ Gamma(shape)/shape. A small `shape` is spiky."""

    shape: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("shape", self.shape, 1e-3, 1e6)

    def log_texture(self, key: PRNGKeyArray, size: int) -> Array:
        """log(Gamma(shape)/shape)."""
        return log_gamma(key, jnp.asarray(self.shape), size) - jnp.log(self.shape)

    def quadrature(self) -> tuple[Array, Array]:
        """A trapezoid rule in log τ."""
        return log_gamma_quadrature(self.shape)

    def quadrature_of(self, size: int) -> tuple[Array, Array]:
        return (
            self.quadrature()
            if overrides(self, "quadrature")
            else log_gamma_nodes(self.shape, size)
        )


class ColouredNoise(Pytree):
    """Another noise with its channels mixed, so that white noise gets this scatter.

    Args:
        noise: a noise law.
        scatter: positive definite, `(p, p)`.
    """

    noise: Noise
    scatter: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["noise"] = as_noise(self.noise)
        shape = np.shape(self.scatter)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"scatter must be a square matrix (p, p), but has shape {shape}.")
        if not is_traced(self.scatter) and not np.linalg.eigvalsh(np.asarray(self.scatter))[0] > 0:
            raise ValueError("scatter must be positive definite. Add a little of the identity.")

    @with_own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        white = self.noise.sample(key, shape)
        check_channels(white, np.shape(self.scatter)[0], "The scatter")
        return matmul(white, cholesky(cast_like(self.scatter, white)).T)


class JammedNoise(Pytree):
    """Another noise plus Gaussian jammers, whose level does not follow its texture.

    Args:
        noise: a noise law.
        steering: the jammer's direction, `(p,)`, or one in each row, `(K, p)`. Each is scaled to
            unit norm.
        jnr_db: the power of each over the noise's scale, as `snr_db` is a signal's. A scalar or
            `(K,)`.
    """

    noise: Noise
    steering: ArrayLike
    jnr_db: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["noise"] = as_noise(self.noise)
        shape = np.shape(self.steering)
        if len(shape) not in (1, 2) or np.shape(self.jnr_db) not in ((), shape[:-1]):
            raise ValueError(
                "steering must be (p,) or (K, p), and jnr_db a scalar or (K,), but they are "
                f"{shape} and {np.shape(self.jnr_db)}."
            )

    @with_own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        keys = jax.random.split(key)
        noise = self.noise.sample(keys[0], shape)
        columns = unit_columns(jnp.atleast_2d(cast_like(self.steering, noise)).T)
        check_channels(noise, len(columns), "The jammer")
        columns *= 10 ** (cast_like(self.jnr_db, noise).reshape(1, -1) / 20)
        draws = complex_normal(keys[1], (*shape[:-1], columns.shape[1]), real_dtype(noise))
        return noise + matmul(draws, columns.T)


class SlowTextureNoise(Pytree):
    """Complex Gaussian noise whose log power is a stationary AR(1) series of mean zero.

    Time runs along the last axis before the channels, and each trial is independent.

    Args:
        correlation: between the log powers of neighbouring snapshots.
        spread: the standard deviation of the natural log of the power.
    """

    correlation: ArrayLike
    _: KW_ONLY
    spread: ArrayLike = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("correlation", self.correlation, 0, 1)
        check_range("spread", self.spread, 0, 10)

    @with_own_settings
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Snapshots:
        """Noise of this shape, whose last axis is the channels."""
        keys, dtype = jax.random.split(key), jnp.result_type(float)
        length = shape[-2] if len(shape) > 1 else 1
        shocks = normal(keys[0], math.prod(shape[:-1]), dtype).reshape(length, -1)
        pole = jnp.asarray(self.correlation, dtype)

        def advance(level: Array, shock: Array) -> tuple[Array, Array]:
            return pole * level + jnp.sqrt(1 - pole**2) * shock, level

        levels = loops.scan(advance, shocks[-1], shocks)[1].T.reshape(*shape[:-1], 1)
        return jnp.exp(self.spread * levels / 2) * complex_normal(keys[1], shape, dtype)
