"""Models: what is known of the hypotheses, and so which score and distance to use."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import check_vectors, real_parts
from mtjax._base.pytree import Pytree, static
from mtjax._base.recordings import as_training_pair, column_medians
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import MTFunction
from mtjax._method.scores import (
    EnergyScore,
    GaussianScore,
    LinearScore,
    Score,
    WidelyLinearEnergyScore,
    WidelyLinearScore,
)
from mtjax._method.transform import snapshots
from mtjax._method.weighted import Moments, Weighted
from mtjax._models.robust import pooled_location
from mtjax._models.shrinkage import shrunk_score


class Model(Pytree):
    """Gives the score for a u, and the default distance."""

    def score(self, u: MTFunction, x0: Any, x1: Any) -> Score:
        """The score for this u, learning what it must from the recordings, `(N, p)` each."""
        x0, x1 = snapshots(x0), snapshots(x1)
        return self._score(u, Weighted(x0, u.log_weight(x0)), Weighted(x1, u.log_weight(x1)))

    def distance(self, x0: Any, x1: Any) -> Residual | Mahalanobis:
        """The distance on which `fit` builds a family, for the recordings, `(N, p)` each."""
        return self._distance(*as_training_pair(x0, x1))

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score:
        raise NotImplementedError

    def _fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data."""
        return None

    def _learns(self) -> bool:
        """Whether the score depends on the training data."""
        return False

    def _signals(self) -> np.ndarray | None:
        """The known signals as columns, `(p, q)`."""
        return None

    def _distance(self, x0: np.ndarray, x1: np.ndarray) -> Residual | Mahalanobis:
        signals = self._signals()
        if signals is None:
            return Mahalanobis(*pooled_location(x0, x1))
        return Residual(signals.astype(np.result_type(signals, 1j if np.iscomplexobj(x0) else 1)))

    def _assumed_proper(self, x: np.ndarray) -> np.ndarray | None:
        """The part of x whose impropriety the score ignores but could use."""
        return None

    def _check(self, x: np.ndarray) -> None:
        """Refuse values that make no sense for snapshots like x."""
        signals = self._signals()
        if signals is None:
            return
        name = type(self).__name__
        if len(signals) != x.shape[1]:
            raise ValueError(
                f"{name} was given vectors of {len(signals)} channels, but the data has "
                f"{x.shape[1]} (shape {x.shape}). Snapshots are rows; check the vectors' length."
            )
        if not np.isfinite(signals).all():
            raise ValueError(f"{name} was given NaN or infinite values. Pass finite vectors.")


class Learned(Model):
    """Nothing is known: both hypotheses' MT-moments are learned, and the score is (19).

    Its distance is a `Mahalanobis` with a robust centre and scatter that cover both classes.

    Args:
        widely_linear: model (Re x, Im x) as real Gaussian, which uses an improper signal such as
            BPSK. The signal's phase must stay as in training. It changes nothing for real data.
        shrinkage: how far each covariance moves towards the pooled diagonal, from 0 to 1. By
            default it moves towards the pooled covariance by (p/(p + effective size))², and
            10⁻⁵ of the pooled diagonal is added.
    """

    _: KW_ONLY
    widely_linear: bool = static(default=False)
    shrinkage: ArrayLike | None = None

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score:
        if not (self.widely_linear and jnp.iscomplexobj(h0.x)):
            return shrunk_score(h0, h1, self.shrinkage, centre=True)
        h0, h1 = (h._replace(x=real_parts(h.x)) for h in (h0, h1))
        return WidelyLinearScore(shrunk_score(h0, h1, self.shrinkage, centre=True))

    def _learns(self) -> bool:
        return True

    def _assumed_proper(self, x: np.ndarray) -> np.ndarray | None:
        return None if self.widely_linear else x - column_medians(x)

    def _check(self, x: np.ndarray) -> None:
        share = np.asarray(0 if self.shrinkage is None else self.shrinkage)
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"shrinkage must be None or from 0 to 1, but is {self.shrinkage}.")


class Detection(Model):
    """A random signal along a known steering vector, or noise alone: (31), with the score (36).

    Args:
        steering: a, `(p,)`, of any norm.
        widely_linear: learn the 2×2 MT-covariance of (Re aᴴx, Im aᴴx), which uses an improper
            signal such as BPSK. The signal's phase must stay as in training.
    """

    steering: ArrayLike
    _: KW_ONLY
    widely_linear: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_vectors(steering=self.steering)

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score:
        energy = EnergyScore(self.steering)
        if not self.widely_linear:
            return energy
        h0, h1 = (h._replace(x=real_parts(energy._project(h.x)[:, None])) for h in (h0, h1))
        return WidelyLinearEnergyScore(self.steering, shrunk_score(h0, h1, None, centre=False))

    def _fixed_score(self) -> Score | None:
        return None if self.widely_linear else EnergyScore(self.steering)

    def _learns(self) -> bool:
        return self.widely_linear

    def _signals(self) -> np.ndarray:
        return np.asarray(self.steering)[:, None]

    def _assumed_proper(self, x: np.ndarray) -> np.ndarray | None:
        return None if self.widely_linear else x @ self._signals().conj()

    def _check(self, x: np.ndarray) -> None:
        super()._check(x)
        if not self._signals().any():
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

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score:
        return self._fixed_score()

    def _fixed_score(self) -> Score:
        return LinearScore(self.a0, self.a1)

    def _signals(self) -> np.ndarray:
        return np.stack([np.asarray(self.a0), np.asarray(self.a1)], 1)

    def _check(self, x: np.ndarray) -> None:
        super()._check(x)
        if np.array_equal(self.a0, self.a1):
            raise ValueError("a0 and a1 are identical, so the score is zero. Pass two signals.")


class KnownMoments(Model):
    """The MT-moments are known for each u, as section IV assumes, and the score is (19).

    Args:
        fn: `fn(u)` gives `(Moments under H0, Moments under H1)`. It must be traceable.
    """

    fn: Callable[[Any], tuple[Moments, Moments]] = static()

    def _score(self, u: MTFunction, h0: Weighted, h1: Weighted) -> Score:
        both = self.fn(u)
        if not isinstance(both, tuple | list) or [isinstance(m, tuple | list) for m in both] != [
            True,
            True,
        ]:
            raise ValueError("fn(u) must give (Moments(mean0, cov0), Moments(mean1, cov1)).")
        return GaussianScore(*both)
