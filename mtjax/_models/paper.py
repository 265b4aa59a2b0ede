"""The paper's models: detection, classification, and MT-moments that are known or learned."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import cast

import chex
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like, check_vectors, real_parts
from mtjax._base.backend import fetch, namespace
from mtjax._base.pytree import internal, static
from mtjax._base.types import AnyArray, ArrayT, HostRecording, Scalar, Trial
from mtjax._method.families import MTFunction
from mtjax._method.scatter import blend, diagonal_target, regularised
from mtjax._method.scores import (
    EnergyScore,
    GaussianScore,
    LinearScore,
    Score,
    WidelyLinearEnergyScore,
    WidelyLinearScore,
)
from mtjax._method.weighted import (
    Moments,
    WeightedSnapshots,
    effective_size,
    normalise,
    weighted_moments,
)
from mtjax._models.model import Assumption, FitRequest, Model, ModelTraits, check_signals
from mtjax._tuning.tuning import Tuning


class Detection(Model):
    """A random signal along a known steering vector, or noise alone: (31), with the score (36).

    Args:
        steering: a, `(p,)`, of any norm.
        widely_linear: learn the 2×2 MT-covariance of (Re aᴴx, Im aᴴx), which uses an improper
            signal such as BPSK. The signal's phase must stay as in training.
        floor: tune a floor under the weights with u, as `MTTest` has one. It gains where the
            noise's level changes from window to window, as when an impulse fills a whole one.
    """

    steering: ArrayLike
    _: KW_ONLY
    widely_linear: bool = static(default=False)
    floor: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(steering=self.steering)
        if not isinstance(self.floor, bool | np.bool_):
            raise TypeError(
                f"floor must be True or False, but is {self.floor!r}. To give a floor its value, "
                "use MTTest(u, score, floor=...)."
            )

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        energy = EnergyScore(self.steering)
        if not self.widely_linear:
            return energy
        h0, h1 = (h._replace(x=real_parts(energy.projection(h.x)[:, None])) for h in (h0, h1))
        return WidelyLinearEnergyScore(self.steering, shrunk_score(h0, h1, None, centre=False))

    def fixed_score(self) -> Score | None:
        return None if self.widely_linear else EnergyScore(self.steering)

    def model_traits(self) -> ModelTraits:
        assumptions: list[Assumption] = ["white"]
        if not self.widely_linear:
            assumptions.append("proper")
        if not self.widely_linear and not self.floor:
            assumptions.append("steady")
        signals = fetch(cast(AnyArray, self.steering))[:, None]
        return ModelTraits(
            signals, has_floor=bool(self.floor), settings=["widely_linear"], assumptions=assumptions
        )

    def check(self, x: HostRecording) -> None:
        check_signals(self, np.asarray(self.steering)[:, None], x)
        if not np.any(self.steering):
            raise ValueError("The steering vector is zero. Pass the signal's direction.")


class Classification(Model):
    """One of two known signals in noise: (43), with the score (47).

    Args:
        a0: the signal under H0, `(p,)`.
        a1: the signal under H1, `(p,)`.
    """

    a0: ArrayLike
    a1: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(a0=self.a0, a1=self.a1)

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        return LinearScore(self.a0, self.a1)

    def fixed_score(self) -> Score:
        return LinearScore(self.a0, self.a1)

    def model_traits(self) -> ModelTraits:
        both = fetch([self.a0, self.a1])
        return ModelTraits(namespace(both).stack(both, 1))

    def check(self, x: HostRecording) -> None:
        check_signals(self, np.stack([self.a0, self.a1], 1), x)
        if np.array_equal(self.a0, self.a1):
            raise ValueError("a0 and a1 are identical, so the score is zero. Pass two signals.")


class KnownMoments(Model):
    """The MT-moments are known for each u, as section IV assumes, and the score is (19).

    Args:
        fn: `fn(u)` gives `(Moments under H0, Moments under H1)`. It must be traceable.
    """

    fn: Callable[[MTFunction], tuple[Moments, Moments]] = static()

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        both = self.fn(u)
        is_pair = isinstance(both, tuple | list) and len(both) == 2
        if not is_pair or not all(isinstance(part, tuple | list) for part in both):
            raise ValueError("fn(u) must give (Moments(mean0, cov0), Moments(mean1, cov1)).")
        return GaussianScore(*both)

    def model_traits(self) -> ModelTraits:
        return ModelTraits(uses_snapshots=False)


class Learned(Model):
    """Nothing is known: both hypotheses' MT-moments are learned, and the score is (19).

    Its distance is a `Mahalanobis` with a robust centre and scatter that cover both classes.

    Args:
        widely_linear: model (Re x, Im x) as real Gaussian, which uses an improper signal such as
            BPSK. The signal's phase must stay as in training.
        shrinkage: how far each covariance moves towards the pooled diagonal, from 0 to 1. By
            default it moves towards the pooled covariance by (p/(p + effective size))², and
            10⁻⁵ of the pooled diagonal is added.
    """

    _: KW_ONLY
    widely_linear: bool = static(default=False)
    shrinkage: ArrayLike | None = None

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        first, second = (h._replace(x=self.view(h.x)) for h in (h0, h1))
        return self.viewed(shrunk_score(first, second, self.shrinkage, centre=True), h0.x)

    @internal
    def view(self, x: ArrayT) -> ArrayT:
        """What the Gaussian densities are of."""
        is_split = self.widely_linear and x.dtype.kind == "c"
        return real_parts(x) if is_split else x

    @internal
    def gaussian_score(self, moments: Sequence[Moments], sizes: Sequence[Scalar]) -> GaussianScore:
        """The score of the view, from each class's moments and effective size."""
        return regularised_score(moments, sizes, self.shrinkage)

    @internal
    def viewed(self, score: GaussianScore, x: Trial) -> Score:
        """A score of the view, as a score of snapshots like x."""
        return WidelyLinearScore(score) if self.widely_linear and x.dtype.kind == "c" else score

    def model_traits(self) -> ModelTraits:
        settings = ["widely_linear"] * self.widely_linear + ["shrinkage"] * (
            self.shrinkage is not None
        )
        if self.widely_linear:
            return ModelTraits(settings=settings, assumptions=["unordered"])
        return ModelTraits(settings=settings, assumptions=["proper", "unordered"])

    def tuned(self, request: FitRequest) -> Tuning:
        is_idle = self.widely_linear and request.x0.dtype.kind != "c"
        text = "The data is real, so widely_linear has no effect. Leave it out."
        return super().tuned(request).with_warnings([text] * is_idle)

    def check(self, x: HostRecording) -> None:
        share = np.asarray(0 if self.shrinkage is None else self.shrinkage)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"shrinkage must be None or from 0 to 1, but is {self.shrinkage}.")


