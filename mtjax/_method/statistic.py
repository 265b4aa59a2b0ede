"""The paper's test statistic (18), as a test and as a function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from mtjax._base.arrays import check_snapshots, over_rows, to_host
from mtjax._base.pytree import as_tree
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, PerTrial, Scalar, Trial, Trials, TrialsLike
from mtjax._method.distances import Residual
from mtjax._method.families import MTFunction
from mtjax._method.fused import can_fuse, fused_statistic, plain_statistic, sliding_mean
from mtjax._method.own_code import follow_own_code
from mtjax._method.scores import (
    EnergyScore,
    GaussianScore,
    LinearScore,
    Score,
    StudentScore,
    WidelyLinearScore,
)
from mtjax._method.transform import pairs_of, snapshots_for
from mtjax._method.weighted import Evaluation, weighted_mean
from mtjax._method.window_test import Test, Traits


class MTTest(Test):
    """The statistic (18) of one MT-function and score."""

    u: MTFunction
    score: Score

    def evaluate(self, x: Trials) -> Evaluation:
        if can_fuse(self.u, self.score, x):
            return fused_statistic(self.u, self.score, x)
        return plain_statistic(self.u, self.score, x)

    def traits(self) -> Traits:
        return Traits(can_slide=True, has_steering=isinstance(self.score, EnergyScore))

    def signals(self) -> Inexact[np.ndarray, "p q"] | None:
        if isinstance(self.score, LinearScore):
            return np.stack([self.score.a0, self.score.a1], 1)
        if isinstance(self.score, EnergyScore):
            return np.asarray(self.score.steering)[:, None]
        if isinstance(self.score, GaussianScore | WidelyLinearScore | StudentScore):
            return None  # these are for any difference between the classes
        distance = getattr(self.u, "distance", None)
        if isinstance(distance, Residual):
            return np.reshape(distance.basis, (np.shape(distance.basis)[0], -1))
        return None

    def slide(self, x: Trials, layout: Windows) -> Evaluation:
        return sliding_mean(self.u, self.score, x, layout)

    def parts(self) -> dict[str, object]:
        return {"weight u": self.u, "score": self.score}

    def follow_own_code(
        self, x: AnyArray | jax.ShapeDtypeStruct, *, is_quick: bool = False
    ) -> None:
        follow_own_code(self.u, self.score, x, is_quick=is_quick)


class _MaskedTest(Test):
    """The statistic (18) of trials whose last channel says whether a snapshot is present."""

    u: MTFunction
    score: Score

    def follow_own_code(
        self, x: AnyArray | jax.ShapeDtypeStruct, *, is_quick: bool = False
    ) -> None:
        """`statistic` has done that, on the snapshots alone."""

    def statistic_of(self, x: Trial) -> Scalar:
        x, is_present = x[:, :-1], x[:, -1] != 0
        # u and the score never see an absent snapshot, which could put NaN into a gradient.
        stand_in = jax.lax.stop_gradient(jnp.where(is_present.any(), x[is_present.argmax()], 1))
        pairs = pairs_of(self.u, self.score, jnp.where(is_present[:, None], x, stand_in[None]))
        counts = is_present | ~is_present.any()
        pairs = pairs._replace(log_weight=jnp.where(counts, pairs.log_weight, -jnp.inf))
        return jnp.where(is_present.any(), weighted_mean(pairs)[0], jnp.nan)


def _with_mask(x: Trials, where: Array) -> Trials:
    """x with `where` as one more channel, so that the two are chunked and sharded together."""
    fits = where.shape[-1:] == x.shape[-2:-1] and where.ndim < x.ndim
    if not fits or any(
        a not in (1, b) for a, b in zip(where.shape[::-1], x.shape[-2::-1], strict=False)
    ):
        raise ValueError(
            f"where needs an entry for each snapshot, {x.shape[:-1]}, but has shape {where.shape}."
        )
    if where.dtype != bool:
        raise ValueError(
            f"where must be boolean, but is {where.dtype}. For trials of different lengths, pass "
            "arange(n) < lengths[:, None]."
        )
    # Unlike a concatenation, this takes either of the two sharded without the other.
    wider = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)])
    is_last = over_rows(np.arange(x.shape[-1] + 1) == x.shape[-1], x)
    return wider + (is_last & over_rows(where[..., None], x)).astype(x.dtype)


def statistic(
    u: MTFunction, score: Score, x: TrialsLike, *, where: ArrayLike | None = None
) -> PerTrial:
    """The test statistic (18), T = Σ φ̂(xₙ)·ψ(xₙ): `(..., N, p)` → `(...)`.

    A batch runs compiled and in chunks, and a NumPy array or memory map is streamed.

    Args:
        u: the MT-function.
        score: ψ.
        x: the trials.
        where: which snapshots are present, booleans `(..., N)`, for trials of different lengths.
            The others count for nothing, in gradients too, whatever they hold. A trial with none
            gives NaN. The batch is then copied once, and not streamed.

    Example:
        >>> x = jnp.array([[1.0, 0.0], [3.0, 0.0], [1e30, 1e30]])
        >>> u = mt.Gaussian(1.0, mt.Residual([1.0, 0.0]))
        >>> float(mt.statistic(u, mt.EnergyScore([1.0, 0.0]), x))
        5.0
    """
    score = as_tree(score)
    if where is not None:
        return _MaskedTest(u, score)(_with_mask(snapshots_for(u, score, x), jnp.asarray(where)))
    x = x if isinstance(x, jax.Array) else to_host(x)
    check_snapshots(x)
    follow_own_code(u, score, x, is_quick=True)
    return MTTest(u, score)(x)
