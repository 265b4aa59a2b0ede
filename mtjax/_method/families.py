"""What an MT-function is, and the families that are not radial."""

from dataclasses import KW_ONLY
from typing import Protocol, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.arrays import (
    as_array,
    cast_like,
    clip_parts,
    over_rows,
    real_dtype,
)
from mtjax._base.kernels import energy, mapped_energy
from mtjax._base.pytree import Pytree, replace, static
from mtjax._base.types import Params, PerSnapshot, SnapshotsLike
from mtjax._method.distances import Mahalanobis, Residual


class MTFunction(Protocol):
    """Any pytree with these members is an MT-function."""

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """log u: `(..., p)` → `(...)`."""

    @property
    def params(self) -> Params:
        """What is tunable, as a pytree of unconstrained numbers."""

    def with_params(self, params: Params) -> Self:
        """The member of the family whose `params` these are."""


class Constant(Pytree):
    """u = 1, which gives the plain Gaussian quasi likelihood ratio test (3)."""

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """Zeros: `(..., p)` → `(...)`."""
        x = as_array(x)
        return jnp.zeros_like(x[..., 0], real_dtype(x))

    @property
    def params(self) -> tuple[()]:
        """Nothing is tunable."""
        return ()

    def with_params(self, params: tuple[()]) -> Self:
        """This function."""
        return self


class Anisotropic(Pytree):
    """u = exp(−‖M(r/ω − c)‖²), with r = `distance.residual(x)`: `(..., p)` → `(...)`.

    It starts as `Gaussian(width, distance)` and learns which directions betray an outlier. For
    a diagonal metric, pass `family=functools.partial(Anisotropic, diagonal=True)` to `fit`.

    Args:
        width: ω.
        distance: a `Residual` or a `Mahalanobis`.
        diagonal: whether the default metric is diagonal.
        center: c, `(p,)`, in units of the width. Zero by default.
        metric: M, `(p, p)`, or its positive diagonal, `(p,)`. The identity by default.
    """

    width: ArrayLike
    distance: Residual | Mahalanobis
    _: KW_ONLY
    diagonal: bool = static(default=False)
    center: ArrayLike | None = None
    metric: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.distance, Residual | Mahalanobis):
            raise TypeError("Anisotropic(width, distance) needs a Residual or a Mahalanobis.")
        origin = self.distance.origin()
        p = len(origin)
        identity = jnp.ones_like(origin.real) if self.diagonal else jnp.eye(p, dtype=origin.dtype)
        center = origin if self.center is None else self.center
        metric = identity if self.metric is None else self.metric
        if jnp.shape(center) != (p,) or jnp.shape(metric) not in ((p,), (p, p)):
            raise ValueError(
                f"With {p} channels the center is ({p},) and the metric ({p},) or ({p}, {p}), "
                f"but they are {jnp.shape(center)} and {jnp.shape(metric)}."
            )
        vars(self).update(center=center, metric=metric, diagonal=jnp.ndim(metric) == 1)

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """log u: `(..., p)` → `(...)`."""
        center, metric = jnp.asarray(self.center), jnp.asarray(self.metric)
        r = self.distance.residual(x)
        width, metric = cast_like(self.width, r), cast_like(metric, r)
        # A million million widths away the weight is zero, and its square is still finite.
        r = clip_parts(r, lax.stop_gradient(width) * 1e12) * (1 / width)
        r -= over_rows(cast_like(center, r), r)
        return -energy(r * over_rows(metric, r)) if self.diagonal else -mapped_energy(r, metric)

    @property
    def params(self) -> dict[str, Array]:
        """The log width, the centre, and the metric (its logarithm, if it is diagonal)."""
        metric = jnp.asarray(self.metric)
        return {
            "width": jnp.log(self.width),
            "center": jnp.asarray(self.center),
            "metric": jnp.log(metric) if self.diagonal else metric,
        }

    def with_params(self, params: dict[str, Array]) -> Self:
        """The member of this family whose `params` these are."""
        metric = jnp.exp(params["metric"]) if self.diagonal else params["metric"]
        return replace(self, width=jnp.exp(params["width"]), center=params["center"], metric=metric)
