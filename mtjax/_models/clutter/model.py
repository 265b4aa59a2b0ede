"""What the models of noise alone share, and the search of x0 for stretches like the signal."""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from mtjax._base.backend import fetch
from mtjax._base.options import check_count
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import internal, is_traced, static
from mtjax._base.types import AnyArray, AnyNumber, HostRecording, RecordingLike
from mtjax._data.training import checked_pair
from mtjax._method.criteria import Criterion
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, Gaussian
from mtjax._models.clutter.budget import SINGLE_FIT, Budget
from mtjax._models.clutter.noise import Task
from mtjax._models.clutter.scanning import Axis, Coverage
from mtjax._models.model import FitRequest, Model, ModelTraits, pooled_distance
from mtjax._tuning.start import is_member
from mtjax._tuning.tuning import Tuning

# A stretch is a target if its mean β is so many times (80% point − median) above the median. That
# is 5 standard deviations of normal noise, and holds while targets fill under a fifth of the time.
_SPREADS, _UPPER = 6.0, 0.8
# Among many cells some clutter burst always passes that. Each doubling of the cells adds this much,
# up to twice the whole. Tuned on IPIX seas, where without it a scan had 2.4 times its false alarms.
_SPREADS_A_DOUBLING = 1.5
# A target distorts the whitening that it is judged by, so the search is repeated without it.
_PASSES = 3
# A mean of fewer rows is too skewed to judge so, and a recording needs so many such stretches.
_SHORTEST, _FEWEST_STRETCHES = 32, 8

# From the rows to learn a whitening on, to β in each cell at evenly spaced rows of them all.
Shares = Callable[[Bool[np.ndarray, " N"]], Float[AnyArray, "places K"]]


def _target_rows(shares: Shares, size: int, n: int) -> Bool[np.ndarray, " N"]:
    """The rows of every stretch of 2n in which some cell's mean β stands out."""
    found, length = np.zeros(size, bool), max(2 * n, _SHORTEST)
    for _ in range(_PASSES if size >= _FEWEST_STRETCHES * length else 0):
        values = shares(~found)
        places = np.minimum(np.arange(size) * len(values) // size, len(values) - 1)
        width = max(2, length * len(values) // size)
        sums = np.cumsum(values, 0, float)
        means = sums[width:] - sums[:-width]
        is_known = np.bincount(places, found)[width // 2 + 1 :][: len(means)] > 0
        middle, upper = np.quantile(means[~is_known][:: max(1, width // 8)], [0.5, _UPPER], 0)
        spreads = min(_SPREADS + _SPREADS_A_DOUBLING * np.log2(values.shape[1]), 2 * _SPREADS)
        is_high = (means > middle + spreads * (upper - middle)).any(1) & (upper > middle).all()
        counts = np.cumsum(np.pad(is_high, (width + 1, width)))
        more = found | (counts[width:] > counts[:-width])[places]
        if np.array_equal(more, found) or more.mean() > 0.5:
            break
        found = more
    return found


# What the design level is planned for where no α is given. It matters little.
_USUAL_ALPHA = 0.1


class NoiseOnlyModel(Model, abc.ABC):
    """Base of the models that need no recording of H1."""

    @internal
    def coverage(self) -> Coverage:
        """Where it listens."""
        return Coverage()

    @internal
    @abc.abstractmethod
    def targets_in(self, request: FitRequest, budget: Budget) -> np.ndarray:
        """Which rows of x0 look like the signal."""

    @abc.abstractmethod
    def tuned(self, request: FitRequest, budget: Budget = SINGLE_FIT) -> Tuning:
        """`Model.tuned`, within a budget."""

    def distance(self, x0: RecordingLike, x1: RecordingLike | None) -> Residual | Mahalanobis:
        """A `Mahalanobis` distance for the recordings, on which to build a u for `objective`."""
        return pooled_distance(*checked_pair(x0, x0 if x1 is None else x1))


class SteeredModel(NoiseOnlyModel):
    """Base of `AdaptiveDetection`, `Scan` and `Wideband`, which know where to look."""

    _: KW_ONLY
    cfar: bool = static(default=False)
    snr_db: ArrayLike | None = None

    @internal
    @abc.abstractmethod
    def shares_in(self, request: FitRequest, budget: Budget) -> Shares:
        """What gives β along x0, in enough of the cells to see any target."""

    def targets_in(self, request: FitRequest, budget: Budget) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _target_rows(self.shares_in(request, budget), len(request.x0), request.n)

    def model_traits(self) -> ModelTraits:
        settings = ["cfar=True"] * self.cfar + ["snr_db"] * (self.snr_db is not None)
        signal = "its cells" if self.coverage().cells else "its signal"
        return ModelTraits(needs_h1=False, settings=["its whitening", signal, *settings])

    def check(self, x: HostRecording) -> None:
        if self.snr_db is not None and (np.ndim(self.snr_db) or not np.abs(self.snr_db) <= 100):
            raise ValueError(f"snr_db must be None or from -100 to 100, but is {self.snr_db}.")


def checked_axis(coordinates: ArrayLike | None, unit: str, cells: int) -> Axis | None:
    """Where a scan's cells lie, if that is known. Refuses too many cells, and `coordinates` that
    are not one number for each."""
    if cells:
        check_count("cells", cells)
    if coordinates is None:
        return None
    if np.shape(coordinates) != (cells,) or np.iscomplexobj(coordinates):
        raise ValueError(
            f"coordinates must be one real number for each of the {cells} cells of a scan, but has "
            f"shape {np.shape(coordinates)}."
        )
    if is_traced(coordinates):
        return None
    if not np.isfinite(given := np.asarray(coordinates)).all():
        raise ValueError("coordinates has NaN or infinite values. Pass finite ones.")
    return Axis([float(str(value)) for value in given], unit)


def task_of(
    model: SteeredModel,
    spans: AnyArray,
    n: int,
    criterion: Criterion | None,
    request: FitRequest | None,
    budget: Budget = SINGLE_FIT,
    mismatch: ArrayLike = 0.0,
) -> Task:
    """What the model is to learn. `objective` has no request, and so always the same key."""
    numbers = fetch((model.snr_db, mismatch, getattr(criterion, "alpha", _USUAL_ALPHA)))
    key = request.key if request else jax.random.key(0)
    return Task(
        spans,
        n,
        bool(model.cfar),
        *cast(tuple[AnyNumber | None, AnyNumber, AnyNumber], numbers),
        key,
        budget,
    )


def idle_arguments(model: NoiseOnlyModel, request: FitRequest) -> list[str]:
    """A warning for each argument that changes nothing. Refuses a family's class, or a search."""
    name, family, found = type(model).__name__, request.family, []
    if request.search is not None or not (family in (Gaussian, Constant) or is_member(family)):
        raise ValueError(
            f"{name} learns how to weigh a snapshot by itself. Leave out family and search, or use "
            "Detection on whitened data."
        )
    if is_member(family) and not has_fast_form(family, Constant):
        found.append(
            f"{name} learns how to weigh a snapshot by itself, so the MT-function has no effect. "
            "Pass Constant(), or use Detection on whitened data."
        )
    if isinstance(model, SteeredModel) and model.snr_db is not None and request.x1 is not None:
        found.append(
            f"{name} learns the signal's level from x1, so snr_db has no effect. Leave it out, or "
            "pass x1=None."
        )
    return found
