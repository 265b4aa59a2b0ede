"""Detection in coloured, spiky noise, from a recording of the noise alone."""

import abc
from dataclasses import KW_ONLY

import numpy as np
from jax.typing import ArrayLike

from mtjax._base.options import numpy_generator
from mtjax._base.pytree import internal, static
from mtjax._base.recordings import as_training_pair
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Trial
from mtjax._clutter.design import design_detector
from mtjax._clutter.traceable import clutter_pairs
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.laws import Normal
from mtjax._method.radial import Gaussian
from mtjax._method.scores import Score
from mtjax._method.transform import snapshots
from mtjax._method.weighted import Pairs, WeightedSnapshots, normal_law
from mtjax._models.base import FitRequest, Model, check_signals
from mtjax._models.diagnostics import warn_if_conjugate
from mtjax._models.pooled_distance import pooled_distance
from mtjax._search.design import Tuning

# The false-alarm rate that a Bayes rule's signal level is planned for.
_BAYES_ALPHA = 0.1
# Outside `fit`, the default signal is this many standard deviations of a Gaussian statistic.
_DEFLECTION, _USUAL_N = 3.0, 100


class ClutterModel(Model, abc.ABC):
    """What `AdaptiveDetection` and `Scan` share."""

    _: KW_ONLY
    cfar: bool = static(default=False)
    snr_db: ArrayLike | None = None

    @internal
    @abc.abstractmethod
    def cell_vectors(self) -> AnyArray:
        """Rows that span each cell's signal, `(K, q, p)`."""

    @internal
    @abc.abstractmethod
    def is_scan(self) -> bool:
        """Whether the rule is to have cells."""

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike | None) -> Score:
        """The best score for this u, learned from the recordings without the guards of `fit`."""
        return self._pairs(u, snapshots(x0), None if x1 is None else snapshots(x1), _USUAL_N)[0]

    def distance(self, x0: RecordingLike, x1: RecordingLike | None) -> Residual | Mahalanobis:
        """A `Mahalanobis` distance for the recordings, on which to build a u for `objective`."""
        return pooled_distance(*as_training_pair(x0, x0 if x1 is None else x1))

    def _pairs(
        self, u: MTFunction, x0: Trial, x1: Trial | None, n: int
    ) -> tuple[Score, list[Pairs]]:
        power = _DEFLECTION / n**0.5 if self.snr_db is None else 10 ** (self.snr_db / 10)
        return clutter_pairs(self.cell_vectors(), u, x0, x1, cfar=self.cfar, power=power)

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        return self.score(u, h0.x, h1.x)

    def laws(self, u: MTFunction, x0: Trial, x1: Trial | None, n: int) -> list[Normal]:
        return [normal_law(pairs, n) for pairs in self._pairs(u, x0, x1, n)[1]]

    def check_without_h1(self) -> None:
        pass

    def check(self, x: HostRecording) -> None:
        vectors, name = np.asarray(self.cell_vectors()), type(self).__name__
        if (
            vectors.shape[-1] != x.shape[1]
            and x.shape[1] in vectors.shape[:2]
            and len(x) > x.shape[1]
        ):
            layout = (
                "a row for each steering vector, (K, p)" if self.is_scan() else "columns, (p, q)"
            )
            raise ValueError(
                f"{name} was given vectors of {vectors.shape[-1]} channels, but the data has "
                f"{x.shape[1]}. They look transposed: it takes {layout}. Pass the transpose, .T."
            )
        check_signals(self, vectors.reshape(-1, vectors.shape[-1]).T, x)
        if not (used := vectors.any((1, 2))).all():
            which = f"Row {used.argmin()} of the bank" if self.is_scan() else "The steering vector"
            raise ValueError(f"{which} is zero. Pass the signal's direction, or leave it out.")
        if self.snr_db is not None and (np.ndim(self.snr_db) or not np.abs(self.snr_db) <= 100):
            raise ValueError(f"snr_db must be None or from -100 to 100, but is {self.snr_db}.")

    def tuned(self, request: FitRequest) -> Tuning:
        if request.search is not None or request.family not in (Gaussian, Constant):
            raise ValueError(
                f"{type(self).__name__} learns how to weigh a snapshot by itself. Leave out "
                "family and search, or use Detection on whitened data."
            )
        return design_detector(
            request.x0,
            request.x1,
            np.asarray(self.cell_vectors()),
            n=request.n,
            cfar=bool(self.cfar),
            is_scan=self.is_scan(),
            snr_db=None if self.snr_db is None else np.asarray(self.snr_db).item(),
            alpha=float(getattr(request.criterion, "alpha", _BAYES_ALPHA)),
            rng=numpy_generator(request.key),
        )

    def warnings(self, request: FitRequest) -> list[str]:
        return warn_if_conjugate(np.asarray(self.cell_vectors()), request.recordings, whiten=True)


