"""The exact law in place of splitting, for a radial test in compound noise.

There an outlier counts only once it is almost aligned with the signal, and no moves find that.
"""

from typing import NamedTuple, cast

import jax
import numpy as np

from mtjax._base.backend import is_tracing
from mtjax._base.imports import special
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import replace
from mtjax._base.trials import run_trials
from mtjax._calibration.monte_carlo import exact_tail_of
from mtjax._method.families import Radial
from mtjax._method.scores import EnergyScore, LinearScore
from mtjax._method.window_test import Test
from mtjax.sim._exact import ExactLaw, is_resolved
from mtjax.sim._noise import CompoundNoise, GaussianNoise
from mtjax.sim._scenes import ClassificationScene, DetectionScene, Sampler
from mtjax.sim._sufficient import sufficient_trial
from mtjax.sim._textures import tabulated


class _Tail(NamedTuple):
    """One law, or two from independent tables of a texture that has no quadrature."""

    laws: list[ExactLaw]
    has_hidden_outliers: bool

    def thresholds(self, rates: np.ndarray) -> np.ndarray:
        return self.laws[0].thresholds(rates)

    def rates(self, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        deviates, errors = zip(
            *(law.deviates_and_errors(thresholds) for law in self.laws), strict=True
        )
        rates = special.ndtr(-np.array(deviates))
        rate, error = rates.mean(0), np.max(errors, 0) + np.ptp(rates, 0)
        return rate, error, is_resolved(rate, error) | np.isinf(thresholds)


@exact_tail_of.register
def _exact_tail_of_scene(sampler: Sampler, test: Test, n: int) -> _Tail | None:
    trial = sufficient_trial(sampler, test, n)
    if trial is None or not isinstance(sampler.scene, DetectionScene | ClassificationScene):
        return None
    if not (has_fast_form(trial.score, EnergyScore) or has_fast_form(trial.score, LinearScore)):
        return None
    if not is_tracing() and np.isnan(run_trials(jax.random.key(0), trial, 4096, elements=n)).any():
        return None  # splitting says so
    noise = cast(CompoundNoise, sampler.scene.noise)
    noises = [noise] if noise.has_quadrature() else tabulated(noise)
    samplers = (replace(sampler, scene=replace(sampler.scene, noise=own)) for own in noises)
    laws = [ExactLaw(own, trial.u, trial.score, trial.floor, n, trial.rank) for own in samplers]
    return _Tail(laws, isinstance(trial.u, Radial) and type(noise) is not GaussianNoise)
