"""The log ratio of two t densities, with every constant free."""

from dataclasses import KW_ONLY
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from mtjax._base.arrays import as_array, cast_like, check_channels, matmul, real_parts
from mtjax._base.kernels import mapped_energy
from mtjax._base.linalg import clipped_offset, whitening
from mtjax._base.pytree import Pytree, replace, static
from mtjax._base.types import AnyArray, Matrix, PerSnapshot, Series, Snapshots, SnapshotsLike
from mtjax._method.distances import Mahalanobis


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

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        x = as_array(x)
        check_channels(x, self.shift.shape[1], "The score")

        def distances(k: int, *parts: slice) -> list[PerSnapshot]:
            own, matrix = self.distances[k], self.matrix(k, x)
            centred = clipped_offset(x, own.center, cast_like(own.scatter, x))

            def part(at: slice) -> PerSnapshot:
                shift = cast_like(self.shift[k, at], x)
                shift = real_parts(shift) if jnp.iscomplexobj(centred) else shift
                return mapped_energy(centred, matrix[at], lambda y: (y - shift[None]) ** 2)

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
        return {name: getattr(self, name) for name in ("mixing", "shift", "log_dof", "log_gain")}

    def with_params(self, params: dict[str, AnyArray]) -> Self:
        """The score whose `params` these are."""
        return replace(self, **params)
