"""The paper's detection problem."""

from dataclasses import KW_ONLY

from jax.typing import ArrayLike

from mtjax._base.arrays import check_vectors, real_parts
from mtjax._base.backend import fetch
from mtjax._base.pytree import static
from mtjax._base.types import AnyArray, HostRecording
from mtjax._method.families import MTFunction
from mtjax._method.scores import EnergyScore, Score, WidelyLinearEnergyScore
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.base import FitRequest, Model, check_signals
from mtjax._models.diagnostics import note_if_coloured, note_if_improper, warn_if_conjugate
from mtjax._models.shrinkage import shrunk_score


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

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        energy = EnergyScore(self.steering)
        if not self.widely_linear:
            return energy
        h0, h1 = (h._replace(x=real_parts(energy.projection(h.x)[:, None])) for h in (h0, h1))
        return WidelyLinearEnergyScore(self.steering, shrunk_score(h0, h1, None, centre=False))

    def fixed_score(self) -> Score | None:
        return None if self.widely_linear else EnergyScore(self.steering)

    def signals(self) -> AnyArray:
        steering: AnyArray = fetch(self.steering)
        return steering[:, None]

    def lost_with_its_score(self) -> list[str]:
        return ["widely_linear"] * self.widely_linear

    def warnings(self, request: FitRequest) -> list[str]:
        return warn_if_conjugate(self.signals().T[None], request.recordings)

    def notes(self, request: FitRequest) -> list[str]:
        proper = [] if self.widely_linear else request.recordings
        return note_if_coloured(request.x0) + note_if_improper(
            proper, lambda x: x @ self.signals().conj()
        )

    def check(self, x: HostRecording) -> None:
        check_signals(self, self.signals(), x)
        if not self.signals().any():
            raise ValueError("The steering vector is zero. Pass the signal's direction.")
