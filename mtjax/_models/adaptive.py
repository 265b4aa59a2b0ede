"""Detection in coloured, spiky noise, from a recording of the noise alone."""

import abc
from dataclasses import KW_ONLY

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import cast_like, check_channels
from mtjax._base.backend import fetch
from mtjax._base.options import check_count
from mtjax._base.pytree import internal, static
from mtjax._base.recordings import widened
from mtjax._base.running.settings import with_own_settings
from mtjax._base.training_data import as_traced_data, checked_pair
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Trial
from mtjax._clutter.cells import signal_spans
from mtjax._clutter.design import tune_detector
from mtjax._clutter.laws import clutter_laws, score_of_one_cell
from mtjax._clutter.learning import Task
from mtjax._method.criteria import Criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, MTFunction
from mtjax._method.laws import Law
from mtjax._method.radial import Gaussian
from mtjax._method.scores import Score
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.base import FitRequest, Model, check_signals
from mtjax._models.diagnostics import warn_if_conjugate
from mtjax._models.pooled_distance import pooled_distance
from mtjax._search.design import Tuning
from mtjax._search.start import is_member

# What the design level is planned for where no α or no n is given. It matters little.
_USUAL_ALPHA, _USUAL_N = 0.1, 100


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

    @internal
    def spans_for(self, x: AnyArray) -> AnyArray:
        """`cell_vectors` for snapshots like x, in NumPy or JAX as they are."""
        vectors = self.cell_vectors()
        check_channels(x, vectors.shape[-1], "The model")
        vectors = (
            cast_like(vectors, x) if isinstance(x, jax.Array) else widened(np.asarray(vectors))
        )
        return signal_spans(vectors, x.dtype.kind == "c")

    @internal
    def task(self, x: AnyArray, criterion: Criterion | None, n: int, key: PRNGKeyArray) -> Task:
        """What to learn from snapshots like x."""
        snr_db, alpha = fetch((self.snr_db, getattr(criterion, "alpha", _USUAL_ALPHA)))
        return Task(self.spans_for(x), n, bool(self.cfar), snr_db, alpha, key)

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike | None) -> Score:
        """The best score for this u in the signal's cell, as if snapshots were independent."""
        x0, x1 = as_traced_data(x0, x1)
        return _score(self, weighted_by(u, x0), None if x1 is None else weighted_by(u, x1))

    def distance(self, x0: RecordingLike, x1: RecordingLike | None) -> Residual | Mahalanobis:
        """A `Mahalanobis` distance for the recordings, on which to build a u for `objective`."""
        return pooled_distance(*checked_pair(x0, x0 if x1 is None else x1))

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """`score`, for snapshots that come with their weights."""
        return _score(self, h0, h1)

    def laws(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> tuple[Law, Law]:
        return clutter_laws(self.task(x0, criterion, n, jax.random.key(0)), u, x0, x1)

    def needs_known_n(self) -> bool:
        return self.cfar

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
        is_plain = request.family in (Gaussian, Constant) or is_member(request.family)
        if request.search is not None or not is_plain:
            raise ValueError(
                f"{type(self).__name__} learns how to weigh a snapshot by itself. Leave out "
                "family and search, or use Detection on whitened data."
            )
        task = self.task(request.x0, request.criterion, request.n, request.key)
        return tune_detector(task, request.x0, request.x1, request.joins, is_scan=self.is_scan())

    def without_effect(self, request: FitRequest) -> list[str]:
        name, found = type(self).__name__, []
        if is_member(request.family) and not isinstance(request.family, Constant):
            found.append(
                f"{name} learns how to weigh a snapshot by itself, so the MT-function has no "
                "effect. Pass Constant(), or use Detection on whitened data."
            )
        if self.snr_db is not None and request.x1 is not None:
            found.append(
                f"{name} learns the signal's level from x1, so snr_db has no effect. Leave it out, "
                "or pass x1=None."
            )
        return found

    def lost_with_its_score(self) -> list[str]:
        settings = ["cfar=True"] * self.cfar + ["snr_db"] * (self.snr_db is not None)
        return [
            "its whitening",
            "its cells" if self.is_scan() else "its steering vector",
            *settings,
        ]

    def warnings(self, request: FitRequest) -> list[str]:
        return warn_if_conjugate(np.asarray(self.cell_vectors()), request.recordings, whiten=True)


@jax.jit
@with_own_settings
def _score(model: ClutterModel, h0: WeightedSnapshots, h1: WeightedSnapshots | None) -> Score:
    return score_of_one_cell(model.task(h0.x, None, _USUAL_N, jax.random.key(0)), h0, h1)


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

    def signals(self) -> AnyArray:
        return fetch(self.cell_vectors())[0].T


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
        check_count("cells", np.shape(self.steerings)[0])

    def cell_vectors(self) -> AnyArray:
        steerings: AnyArray = self.steerings
        return steerings[:, None]

    def is_scan(self) -> bool:
        return True

    def unknown_sources(self) -> int:
        return 2
