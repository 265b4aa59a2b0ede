"""Detection in coloured, spiky noise, from a recording of the noise alone."""

import abc
from dataclasses import KW_ONLY
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like, check_channels
from mtjax._base.backend import fetch
from mtjax._base.pytree import internal, static
from mtjax._base.rows import thin, widened
from mtjax._base.sharding import auto_sharded
from mtjax._base.types import AnyArray, HostRecording, RecordingLike, Scalar, Trial
from mtjax._data.training import as_traced_data
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.clutter.budget import SINGLE_FIT, Budget
from mtjax._models.clutter.cells import WhitenedNoise, signal_spans
from mtjax._models.clutter.model import (
    Shares,
    SteeredModel,
    checked_axis,
    idle_arguments,
    task_of,
)
from mtjax._models.clutter.narrowband_learning import (
    narrowband_laws,
    score_of_one_cell,
    tune_narrowband,
)
from mtjax._models.clutter.noise import Task
from mtjax._models.clutter.scanning import Coverage
from mtjax._models.clutter.whitening import learn_whitening
from mtjax._models.model import FitRequest, ModelTraits, check_signals, score_for
from mtjax._tuning.tuning import Tuning

# What the design level is planned for where no n is given. It matters little.
_USUAL_N = 100
# A budget of time: the rows times the cells in which x0 is searched for targets.
_MOST_SHARES = 2**22


class ClutterModel(SteeredModel):
    """What `AdaptiveDetection` and `Scan` share."""

    _: KW_ONLY
    mismatch: ArrayLike = 0.0

    @internal
    @abc.abstractmethod
    def cell_vectors(self) -> AnyArray:
        """Rows that span each cell's signal, `(K, q, p)`."""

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
    def task(
        self,
        x: AnyArray,
        criterion: Criterion | None,
        n: int,
        request: FitRequest | None = None,
        budget: Budget = SINGLE_FIT,
    ) -> Task:
        """What to learn from snapshots like x."""
        return task_of(self, self.spans_for(x), n, criterion, request, budget, self.mismatch)

    def score(self, u: MTFunction, x0: RecordingLike, x1: RecordingLike | None) -> Score:
        """The best score for this u in the signal's cell, as if snapshots were independent."""
        x0, x1 = as_traced_data(x0, x1)
        h1 = cast(WeightedSnapshots, None if x1 is None else weighted_by(u, x1))
        return score_for(self, u, weighted_by(u, x0), h1)

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """`score`, for snapshots that come with their weights."""
        return _score(self, h0, h1)

    def objective_at(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> Scalar:
        return criterion.loss(*narrowband_laws(self.task(x0, criterion, n), u, x0, x1))

    def check(self, x: HostRecording) -> None:
        vectors, name = np.asarray(self.cell_vectors()), type(self).__name__
        if (
            vectors.shape[-1] != x.shape[1]
            and x.shape[1] in vectors.shape[:2]
            and len(x) > x.shape[1]
        ):
            layout = (
                "a row for each steering vector, (K, p)"
                if isinstance(self, Scan)
                else "columns, (p, q)"
            )
            raise ValueError(
                f"{name} was given vectors of {vectors.shape[-1]} channels, but the data has "
                f"{x.shape[1]}. They look transposed: it takes {layout}. Pass the transpose, .T."
            )
        check_signals(self, vectors.reshape(-1, vectors.shape[-1]).T, x)
        if not (used := vectors.any((1, 2))).all():
            which = (
                f"Row {used.argmin()} of the bank"
                if isinstance(self, Scan)
                else "The steering vector"
            )
            raise ValueError(f"{which} is zero. Pass the signal's direction, or leave it out.")
        super().check(x)
        if np.ndim(self.mismatch) or not 0 <= np.asarray(self.mismatch) <= 0.95:
            raise ValueError(f"mismatch must be a share from 0 to 0.95, but is {self.mismatch}.")

    def tuned(self, request: FitRequest, budget: Budget = SINGLE_FIT) -> Tuning:
        idle = idle_arguments(self, request)
        task = self.task(request.x0, request.criterion, request.n, request, budget)
        return tune_narrowband(task, request, is_scan=isinstance(self, Scan)).with_warnings(idle)

    def shares_in(self, request: FitRequest, budget: Budget) -> Shares:
        x, spans = (
            request.x0,
            thin(self.spans_for(request.x0), max(1, _MOST_SHARES // len(request.x0))),
        )

        def shares(kept: np.ndarray) -> AnyArray:
            whitening = learn_whitening(x[thin(np.flatnonzero(kept), max(4096, 16 * x.shape[1]))])
            return WhitenedNoise.of(x, whitening, spans).observed().excess

        return shares


@jax.jit
@auto_sharded
def _score(model: ClutterModel, h0: WeightedSnapshots, h1: WeightedSnapshots | None) -> Score:
    return score_of_one_cell(model.task(h0.x, None, _USUAL_N), h0, h1)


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
        mismatch: the share of a target's whitened energy that may lie off its vector. More finds
            targets that are not quite as modelled, and also loud sources in a sidelobe.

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
        steering = cast(AnyArray, self.steering)
        return steering.reshape(len(steering), -1).T[None]

    def model_traits(self) -> ModelTraits:
        return super().model_traits()._replace(signals=fetch(self.cell_vectors())[0].T)


class Scan(ClutterModel):
    """`AdaptiveDetection` of a signal along any one of a bank of directions or Dopplers.

    Each cell is levelled by its own law under H0. The statistic is the largest, α is for the
    whole scan, and `rule.scan(x)` gives every cell.

    Args:
        steerings: a steering vector in each row, `(K, p)`.
        cfar: as for `AdaptiveDetection`.
        snr_db: as for `AdaptiveDetection`.
        mismatch: as for `AdaptiveDetection`.
        coordinates: a number for each cell, such as its bearing or Doppler, `(K,)`. Events and
            plots then give it.
        unit: what those are in, such as "degrees".

    Example:
        >>> bank = mt.sim.doppler_steering(8, np.arange(16) / 16)
        >>> scene = mt.sim.DetectionScene(bank[5], 5.0, mt.sim.KNoise(1.0))
        >>> x0 = scene.sample(jax.random.key(0), 0, (30_000,))
        >>> rule = mt.fit(x0, None, mt.NeymanPearson(0.01), n=64, model=mt.Scan(bank))
        >>> rule.scan(scene.sample(jax.random.key(1), 1, (3, 64))).argmax(-1).tolist()
        [5, 5, 5]
    """

    steerings: ArrayLike
    _: KW_ONLY
    coordinates: ArrayLike | None = None
    unit: str = static(default="")

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.steerings) != 2 or not np.size(self.steerings):
            raise ValueError(
                f"A bank has a steering vector in each row, (K, p), but has shape "
                f"{np.shape(self.steerings)}. For one direction use AdaptiveDetection."
            )
        self.coverage()  # refuses coordinates that do not fit

    def cell_vectors(self) -> AnyArray:
        return cast(AnyArray, self.steerings)[:, None]

    def coverage(self) -> Coverage:
        cells = np.shape(self.steerings)[0]
        return Coverage(cells, checked_axis(self.coordinates, self.unit, cells))
