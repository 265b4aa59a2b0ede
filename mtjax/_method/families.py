"""What an MT-function is, and the families that are not radial."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.arrays import (
    as_array,
    cast_like,
    clip_parts,
    one_per_snapshot,
    over_rows,
    real_dtype,
)
from mtjax._base.kernels import energy, mapped_energy
from mtjax._base.pytree import Pytree, as_leaf, replace, static
from mtjax._base.types import Params, PerSnapshot, Snapshots, SnapshotsLike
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


class Custom(Pytree):
    """An MT-function from a formula.

    A snapshot at which the formula overflows gets weight zero, in values and in gradients.

    Args:
        fn: `fn(params, x)` gives log u, `(..., p)` → `(...)`. Define it once: each new function
            object compiles anew.
        params: any pytree of unconstrained real or complex numbers, best of order one. All
            of them are tuned, so let fn close over whatever is fixed, such as an index.

    Example:
        >>> def log_u(log_width, x):
        ...     return -jnp.sum(jnp.abs(x), axis=-1) / jnp.exp(log_width)
        >>> float(mt.Custom(log_u, 0.0).log_weight([1.0, -2.0]))
        -3.0
    """

    fn: Callable[[Params, Snapshots], PerSnapshot] = static()
    params: Params

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError("Custom(fn, params) takes the function first: fn(params, x) → log u.")
        vars(self)["params"] = jax.tree.map(as_leaf, self.params)

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """log u: `(..., p)` → `(...)`."""
        x = as_array(x)
        params = jax.tree.map(lambda leaf: cast_like(leaf, x), self.params)
        probe = jnp.asarray(self.fn(*lax.stop_gradient((params, x))))
        one_per_snapshot("fn", probe, x)
        probe = lax.stop_gradient(probe.astype(real_dtype(x)))
        if not probe.size:
            return probe
        # A `where` alone lets 0·∞ into the gradient, so fn sees a harmless snapshot instead.
        usable = jnp.isfinite(probe)
        harmless = x.reshape(-1, x.shape[-1])[jnp.argmax(jnp.where(usable, probe, -jnp.inf))]
        value = self.fn(params, jnp.where(usable[..., None], x, over_rows(harmless, x)))
        size = energy(lax.stop_gradient(x))
        huge = size > float(jnp.finfo(size.dtype).max) * 2.0**-20
        unusable = jnp.where(huge & jnp.isnan(probe), -jnp.inf, probe)
        return jnp.where(jnp.isnan(size), jnp.nan, jnp.where(usable, cast_like(value, x), unusable))

    def with_params(self, params: Params) -> Self:
        """The same formula with other parameters."""
        return replace(self, params=params)