class AdaptiveDetection(ClutterModel):
    """A random signal along a known vector or in a known subspace, in coloured, spiky noise.

    It needs no H1 recording: `fit(noise, None, ...)`. The rule whitens by Tyler's scatter of the
    noise, and scores a snapshot by its energy and the share of that along the signal. How is
    learned by adding a Gaussian signal to the noise, or from x1 if there is one.

    Args:
        steering: `(p,)`, or the columns of `(p, q)`, in the data's own coordinates and of any
            norm. For real data, a complex vector stands for its real and imaginary parts.
        cfar: make the statistic independent of the noise level, at some cost in power.
        snr_db: the signal's power to design for, over a whitened channel's typical noise. By
            default it is the level at which detection is in doubt.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> noise = mt.sim.JammedNoise(mt.sim.KNoise(1.0), mt.sim.ula_steering(8, -0.3), 30.0)
        >>> scene = mt.sim.DetectionScene(a, -3.0, noise)
        >>> x0 = scene.sample(jax.random.key(0), 0, (30_000,))
        >>> rule = mt.fit(x0, None, mt.NeymanPearson(1e-3), n=64, model=mt.AdaptiveDetection(a))
        >>> rule(scene.sample(jax.random.key(1), 1, (3, 64))).reject.tolist()
        [True, True, True]
    """

    steering: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steering) not in (1, 2) or not np.size(self.steering):
            raise ValueError(
                "steering must be a vector (p,) or the columns of a subspace (p, q), but has "
                f"shape {np.shape(self.steering)}."
            )

    def cell_vectors(self) -> AnyArray:
        steering: AnyArray = self.steering
        return steering.reshape(len(steering), -1).T[None]

    def is_scan(self) -> bool:
        return False

    def signals(self) -> np.ndarray:
        return np.asarray(self.cell_vectors())[0].T


class Scan(ClutterModel):
    """`AdaptiveDetection` of a signal along any one of a bank of directions or Dopplers.

    Each cell is levelled by its own law under H0. The statistic is the largest, α is for the
    whole scan, and `rule.scan(x)` gives every cell.

    Args:
        steerings: a steering vector in each row, `(K, p)`.
        cfar: as for `AdaptiveDetection`.
        snr_db: as for `AdaptiveDetection`.

    Example:
        >>> bank = mt.sim.doppler_steering(8, np.arange(16) / 16)
        >>> scene = mt.sim.DetectionScene(bank[5], 5.0, mt.sim.KNoise(1.0))
        >>> x0 = scene.sample(jax.random.key(0), 0, (30_000,))
        >>> rule = mt.fit(x0, None, mt.NeymanPearson(0.01), n=64, model=mt.Scan(bank))
        >>> rule.scan(scene.sample(jax.random.key(1), 1, (3, 64))).argmax(-1).tolist()
        [5, 5, 5]
    """

    steerings: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steerings) != 2 or not np.size(self.steerings):
            raise ValueError(
                f"A bank has a steering vector in each row, (K, p), but has shape "
                f"{np.shape(self.steerings)}. For one direction use AdaptiveDetection."
            )

    def cell_vectors(self) -> AnyArray:
        steerings: AnyArray = self.steerings
        return steerings[:, None]

    def is_scan(self) -> bool:
        return True

    def unknown_sources(self) -> int:
        return 2
