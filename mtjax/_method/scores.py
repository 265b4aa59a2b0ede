"""Scores ψ: what each snapshot says for H1."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from mtjax._base.arrays import (
    abs2,
    as_array,
    cast_like,
    check_channels,
    check_vectors,
    finite_above,
    matmul,
    over_rows,
    real_parts,
    saturate,
    unit_columns,
)
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import mapped_energy, project
from mtjax._base.linalg import clipped_offset, whitening
from mtjax._base.pytree import Pytree, as_leaf, copied, internal, replace, static
from mtjax._base.types import (
    AnyArray,
    Matrix,
    Params,
    PerSnapshot,
    Series,
    Snapshots,
    SnapshotsLike,
    Vector,
)
from mtjax._method.distances import Mahalanobis
from mtjax._method.weighted import Moments

Score = Callable[[Snapshots], PerSnapshot]


@runtime_checkable
class TunableScore(Protocol):
    """Any pytree with these members is a score that the searches can tune."""

    def __call__(self, x: Snapshots) -> PerSnapshot:
        """ψ: `(..., p)` → `(...)`."""

    @property
    def params(self) -> Params:
        """What is tunable, as a pytree of unconstrained numbers."""

    def with_params(self, params: Params) -> Self:
        """The score whose `params` these are."""


class GaussianScore(Pytree):
    """The log ratio (19) of two Gaussian densities: `(..., p)` → `(...)`.

    The densities are proper complex if the snapshots or the moments are complex, else real.

    Args:
        moments0: the mean `(p,)` and positive definite covariance `(p, p)` under H0.
        moments1: the same under H1.
    """

    moments0: Moments
    moments1: Moments

    def __post_init__(self) -> None:
        for name, (mean, cov) in list(vars(self).items()):
            mean, cov = vars(self)[name] = Moments(as_leaf(mean), as_leaf(cov))
            if np.ndim(mean) != 1 or np.shape(cov) != np.shape(mean) * 2:
                raise ValueError(
                    f"{name} needs a mean (p,) and a covariance (p, p), "
                    f"but has {np.shape(mean)} and {np.shape(cov)}."
                )
        check_vectors(mean0=self.moments0.mean, mean1=self.moments1.mean)

    @internal
    def density_share(self, x: Snapshots) -> float:
        """A real density has half the exponent and half the log-determinant."""
        check_channels(x, len(self.moments0.mean), "The score")
        is_complex = x.dtype.kind == "c" or any(
            map(jnp.iscomplexobj, (*self.moments0, *self.moments1))
        )
        return 1.0 if is_complex else 0.5

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        x = as_array(x)
        share, both = self.density_share(x), (self.moments0, self.moments1)
        inverses, log_dets = jax.vmap(whitening)(jnp.stack([cast_like(m.cov, x) for m in both]))
        h0, h1 = (mapped_energy(clipped_offset(x, *both[k]), inverses[k]) for k in (0, 1))
        return share * (h0 - h1 + (log_dets[0] - log_dets[1]))


class WidelyLinearScore(Pytree):
    """A real Gaussian score of (Re x, Im x): `(..., p)` → `(...)`."""

    real: GaussianScore

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self.real(real_parts(as_array(x)))


class ProjectedScore(Pytree):
    """A score that sees a snapshot only through vᴴx. The tuned paths rely on that."""

    @internal
    def direction(self) -> Vector:
        """v."""
        raise NotImplementedError

    @internal
    def of_projection(self, projection: Array) -> Array:
        """ψ, given vᴴx."""
        raise NotImplementedError

    @internal
    def projection(self, x: SnapshotsLike) -> Array:
        """vᴴx."""
        x = saturate(as_array(x))
        direction = cast_like(self.direction(), x)
        check_channels(x, len(direction), "The score")
        return project(x, direction)

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self.of_projection(self.projection(x))


class EnergyScore(ProjectedScore):
    """|aᴴx|², the score of the detector (36): `(..., p)` → `(...)`.

    Args:
        steering: a, `(p,)`. It is scaled to the unit norm that the paper assumes.
    """

    steering: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(steering=self.steering)

    def direction(self) -> Vector:
        return unit_columns(jnp.asarray(self.steering))

    def of_projection(self, projection: Array) -> Array:
        return finite_above(abs2(projection))


class WidelyLinearEnergyScore(EnergyScore):
    """A real Gaussian score of (Re aᴴx, Im aᴴx): `(..., p)` → `(...)`."""

    real: GaussianScore

    def of_projection(self, projection: Array) -> Array:
        return self.real(real_parts(projection[..., None]))


class LinearScore(ProjectedScore):
    """Re (a₁ − a₀)ᴴx, the score of the classifier (47): `(..., p)` → `(...)`.

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
    """

    a0: ArrayLike
    a1: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)

    def direction(self) -> Vector:
        return jnp.subtract(self.a1, self.a0)

    def of_projection(self, projection: Array) -> Array:
        return projection.real


class StudentScore(Pytree):
    """ψ = γ₀·log(1 + d₀/ν₀) − γ₁·log(1 + d₁/ν₁) + offset: `(..., p)` → `(...)`.

    dₖ = ‖Mₖrₖ − cₖ‖², where rₖ is the snapshot whitened for class k. So the parameters are of
    order one in any units. As ν grows with γ = ν, it becomes the Gaussian score (19).

    Attributes:
        distances: give r₀ and r₁.
        mixing: M − I, `(2, p, p)`.
        shift: c, `(2, p)`.
        log_dof: log ν, `(2,)`.
        log_gain: log γ, `(2,)`.
        past: so many first coordinates are given. Their own log ratio is subtracted, which leaves
            that of the others given them.
    """

    distances: tuple[Mahalanobis, Mahalanobis]
    mixing: Inexact[Array | np.ndarray, "2 p p"]
    shift: Inexact[Array | np.ndarray, "2 p"]
    log_dof: Float[Array | np.ndarray, " 2"]
    log_gain: Float[Array | np.ndarray, " 2"]
    offset: Float[Array | np.ndarray, ""]
    _: KW_ONLY
    past: int = static(default=0)

    def matrix(self, k: int, x: Snapshots) -> Matrix:
        """What takes x less class k's centre to Mₖrₖ."""
        white = whitening(cast_like(self.distances[k].scatter, x))[0]
        return white + matmul(cast_like(self.mixing[k], x), white)

    def of_distances(self, d0: PerSnapshot, d1: PerSnapshot, fewer: int = 0) -> PerSnapshot:
        """ψ, given d₀ and d₁ in all the coordinates, or in so many `fewer`."""
        gains, rates = jnp.exp(cast_like(self.log_gain, d0)), jnp.exp(-cast_like(self.log_dof, d0))
        gains -= fewer * (1.0 if jnp.iscomplexobj(self.shift) else 0.5)
        first, second = (gains[k] * jnp.log1p(d * rates[k]) for k, d in enumerate((d0, d1)))
        return first - second if fewer else first - second + cast_like(self.offset, d0)

    def of_parts(self, old0: Series, new0: Series, old1: Series, new1: Series) -> Series:
        """ψ, given the parts of d₀ and d₁ in the `past` coordinates and in the others."""
        given = self.of_distances(old0, old1, self.shift.shape[1] - self.past)
        return self.of_distances(old0 + new0, old1 + new1) - given

    @with_own_settings
    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        x = as_array(x)
        check_channels(x, self.shift.shape[1], "The score")

        def distances(k: int, *parts: slice) -> list[PerSnapshot]:
            own, matrix = self.distances[k], self.matrix(k, x)
            centred = clipped_offset(x, own.center, cast_like(own.scatter, x))

            def part(at: slice) -> PerSnapshot:
                shift = cast_like(self.shift[k, at], x)
                shift = real_parts(shift) if jnp.iscomplexobj(centred) else shift
                return mapped_energy(centred, matrix[at], lambda y: (y - over_rows(shift, y)) ** 2)

            return list(map(part, parts))

        if not self.past:
            return self.of_distances(distances(0, slice(None))[0], distances(1, slice(None))[0])
        (old0, new0), (old1, new1) = (
            distances(k, slice(self.past), slice(self.past, None)) for k in (0, 1)
        )
        return self.of_parts(old0, new0, old1, new1)

    @property
    def params(self) -> dict[str, AnyArray]:
        """Every field but the distances and the offset."""
        names = ("mixing", "shift", "log_dof", "log_gain")
        return copied({name: getattr(self, name) for name in names})

    def with_params(self, params: dict[str, AnyArray]) -> Self:
        """The score whose `params` these are."""
        return replace(self, **copied(params))
