"""MT-functions: what one is, the radial families of the paper and beyond, and others."""

from collections.abc import Callable
from dataclasses import KW_ONLY, fields
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.arrays import (
    as_array,
    cast_like,
    clip_parts,
    finite_above,
    over_rows,
    real_dtype,
)
from mtjax._base.compiling import with_own_settings
from mtjax._base.kernels import energy, mapped_energy
from mtjax._base.overrides import hook, overrides
from mtjax._base.pytree import Pytree, as_tree, copied, internal, replace, static
from mtjax._base.types import Params, PerSnapshot, SnapshotsLike
from mtjax._base.warn import warn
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


class Radial(Pytree):
    """Base class of u(x) = g(d(x)/ω²). A subclass writes `profile` and adds positive fields.

    It inherits the overflow guards, the line search, cached distances, the tuned batch path
    and `theory`.

    Args:
        width: ω, in the units of the square root of the distance. Infinity makes u constant.
        distance: a function `(..., p)` → squared distance `(...)`.

    Example:
        >>> class Logistic(mt.Radial):
        ...     def profile(self, z):
        ...         return -jax.nn.softplus(z)
        >>> Logistic(2.0, mt.Residual([1.0, 0.0])).log_weight(jnp.ones((5, 2))).shape
        (5,)
    """

    width: ArrayLike
    distance: Callable[[Array], Array]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # The tuned paths cache the distance and call `profile`, so they would pass these by.
        if {"log_weight", "with_params"} & vars(cls).keys():
            raise TypeError(
                f"{cls.__name__} may define profile, but not log_weight or with_params. "
                "For a u that is more than a profile of a fixed distance, use Custom."
            )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.distance):
            raise TypeError(
                f"{type(self).__name__}(width, distance) needs a distance such as Residual(a), "
                f"but got {type(self.distance).__name__}."
            )
        vars(self)["distance"] = as_tree(self.distance)

    @hook
    def profile(self, z: Array) -> Array:
        """log u at z = d/ω², elementwise. z is finite and positive."""
        raise NotImplementedError(f"{type(self).__name__} must define profile(self, z).")

    @internal
    def log_weight_at(self, distance: Array) -> Array:
        """log u at these squared distances."""
        if np.ndim(self.width):
            raise ValueError(
                f"A width is a scalar, not of shape {np.shape(self.width)}. "
                "For many widths use jax.vmap, or LineSearch(widths)."
            )
        z = finite_above(distance) * (1 / cast_like(self.width, distance)) ** 2
        overflowed = (distance == jnp.inf) | (z == jnp.inf)
        # A root, a power or a logarithm has no finite slope at zero.
        least = jnp.finfo(z.dtype).tiny
        z = jnp.where(overflowed, 1, jnp.where(z < least, least, z))
        return jnp.where(overflowed, -jnp.inf, self.profile(z))

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """log u: `(..., p)` → `(...)`. It is −∞ where the distance overflows."""
        return self.log_weight_at(self.distance(as_array(x)))

    @property
    def params(self) -> dict[str, Array]:
        """The logarithm of each field but the distance, by name."""
        tunable = (field.name for field in fields(self) if not field.metadata.get("static"))
        return {name: jnp.log(getattr(self, name)) for name in tunable if name != "distance"}

    def with_params(self, params: dict[str, Array]) -> Self:
        """The member of this family whose `params` these are."""
        return replace(self, **{name: jnp.exp(value) for name, value in params.items()})


class Gaussian(Radial):
    """The paper's MT-function, u = exp(−d/ω²), (42) and (50): `(..., p)` → `(...)`.

    Example:
        >>> u = mt.Gaussian(2.0, mt.Residual([1.0, 0.0]))
        >>> float(u.log_weight([7.0, 4.0]))
        -4.0
    """

    def profile(self, z: Array) -> Array:
        """−z."""
        return -z


class Student(Radial):
    """u = (1 + d/ω²)^(−tail), which suits t noise: `(..., p)` → `(...)`.

    Args:
        tail: the exponent. From 1 up, u meets the robustness condition (15).
    """

    _: KW_ONLY
    tail: ArrayLike = 1.0

    def profile(self, z: Array) -> Array:
        """−tail·log(1 + z)."""
        return -cast_like(self.tail, z) * jnp.log1p(z)


# In log(d/ω²). A wider range covers more tail, with knots further apart.
_KNOT_RANGE = 3.5
# Close to the Gaussian profile where that has weight, so that a line search starts it well.
_GAUSSIAN_SLOPES = (0.05, 0.135, 0.37, 1.0, 2.7, 4.0, 4.0, 4.0)


class Spline(Radial):
    """A decreasing profile, piecewise linear in log u against log d: `(..., p)` → `(...)`.

    Its K knots are evenly spaced over log(d/ω²) ∈ [−3.5, 3.5], and u is flat before the first.

    Args:
        slopes: `(K,)`, positive: how fast log u falls after each knot. After the last it falls
            by `1 + slopes[-1]`, so that u always meets the robustness condition (15).
    """

    _: KW_ONLY
    slopes: ArrayLike = _GAUSSIAN_SLOPES  # type: ignore[assignment]

    def profile(self, z: Array) -> Array:
        """The spline at log z."""
        slopes = cast_like(self.slopes, z)
        if slopes.ndim != 1 or len(slopes) < 2:
            raise ValueError(f"A spline needs two or more slopes, (K,), but got {slopes.shape}.")
        knots = np.linspace(-_KNOT_RANGE, _KNOT_RANGE, len(slopes)).tolist()
        log_z = jnp.log(jnp.maximum(z, float(np.exp(knots[0] - 1))))
        fall = (1 + slopes[-1]) * jnp.maximum(log_z - knots[-1], 0)
        for k in range(len(knots) - 1):
            fall += slopes[k] * jnp.clip(log_z - knots[k], 0, knots[1] - knots[0])
        return -fall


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
        if overrides(self.distance, "__call__"):
            warn("Anisotropic uses a distance's residual, and never calls it. Override residual.")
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

    @with_own_settings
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
            "center": jnp.array(self.center),
            "metric": jnp.log(metric) if self.diagonal else jnp.array(metric),
        }

    def with_params(self, params: dict[str, Array]) -> Self:
        """The member of this family whose `params` these are."""
        center, metric = copied((params["center"], params["metric"]))
        metric = jnp.exp(metric) if self.diagonal else metric
        return replace(self, width=jnp.exp(params["width"]), center=center, metric=metric)
