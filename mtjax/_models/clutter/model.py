"""What the models share that need a recording of the noise alone."""

import abc
from dataclasses import KW_ONLY

import numpy as np
from jax.typing import ArrayLike

from mtjax._base.axis import Axis
from mtjax._base.options import check_count
from mtjax._base.pytree import internal, is_traced, static
from mtjax._base.types import HostRecording, RecordingLike
from mtjax._data.training import checked_pair
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Constant, Gaussian
from mtjax._models.clutter.targets import Shares, target_rows
from mtjax._models.model import FitRequest, Model, pooled_distance
from mtjax._tuning.samples import is_member

# What the design level is planned for where no α is given. It matters little.
USUAL_ALPHA = 0.1


class NoiseOnlyModel(Model, abc.ABC):
    """Base of `AdaptiveDetection`, `Scan` and `Wideband`."""

    _: KW_ONLY
    cfar: bool = static(default=False)
    snr_db: ArrayLike | None = None

    @internal
    @abc.abstractmethod
    def is_scan(self) -> bool:
        """Whether the rule is to have cells."""

    @internal
    @abc.abstractmethod
    def cell_count(self) -> int:
        """How many, or 0 if it is no scan."""

    @internal
    @abc.abstractmethod
    def shares_in(self, request: FitRequest) -> Shares:
        """What gives β along x0, in enough of the cells to see any target."""

    @internal
    def targets_in(self, request: FitRequest) -> np.ndarray:
        """Which rows of x0 look like the signal."""
        return target_rows(self.shares_in(request), len(request.x0), request.n)

    @internal
    def for_memory(self, n: int, memory: int, channels: int) -> "NoiseOnlyModel":
        """The model with the settings fixed that it would choose by the length of x0."""
        return self

    @internal
    def check_cells(self, count: int | None) -> None:
        """Refuse too many cells, and `coordinates` that are not one number for each."""
        given = getattr(self, "coordinates", None)
        if count is not None:
            check_count("cells", count)
        if given is not None and (np.shape(given) != (count,) or np.iscomplexobj(given)):
            raise ValueError(
                f"coordinates must be one real number for each of the {count or 0} cells of a "
                f"scan, but has shape {np.shape(given)}."
            )
        if given is not None and not is_traced(given) and not np.isfinite(given).all():
            raise ValueError("coordinates has NaN or infinite values. Pass finite ones.")

    def cell_axis(self) -> Axis | None:
        if (given := getattr(self, "coordinates", None)) is None:
            return None
        return Axis([float(str(value)) for value in np.asarray(given)], getattr(self, "unit", ""))

    def distance(self, x0: RecordingLike, x1: RecordingLike | None) -> Residual | Mahalanobis:
        """A `Mahalanobis` distance for the recordings, on which to build a u for `objective`."""
        return pooled_distance(*checked_pair(x0, x0 if x1 is None else x1))

    def needs_known_n(self) -> bool:
        return True

    def check_without_h1(self) -> None:
        pass

    def check(self, x: HostRecording) -> None:
        if self.snr_db is not None and (np.ndim(self.snr_db) or not np.abs(self.snr_db) <= 100):
            raise ValueError(f"snr_db must be None or from -100 to 100, but is {self.snr_db}.")

    @internal
    def check_request(self, request: FitRequest) -> None:
        """Refuse a family or a search."""
        is_plain = request.family in (Gaussian, Constant) or is_member(request.family)
        if request.search is not None or not is_plain:
            raise ValueError(
                f"{type(self).__name__} learns how to weigh a snapshot by itself. Leave out "
                "family and search, or use Detection on whitened data."
            )

    def unknown_sources(self) -> int:
        return 2 if self.is_scan() else super().unknown_sources()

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
            "its cells" if self.is_scan() else "its signal",
            *settings,
        ]
