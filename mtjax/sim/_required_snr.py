"""The signal-to-noise ratio at which a test reaches a power."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray, PyTree

from mtjax._base.backend import is_tracing
from mtjax._base.imports import special
from mtjax._base.options import check_count, check_probability
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, as_tree, is_traced, replace, static, stored
from mtjax._base.trials import run_trials
from mtjax._base.warn import warn
from mtjax._calibration.monte_carlo import MonteCarlo, Sampler, SimulatedTrial, trial_type
from mtjax._method.criteria import NeymanPearson, check_criterion
from mtjax._method.window_test import Test
from mtjax.sim._rates import Rate, ordered_statistics, power_at, threshold_at
from mtjax.sim._scenes import DetectionScene, Scene, WidebandScene
from mtjax.sim._statistics import statistics, tests_for

Levels = Float[np.ndarray, "tests levels"]

# In dB: the first look around the scene's own SNR, and later ones around the last estimate.
_WIDE = np.linspace(-66, 66, 45)
_NEAR = np.array([-6, -1.6, -0.5, -0.15, 0, 0.15, 0.5, 1.6, 6])
# Trials in one call, which are also those of a rough look.
_BATCH, _TRIALS = 1000, 20_000
# Beyond so many random numbers, a threshold is found as for a rate that is too small to count.
_MOST_DRAWN = 2**32


def _sampler(scene: Scene, snr_db: Array | float, hypothesis: int) -> Sampler:
    return as_tree(replace(scene, snr_db=snr_db).sampler(hypothesis))


class _Sweep(Pytree):
    """Each test's statistic at its own SNRs, on one draw of the noise."""

    scene: Scene
    tests: list[Test]
    levels: Array | np.ndarray
    hypothesis: int = static()
    n: int = static()

    def __call__(self, key: PRNGKeyArray) -> Array:
        def draw(snr_db: Array) -> Array:
            return SimulatedTrial(_sampler(self.scene, snr_db, self.hypothesis), None, self.n).draw(
                key
            )

        # What does not depend on the SNR is computed once.
        windows = jax.vmap(jax.vmap(draw))(jnp.asarray(self.levels))
        return jnp.stack([test.evaluate(x)[0] for test, x in zip(self.tests, windows, strict=True)])


