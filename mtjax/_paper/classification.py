"""Section VI-B: classification of two known signals."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import stats

import mtjax as mt
from mtjax._paper import settings
from mtjax._paper.settings import WIDTHS, Effort, Point, Row
from mtjax.sim._rates import binomial_rate

PRIOR0, CHANNELS = 0.6, 10
NOISES = {"Gaussian": mt.sim.GaussianNoise(), "t": mt.sim.StudentNoise(0.2)}

_A0, _A1 = (s * np.exp(-1j * np.pi * np.arange(CHANNELS) / CHANNELS) for s in (5, 5.25))
_MODEL, _CRITERION = mt.Classification(_A0, _A1), mt.Bayes(PRIOR0)
_GAP = float(np.linalg.norm(_A1 - _A0) ** 2)
# For every other test, H1 only adds ‖a₁ − a₀‖² to the statistic's value under H0.
_NONLINEAR = ("omniscient LRT", "GGD-QLRT")
_OURS = {
    "Gaussian, guarded": {},
    "Spline": {"family": mt.Spline},
    "Student": {"family": mt.Student},
}


def _scene(noise: str, snr_db: float) -> mt.sim.ClassificationScene:
    return mt.sim.ClassificationScene(_A0, _A1, snr_db, NOISES[noise])


def noise_scale(snr_db: float) -> float:
    return _GAP**0.5 * 10 ** (-snr_db / 20)


@functools.partial(jax.jit, static_argnums=1)
def _theory(scene: mt.sim.ClassificationScene, n: int) -> Array:
    def error(width: Array) -> Array:
        u = mt.Gaussian(width, mt.Residual(np.stack([_A0, _A1], 1)))
        return mt.theory.error_probability(scene, u, PRIOR0, n=n)

    return jax.lax.map(error, WIDTHS)


def against_width(noise: str, effort: Effort) -> list[Row]:
    """(48), its estimate (49) and the exact error, at −18 dB."""
    scene = _scene(noise, -18.0)
    estimate = np.exp(settings.fit_as_in_paper(scene, _CRITERION, 300, _MODEL).report.path)
    exact = settings.exact_curve(_CRITERION.risk, scene, np.stack([_A0, _A1], 1))
    curves = {"theory (48)": _theory(scene, 300), "estimate (49)": estimate, "exact": exact}
    return settings.width_rows(curves)


@functools.cache
def _trained(
    noise: str, snr_db: float, effort: Effort
) -> tuple[dict[str, Any], tuple[float, float]]:
    scene = _scene(noise, snr_db)
    tests = settings.trained_tests(scene, _CRITERION, _MODEL, _OURS)
    tests["MT-GQLRT_sub"] = mt.TrainingFreeClassifier(_A0, _A1, prior0=PRIOR0, widths=WIDTHS)
    return tests, settings.vote_rates(scene, "linear", effort)


@functools.cache
def _equivariant(noise: str) -> dict[str, Any]:
    """Tests that scale with the noise, so that their values on unit noise serve every SNR."""
    unit_noise = _scene(noise, 10 * np.log10(_GAP))
    return {
        "GQLRT": mt.baselines.GQLRT(_MODEL),
        "Median-GQLRT": mt.baselines.Median(_A0, _A1),
        "Tukey-GQLRT_sub": mt.baselines.Tukey(_A0, _A1),
        "Tukey-GQLRT_opt": mt.baselines.Tukey.fit(*settings.training(unit_noise), model=_MODEL),
    }


@jax.jit
def _snapshots(w: Array, sigma: float, signal: Array) -> Array:
    return signal[None, None] + sigma * w


def _statistics(
    noise: str, tests: dict[Point, dict[str, Any]], w: Array, _: Array
) -> Iterator[Any]:
    """Statistics by (point, test, hypothesis), at the points whose N is that of the noise."""
    unit = {name: np.asarray(test(w), float) for name, test in _equivariant(noise).items()}
    for point in (point for point in tests if point.n == w.shape[1]):
        sigma = noise_scale(point.snr_db)
        x0, x1 = _snapshots(w, sigma, _A0), _snapshots(w, sigma, _A1)
        h0 = {name: np.asarray(test(x0), float) for name, test in tests[point].items()}
        for name, value in (h0 | {k: sigma * v for k, v in unit.items()}).items():
            yield (point, name, 0), value
            yield (point, name, 1), tests[point][name](x1) if name in _NONLINEAR else value + _GAP


def _best_threshold(t0: np.ndarray, t1: np.ndarray) -> float:
    values = np.concatenate([t0, t1])
    order = np.argsort(values)
    change = np.where(order < len(t0), -PRIOR0, 1 - PRIOR0)
    return float(values[order[np.argmin(np.cumsum(change))]])


def _error(t0: np.ndarray, t1: np.ndarray, threshold: Any = None) -> tuple[float, ...]:
    """The error and its interval. Without a threshold, each half of the trials sets the other's."""
    if threshold is None:
        halves = [_best_threshold(t0[k::2], t1[k::2]) for k in (1, 0)]
        threshold = np.resize(halves, len(t0))
    errors = PRIOR0 * (t0 > threshold).sum() + (1 - PRIOR0) * (t1 <= threshold).sum()
    return tuple(vars(binomial_rate(errors, len(t0))).values())


def _voting_error(q0: float, q1: float, n: int) -> float:
    counts = np.arange(-1, n + 1)
    misses = stats.binom.cdf(counts, n, np.clip(q1, 0, 1))
    return float((PRIOR0 * stats.binom.sf(counts, n, q0) + (1 - PRIOR0) * misses).min())


@functools.cache
def errors(noise: str, points: tuple[Point, ...], effort: Effort) -> dict[Point, list[Row]]:
    """At each point, every test's probability of error."""
    scenes = {point: _scene(noise, point.snr_db) for point in points}
    rules = {p: settings.fit_as_in_paper(scenes[p], _CRITERION, p.n, _MODEL) for p in points}
    optimal = "MT-GQLRT_opt"
    tests = {p: _trained(noise, p.snr_db, effort)[0] | {optimal: rules[p].test} for p in points}
    statistics, sizes = functools.partial(_statistics, noise, tests), {p.n for p in points}
    found = settings.simulate(NOISES[noise], CHANNELS, sizes, effort, statistics)
    results: dict[Point, list[Row]] = {}
    for point in points:
        rows = results[point] = []
        for name in (*_equivariant(noise), *tests[point]):
            # Supplement F simulates every threshold.
            given = float(rules[point].threshold) if name == optimal and point.n != 20 else None
            rows.append(Row(name, 0, *_error(found[point, name, 0], found[point, name, 1], given)))
        (q0, q1), margin = _trained(noise, point.snr_db, effort)[1], settings.vote_margin(effort)
        votes = (_voting_error(q0, q1 + shift, point.n) for shift in (0, margin, -margin))
        rows.append(Row("SVM", 0, *votes))
        if point.n != 20:
            rows.append(Row("theory, best ω", 0, float(_theory(scenes[point], point.n).min())))
    return results