def shrunk_score(
    h0: WeightedSnapshots, h1: WeightedSnapshots, shrinkage: ArrayLike | None, *, centre: bool
) -> GaussianScore:
    """The score (19) on both classes' MT-moments, with regularised covariances."""
    chex.assert_equal_shape_suffix([h0.x, h1.x], 1)
    weights = [normalise(h.log_weight) for h in (h0, h1)]
    both = [weighted_moments(w, h.x) for w, h in zip(weights, (h0, h1), strict=True)]
    if not centre:
        both = [Moments(0 * mean, cov + jnp.outer(mean, mean.conj())) for mean, cov in both]
    return regularised_score(both, [effective_size(w) for w in weights], shrinkage)


def regularised_score(
    both: Sequence[Moments], sizes: Sequence[Scalar], shrinkage: ArrayLike | None
) -> GaussianScore:
    """The score (19) on these moments, whose covariances are shrunk by their effective sizes."""
    covs = [m.cov for m in both]
    if shrinkage is None:
        covs = regularised(covs, sizes)
    else:
        diagonal, stand_in = diagonal_target(blend(covs[0], covs[1], sizes[1] / sum(sizes)))
        covs = [blend(cov, diagonal, cast_like(shrinkage, cov)) + stand_in for cov in covs]
    return GaussianScore(*(Moments(m.mean, cov) for m, cov in zip(both, covs, strict=True)))