class _Experiment:
    """Powers at chosen SNRs, all from the same random numbers."""

    def __init__(
        self,
        key: PRNGKeyArray,
        tests: list[Test],
        scene: Scene,
        alpha: float,
        n: int,
        confidence: float,
    ) -> None:
        self.keys, self.tests, self.scene = jax.random.split(key), tests, scene
        self.alpha, self.n, self.confidence = alpha, n, confidence
        self.elements = trial_type(as_tree(scene.sampler(0)), n).size

    def swept(self, levels: Levels, hypothesis: int, trials: int) -> np.ndarray:
        """Statistics, `(tests, levels, trials)`."""

        def batch(part: Levels, index: int) -> np.ndarray:
            sweep = _Sweep(self.scene, self.tests, part, hypothesis, self.n)
            key = jax.random.fold_in(self.keys[hypothesis], index)
            return np.asarray(run_trials(key, sweep, _BATCH, elements=self.elements * part.size))

        parts = np.split(levels, levels.shape[1] // len(_NEAR), 1)
        indices = range(math.ceil(trials / _BATCH))
        found = [np.concatenate([batch(part, index) for index in indices]) for part in parts]
        return np.moveaxis(np.concatenate(found, 2), 0, -1)

    def counted_threshold(self, values: np.ndarray) -> Rate:
        return threshold_at(ordered_statistics(values), np.asarray(self.alpha), self.confidence)

    def far_threshold(self, test: Test, sampler: Sampler) -> Rate:
        method = MonteCarlo(sampler, trials=1).for_goal(NeymanPearson(self.alpha), None)
        law, _, _, _, warnings = method.simulate(test, self.n, self.keys[0])
        for text in warnings:
            warn(text)
        error = float(law.error(law.isf(self.alpha)))
        margin = special.ndtri((1 + self.confidence) / 2) * error
        rates = special.ndtr(special.ndtri(self.alpha) + np.array([0, margin, -margin]))
        return Rate(*np.asarray(law.isf(rates)))

    def trials_for(self, alarms: float, copies: int) -> int | None:
        """Those that give about so many false alarms, or None if a tenth of that is too costly."""
        trials = math.ceil(alarms / self.alpha)
        most = min(_MOST_DRAWN // self.elements, 2**26) // copies
        return min(trials, max(most // 4, trials // 10)) if trials // 10 <= most else None

    def fixed_thresholds(self, alarms: float) -> list[Rate]:
        """Each test's, where H0 does not depend on the SNR."""
        trials = self.trials_for(alarms, 1)
        if trials is None:
            return [self.far_threshold(test, self.scene.sampler(0)) for test in self.tests]
        found = statistics(
            self.keys[0], self.tests, self.scene, 0, n=self.n, trials=max(trials, _BATCH)
        )
        return [self.counted_threshold(values) for values in found]

    def thresholds(self, levels: Levels, alarms: float) -> list[list[Rate]]:
        """Each test's at each of its SNRs."""
        trials = self.trials_for(alarms, len(_NEAR))
        if trials is None:
            return [
                [self.far_threshold(test, _sampler(self.scene, level, 0)) for level in own]
                for test, own in zip(self.tests, levels.tolist(), strict=True)
            ]
        return [list(map(self.counted_threshold, own)) for own in self.swept(levels, 0, trials)]

    def powers(self, levels: Levels, thresholds: list[list[Rate]], trials: int) -> np.ndarray:
        """The power and the ends of its interval, `(tests, 3, levels)`."""
        found = np.empty((len(levels), 3, levels.shape[1]))
        swept = self.swept(levels, 1, trials)
        for test, level in np.ndindex(levels.shape):
            ordered = ordered_statistics(swept[test, level])
            power = power_at(ordered, thresholds[test][level], self.confidence)
            found[test, :, level] = power.value, power.high, power.low
        return found


def _crossing(levels: np.ndarray, powers: np.ndarray, wanted: float) -> float:
    """The lowest SNR with that power, or ±∞ if the levels do not enclose it."""
    first = int(np.argmax(powers >= wanted))
    if not first:
        return -np.inf if powers[0] >= wanted else np.inf
    around = slice(first - 1, first + 1)
    deviates = special.ndtri(
        powers[around].clip(min(wanted / 2, 1e-4), max(wanted / 2 + 0.5, 1 - 1e-4))
    )
    return float(np.interp(special.ndtri(wanted), deviates, levels[around]))


def _search(experiment: _Experiment, power: float, trials: int) -> np.ndarray:
    """Each test's SNR and the ends of its interval, `(tests, 3)`."""
    scene = experiment.scene
    is_fixed = has_fast_form(scene, DetectionScene) or has_fast_form(scene, WidebandScene)
    fixed = experiment.fixed_thresholds(trials / 20) if is_fixed else None

    def look(centres: np.ndarray, offsets: np.ndarray, trials: int) -> np.ndarray:
        levels = centres[:, None] + offsets[None]
        if fixed is None:
            thresholds = experiment.thresholds(levels, trials / 20)
        else:
            thresholds = [[own] * len(offsets) for own in fixed]
        powers = experiment.powers(levels, thresholds, trials)
        pairs = zip(levels, powers, strict=True)
        return np.array([[_crossing(own, each, power) for each in curves] for own, curves in pairs])

    centres = np.full(len(experiment.tests), stored(scene, "snr_db"), float)
    first = found = look(centres, _WIDE, _BATCH)
    for count in (_BATCH, trials):
        centres = np.where(np.isfinite(found[:, 0]), found[:, 0], centres)
        found = look(centres, _NEAR, count)
    is_reached = np.isfinite(first[:, 0])
    if not np.isfinite(found[is_reached]).all():  # a flat curve needs a wider look
        found = np.where(np.isfinite(found), found, look(centres, _WIDE, trials))
    return np.where(is_reached[:, None], found, first)


def required_snr(
    key: PRNGKeyArray,
    test: PyTree[Callable[..., object]],
    scene: Scene,
    alpha: float,
    *,
    n: int,
    power: float = 0.9,
    trials: int | None = None,
    confidence: float = 0.95,
) -> PyTree[Rate]:
    """The scene's `snr_db` at which a test has this power, at exactly this false-alarm rate.

    The test stays as it is, and is not tuned anew for each SNR. Every SNR and every test sees the
    same noise. The interval includes the threshold's error. It cannot run under `jit`.

    Args:
        key: the random key.
        test: a `Rule`, a baseline, a training-free test, or a JAX function of one trial `(n, p)`.
            A list, tuple or dict of them gives a result of that form.
        scene: the source of snapshots. The search reaches 66 dB from its own SNR, and beyond that
            it warns and gives ±∞.
        alpha: the false-alarm rate.
        n: snapshots in a trial.
        power: the detection rate.
        trials: under H1. Under H0 it takes up to a twentieth as many false alarms. Four times as
            many halve the error. By default 20 000, or 100 000 if those leave more than ±0.1 dB.
        confidence: of the interval.

    Returns:
        A `Rate` in dB.

    Example:
        >>> scene = mt.sim.DetectionScene([1.0], 0.0, mt.sim.GaussianNoise(), signal="gaussian")
        >>> test = mt.baselines.GQLRT(mt.Detection([1.0]))
        >>> snr = mt.sim.required_snr(jax.random.key(0), test, scene, 0.01, n=1, power=0.5)
        >>> round(float(snr.value) * 2) / 2  # exactly 7.52
        7.5
    """
    if is_tracing() or is_traced((key, test, scene, alpha, power)):
        raise TypeError("required_snr searches on the host, so call it outside jit, vmap and grad.")
    for name, value in {"alpha": alpha, "power": power, "confidence": confidence}.items():
        check_probability(name, value)
    check_criterion(NeymanPearson(alpha))
    if power <= alpha:
        raise ValueError(
            f"power must be above alpha = {alpha}, which takes no signal, but is {power}."
        )
    if np.ndim(getattr(scene, "snr_db", [])):
        raise TypeError("The scene must have one number as its snr_db, as DetectionScene has.")
    n, sampler = check_count("n", n), as_tree(scene.sampler(1))
    tests, form = jax.tree.flatten(
        tests_for(test, sampler, n), is_leaf=lambda node: isinstance(node, Test)
    )
    experiment = _Experiment(key, tests, scene, float(alpha), n, confidence)
    found = _search(experiment, power, _TRIALS if trials is None else check_count("trials", trials))
    reached = found[np.isfinite(found[:, 0])]
    if trials is None and (reached[:, 2] - reached[:, 1] > 0.2).any():
        found = _search(experiment, power, 5 * _TRIALS)
    if not np.isfinite(found[:, 0]).all():
        warn(
            f"A test does not pass through the power {power:g} within {_WIDE[-1]:g} dB of the "
            "scene's SNR, so its result is infinite. Check that it is large under H1."
        )
    return jax.tree.unflatten(form, [Rate(*own) for own in found])
