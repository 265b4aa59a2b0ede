"""The paper's test statistic (18), as a test and as a function."""

from dataclasses import KW_ONLY
from typing import Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Inexact

from mtjax._base.arrays import over_rows
from mtjax._base.pytree import as_leaf, as_tree, assemble, internal, is_traced, replace, stored
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, Params, PerTrial, Scalar, Trial, Trials, TrialsLike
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
    TunableScore,
    WidelyLinearScore,
)
from mtjax._method.transform import pairs_of, snapshots_for
from mtjax._method.weighted import Evaluation, Pairs, floored, weighted_mean
from mtjax._method.window_test import Test, Traits


class _Floor:
    """A field that is stored as None if it is known to be zero, which `jit` can then see."""

    def __get__(self, node: object, owner: type) -> ArrayLike:
        floor = None if node is None else vars(node).get("floor")
        return 0.0 if floor is None else floor

    def __set__(self, node: object, floor: ArrayLike) -> None:
        if floor is None or isinstance(floor, bool):
            raise TypeError(
                f"floor must be a number, but is {floor}. To have one chosen, use "
                "Detection(steering, floor=True)."
            )
        if np.ndim(floor) or not (is_traced(floor) or 0 <= float(np.asarray(floor)) < np.inf):
            raise ValueError(f"floor must be one finite number, 0 or more, but is {floor}.")
        vars(node)["floor"] = as_leaf(floor) if is_traced(floor) or np.asarray(floor) else None


class MTTest(Test):
    """The statistic Σuψ/(Σu + floor·n) of windows: `(..., n, p)` → `(...)`.

    Without a floor it is the paper's (18). With one, a window whose weights are all small says
    little, where dividing by Σu alone would make them large again.

    Args:
        u: the MT-function.
        score: ψ.
        floor: in the units of u, which for our families is at most 1. It pulls the statistic
            towards 0, so a score of 0 should speak for H0.

    Example:
        >>> test = mt.MTTest(mt.Constant(), mt.EnergyScore([1.0, 0.0]), floor=1.0)
        >>> float(test(jnp.array([[1.0, 0.0], [3.0, 0.0]])))
        2.5
    """

    u: MTFunction
    score: Score
    _: KW_ONLY
    floor: ArrayLike = _Floor()  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if (
            not hasattr(self.u, "log_weight")
            or isinstance(self.u, type)
            or not callable(self.score)
        ):
            raise TypeError(
                "Expected an MT-function and then a score, such as Gaussian(width, Residual(a)) "
                f"and EnergyScore(a), but got {self.u!r} and {self.score!r}."
            )
        vars(self)["score"] = as_tree(self.score)

    @internal
    def floor_or_none(self) -> Array | None:
        """The floor, unless it is known to be zero."""
        return stored(self, "floor")

    @property
    def params(self) -> Params:
        """What is tunable: u's parameters, a tunable score's, and the logarithm of a floor.

        They are a tuple of those that it has, in that order, or u's alone.
        """
        parts = [self.u.params]
        if isinstance(self.score, TunableScore):
            parts.append(self.score.params)
        if self.floor_or_none() is not None:
            parts.append(jnp.log(self.floor))
        return tuple(parts) if len(parts) > 1 else parts[0]

    def with_params(self, params: Params) -> Self:
        """The test whose `params` these are."""
        score, floor = self.score, self.floor_or_none()
        if not isinstance(score, TunableScore) and floor is None:
            params = (params,)
        if isinstance(score, TunableScore):
            score = score.with_params(params[1])
        if floor is not None:
            floor = jnp.exp(params[-1])
        return replace(self, u=self.u.with_params(params[0]), score=score, floor=floor)

    @internal
    def pairs(self, x: Trials) -> Pairs:
        """The log weight and the score at each snapshot, of which it is the plain weighted mean."""
        return floored(pairs_of(self.u, self.score, x), self.floor_or_none())

    def evaluate(self, x: Trials) -> Evaluation:
        form = fused_statistic if can_fuse(self.u, self.score, x) else plain_statistic
        return form(self.u, self.score, self.floor_or_none(), x)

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
        return sliding_mean(self.u, self.score, self.floor_or_none(), x, layout)

    def parts(self) -> dict[str, object]:
        floor = {} if self.floor_or_none() is None else {"floor": f"{self.floor:.4g}"}
        return {"weight u": self.u, "score": self.score} | floor

    def follow_own_code(
        self, x: AnyArray | jax.ShapeDtypeStruct, *, is_quick: bool = False
    ) -> None:
        follow_own_code(self.u, self.score, x, is_quick=is_quick)


def unchecked_test(u: MTFunction, score: Score | None, floor: ArrayLike | None = None) -> MTTest:
    """An `MTTest` for a search. Its score is None if that is still to be learned."""
    return assemble(MTTest, {"u": u, "score": score, "floor": floor})


def is_weighted_mean(test: object) -> TypeGuard[MTTest]:
    """Whether the test is an `MTTest` of single snapshots, so that its `pairs` say all."""
    return isinstance(test, MTTest) and not test.traits().uses_order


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
    return MTTest(u, score)(x)
