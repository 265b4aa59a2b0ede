"""MT-functions, scores and tests from a user's formula."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from mtjax._base.arrays import as_array, cast_like, one_per_snapshot, over_rows, real_dtype
from mtjax._base.kernels import energy
from mtjax._base.pytree import FrozenField, Pytree, copied, freeze, replace, static, stored, thaw
from mtjax._base.sharding import on_any_mesh
from mtjax._base.types import Params, PerSnapshot, Scalar, Snapshots, SnapshotsLike, Trial, Vector
from mtjax._method.window_test import Test


@on_any_mesh
def _row_of_least(values: PerSnapshot, x: Snapshots) -> Vector:
    return x.reshape(-1, x.shape[-1])[jnp.argmin(values)]


class Formula(Pytree):
    """A function of parameters and snapshots."""

    fn: Callable[[Params, Snapshots], Array] = static()
    params: Params = FrozenField()

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(
                f"{type(self).__name__}(fn, params) takes the function first: fn(params, x)."
            )

    def _params_like(self, x: Snapshots) -> Params:
        return jax.tree.map(lambda leaf: cast_like(leaf, x), stored(self, "params"))

    def with_params(self, params: Params) -> Self:
        """The same formula with other parameters."""
        return replace(self, params=copied(freeze(params)))


class _SnapshotFormula(Formula):
    """One with a value for each snapshot, which overflow cannot give a NaN gradient."""

    def _values(self, x: Snapshots) -> PerSnapshot:
        params = self._params_like(x)
        probe = jnp.asarray(self.fn(*thaw(lax.stop_gradient((params, x)))))
        one_per_snapshot("fn", probe, x)
        probe = lax.stop_gradient(probe.astype(real_dtype(x)))
        if probe.size == 0:
            return probe
        # A `where` alone lets 0·∞ into the gradient, so fn sees a harmless snapshot instead.
        usable, size = jnp.isfinite(probe), energy(lax.stop_gradient(x))
        harmless = _row_of_least(jnp.where(usable, abs(probe), jnp.inf), x)
        value = self.fn(thaw(params), jnp.where(usable[..., None], x, over_rows(harmless, x)))
        huge = size > float(jnp.finfo(size.dtype).max) * 2.0**-20
        unusable = jnp.where(huge & jnp.isnan(probe), -jnp.inf, probe)
        return jnp.where(jnp.isnan(size), jnp.nan, jnp.where(usable, cast_like(value, x), unusable))


class Custom(_SnapshotFormula):
    """An MT-function from a formula.

    A snapshot at which the formula overflows gets weight zero, in values and in gradients.

    Args:
        fn: `fn(params, x)` gives log u, `(..., p)` → `(...)`. Define it once: each new function
            object compiles anew.
        params: any pytree of unconstrained real or complex numbers, best of order one. All
            of them are tuned, so let fn close over whatever is fixed, such as an index. Of an
            Equinox or Flax network, only the inexact arrays are.

    Example:
        >>> def log_u(log_width, x):
        ...     return -jnp.sum(jnp.abs(x), axis=-1) / jnp.exp(log_width)
        >>> float(mt.Custom(log_u, 0.0).log_weight([1.0, -2.0]))
        -3.0
    """

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        """log u: `(..., p)` → `(...)`."""
        return self._values(as_array(x))


class CustomScore(_SnapshotFormula):
    """A score from a formula: `(..., p)` → `(...)`. `fit(..., score=)` tunes it together with u.

    Args:
        fn: `fn(params, x)` gives ψ, which is large under H1. Its scale does not matter, nor,
            without a floor, its offset.
        params: as for `Custom`.

    Example:
        >>> def psi(params, x):
        ...     return jnp.tanh(x @ params)
        >>> float(mt.CustomScore(psi, jnp.ones(2))([1.0, -1.0]))
        0.0
    """

    def __call__(self, x: SnapshotsLike) -> PerSnapshot:
        return self._values(as_array(x))


class CustomTest(Formula, Test):
    """Any statistic of a whole window, from a formula: `(..., n, p)` → `(...)`.

    `fit(..., test=)` tunes it and sets its threshold.

    Args:
        fn: `fn(params, window)` gives one real number for a window `(n, p)`, large under H1.
        params: as for `Custom`.

    Example:
        >>> def trimmed(log_limit, window):
        ...     return jnp.minimum(window**2, jnp.exp(log_limit)).mean()
        >>> mt.CustomTest(trimmed, 0.0)(jnp.array([[[0.5], [9.0]], [[0.0], [1.0]]])).tolist()
        [0.625, 0.5]
    """

    def statistic_of(self, x: Trial) -> Scalar:
        return self.fn(thaw(self._params_like(x)), x)
