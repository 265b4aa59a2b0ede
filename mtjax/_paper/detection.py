"""Section VI-A: detection of a BPSK signal."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import stats

import mtjax as mt
from mtjax._paper import settings
from mtjax._paper.settings import WIDTHS, Effort, Point, Row
from mtjax._rules.rule import estimated_laws

ALPHA, CHANNELS = 1e-3, 8
SIZES = np.array([1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
NOISES = {"Gaussian": mt.sim.GaussianNoise(), "contaminated": mt.sim.ContaminatedNoise(0.25, 10.0)}

_NOISE_POWERS = (0.01, 0.1, 1.0, 10.0, 100.0)
_STEERING = np.asarray(mt.sim.ula_steering(CHANNELS, np.pi / 3))
_MODEL, _CRITERION = mt.Detection(_STEERING), mt.NeymanPearson(ALPHA)
_SELF_TUNING = {
    "MT-GQLRT_sub": mt.TrainingFreeDetector(_STEERING),
    "MT-GQLRT_mod": mt.CFARDetector(_STEERING),
}
_UNTRAINED = {
    "GQLRT": mt.baselines.GQLRT(_MODEL),
    "ZMNL-GQLRT": mt.baselines.ZMNL(_STEERING),
    "NSDD-GLRT": mt.baselines.NSDD(_STEERING),
}
_OURS = {
    "Spline": {"family": mt.Spline},
    "widely linear": {"model": mt.Detection(_STEERING, widely_linear=True)},
}


def _scene(noise: str, snr_db: float) -> mt.sim.DetectionScene:
    return mt.sim.DetectionScene(_STEERING, snr_db, NOISES[noise])


def _gaussian(width: ArrayLike) -> mt.Gaussian:
    return mt.Gaussian(width, mt.Residual(_STEERING))


@functools.partial(jax.jit, static_argnums=2)
def _theory(scene: mt.sim.DetectionScene, alpha: float, n: int) -> Array:
    return jax.lax.map(lambda w: mt.theory.power(scene, _gaussian(w), alpha, n=n), WIDTHS)


def against_width(noise: str, effort: Effort) -> list[Row]:
    """(39), its estimate (40) and the exact power, at −5 dB."""
    scene = _scene(noise, -5.0)
    estimate = stats.norm.sf(settings.fit_as_in_paper(scene, _CRITERION, 300, _MODEL).report.path)
    theory = _theory(scene, ALPHA, 300)
    exact = settings.exact_curve(_CRITERION.power, scene, _STEERING)
    return settings.width_rows({"theory (39)": theory, "estimate (40)": estimate, "exact": exact})


@functools.cache
def _trained(
    noise: str, snr_db: float, effort: Effort
) -> tuple[dict[str, Any], tuple[float, float]]:
    scene = _scene(noise, snr_db)
    tests = settings.trained_tests(scene, _CRITERION, _MODEL, _OURS)
    return tests, settings.vote_rates(scene, "rbf", effort)


@jax.jit
def _noise_power(w: Array) -> Array:
    return jax.vmap(_SELF_TUNING["MT-GQLRT_sub"].noise_power)(w)


@jax.jit
def _self_tuned(x: Array, noise_power: Array) -> dict[str, Array]:
    return {
        k: jax.vmap(t.evaluate_at_noise_power)(x, noise_power)[0] for k, t in _SELF_TUNING.items()
    }


@jax.jit
def _add_signal(w: Array, symbols: Array, amplitude: float) -> Array:
    return w + amplitude * symbols[..., None] * _STEERING[None, None]


def _statistics(tests: dict[Point, dict[str, Any]], w: Array, symbols: Array) -> Iterator[Any]:
    """Statistics by (point, test, hypothesis), at the points whose N is that of the noise."""
    # The signal changes neither P⊥x nor, under H0, a test that was not trained on it.
    power = _noise_power(w)
    null = _self_tuned(w, power) | {name: test(w) for name, test in _UNTRAINED.items()}
    for point in (point for point in tests if point.n == w.shape[1]):
        x = _add_signal(w, symbols, 10 ** (point.snr_db / 20))
        h0 = null | {name: test(w) for name, test in tests[point].items()}
        h1 = {name: test(x) for name, test in (_UNTRAINED | tests[point]).items()}
        for k, values in enumerate((h0, h1 | _self_tuned(x, power))):
            yield from (((point, name, k), value) for name, value in values.items())


def _voting_power(q0: float, q1: float, n: int, size: float) -> float:
    """The power of the count of votes, randomised at its threshold to have exactly this size."""
    h0, h1 = stats.binom(n, np.clip(q0, 1e-9, 1 - 1e-9)), stats.binom(n, np.clip(q1, 0, 1))
    count = h0.isf(size)
    return float(h1.sf(count) + (size - h0.sf(count)) / h0.pmf(count) * h1.pmf(count))


@functools.cache
def powers(noise: str, points: tuple[Point, ...], effort: Effort) -> dict[Point, list[Row]]:
    """At each point, every test's power at each of `SIZES`, which is the rows' x."""
    scenes = {point: _scene(noise, point.snr_db) for point in points}
    rules = {p: settings.fit_as_in_paper(scenes[p], _CRITERION, p.n, _MODEL) for p in points}
    exact = "MT-GQLRT_opt, exact size"
    tests = {p: _trained(noise, p.snr_db, effort)[0] | {exact: rules[p].test} for p in points}
    statistics, sizes = functools.partial(_statistics, tests), {point.n for point in points}
    found = settings.simulate(NOISES[noise], CHANNELS, sizes, effort, statistics)
    results: dict[Point, list[Row]] = {}
    for point in points:
        rows = results[point] = []
        for name in (*_SELF_TUNING, *_UNTRAINED, *tests[point]):
            rate = mt.sim.roc(found[point, name, 0], found[point, name, 1], sizes=SIZES).power
            rows += [
                Row(name, *r) for r in zip(SIZES, rate.value, rate.low, rate.high, strict=True)
            ]
        (q0, q1), margin = _trained(noise, point.snr_db, effort)[1], settings.vote_margin(effort)
        for size in SIZES.tolist():
            votes = (_voting_power(q0, q1 + shift, point.n, size) for shift in (0, -margin, margin))
            rows.append(Row("SVM", size, *votes))
            if point.n == 20:  # supplement F simulates every threshold
                continue
            threshold = float(mt.NeymanPearson(size).threshold(estimated_laws(rules[point])[0]))
            alarms, hits = (mt.sim.rate(found[point, exact, k] > threshold) for k in (0, 1))
            row = Row("MT-GQLRT_opt", size, *vars(hits).values())
            rows.append(row._replace(realised_size=float(alarms.value)))
            rows.append(
                Row("theory, best ω", size, float(_theory(scenes[point], size, point.n).max()))
            )
    return results


def _at_noise_powers(powers: tuple[float, ...], w: Array, _: Array) -> Iterator[Any]:
    for power in powers:
        x = w * power**0.5
        yield from (((name, power), t) for name, t in _self_tuned(x, _noise_power(x)).items())


def against_noise_power(effort: Effort) -> list[Row]:
    """The size on fresh trials at other noise powers, of thresholds that were set at power 1."""
    rows = []
    for noise, law in NOISES.items():
        simulate = functools.partial(settings.simulate, law, CHANNELS, {300}, effort)
        null = simulate(functools.partial(_at_noise_powers, (1.0,)))
        fresh = simulate(functools.partial(_at_noise_powers, _NOISE_POWERS), "fresh")
        for (name, power), values in fresh.items():
            rate = mt.sim.roc(null[name, 1.0], values, sizes=ALPHA).power
            rows.append(Row(f"{name}, {noise} noise", power, *vars(rate).values()))
    return rows
