"""What the paper's experiments have in common."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

import mtjax as mt
from mtjax._base.progress import progress
from mtjax._base.warn import without_warnings
from mtjax._method.criteria import Criterion
from mtjax.sim._noise import Noise

WIDTHS = np.linspace(1, 100, 100)
TRAINING = 30_000
# The snapshots in memory at once, for the longest trial.
_CHUNK_SNAPSHOTS = 200_000


class Effort(NamedTuple):
    """How thoroughly to run."""

    trials: int
    svm_training: int
    svm_votes: int
    stride: int  # takes every so many points of a sweep


FULL = Effort(100_000, TRAINING, 1_000_000, 1)
QUICK = Effort(5_000, 3_000, 100_000, 3)


class Point(NamedTuple):
    """A sample size and an SNR in dB."""

    n: int
    snr_db: float


class Row(NamedTuple):
    """One point of one curve, with its 95% interval where it has one."""

    curve: str
    x: float
    value: float
    low: float = np.nan
    high: float = np.nan
    realised_size: float = np.nan


def key_for(purpose: str) -> Array:
    """A fixed key, so that a panel is the same whichever others are run."""
    return jax.random.key(("training 0", "training 1", "trials", "votes", "fresh").index(purpose))


def training(scene: mt.sim.DetectionScene | mt.sim.ClassificationScene) -> tuple[Array, ...]:
    """Both training sequences. Their noise is the same at every SNR."""
    return tuple(scene.sample(key_for(f"training {k}"), k, TRAINING) for k in (0, 1))


def _fit_quietly(
    scene: mt.sim.DetectionScene | mt.sim.ClassificationScene, criterion: Criterion, **options: Any
) -> mt.Rule:
    """`fit`, without its warnings: the sweeps go down to hopeless SNRs on purpose."""
    x0, x1 = training(scene)
    with without_warnings(mt.FitWarning):
        return mt.fit(x0, x1, criterion, **options)


def fit_as_in_paper(
    scene: mt.sim.DetectionScene | mt.sim.ClassificationScene,
    criterion: Criterion,
    n: int,
    model: mt.Detection | mt.Classification,
) -> mt.Rule:
    """MT-GQLRT_opt."""
    search = mt.LineSearch(WIDTHS)
    return _fit_quietly(scene, criterion, n=n, model=model, search=search, calibration="normal")


def trained_tests(
    scene: mt.sim.DetectionScene | mt.sim.ClassificationScene,
    criterion: Criterion,
    model: mt.Detection | mt.Classification,
    ours: dict[str, Any],
) -> dict[str, Any]:
    """The tests that depend on the SNR but not on N. `ours` names sets of options for `fit`."""
    tests: dict[str, Any] = {
        "omniscient LRT": mt.baselines.OmniscientLRT(scene),
        "GGD-QLRT": mt.baselines.GGD.fit(*training(scene), model=model),
    }
    # Only the statistic is used, so the cheapest calibration will do.
    common = {"n": 300, "model": model, "calibration": "normal"}
    for name, options in ours.items():
        tests[f"ours: {name}"] = _fit_quietly(scene, criterion, **common | options).test
    return tests


def exact_curve(
    figure: Callable[..., Array],
    scene: mt.sim.DetectionScene | mt.sim.ClassificationScene,
    signals: np.ndarray,
) -> Array:
    """A figure of both hypotheses' exact laws, at N = 300 and each of `WIDTHS`."""

    def at(width: Array) -> Array:
        u = mt.Gaussian(width, mt.Residual(signals))
        return figure(*(mt.theory.exact_law(scene, u, k, n=300) for k in (0, 1)))

    return jax.lax.map(at, WIDTHS)


def width_rows(curves: dict[str, Any]) -> list[Row]:
    """Rows from curves that have a value for each of `WIDTHS`."""
    return [
        Row(name, width, value)
        for name, curve in curves.items()
        for width, value in zip(WIDTHS, np.asarray(curve), strict=True)
    ]


def vote_rates(
    scene: mt.sim.DetectionScene | mt.sim.ClassificationScene, kernel: str, effort: Effort
) -> tuple[float, float]:
    """How often an SVM trained in this scene votes for H1, under H0 and under H1."""
    x0, x1 = (x[: effort.svm_training] for x in training(scene))
    machine = mt.baselines.SVM.fit(x0, x1, kernel=kernel)
    shape = (effort.svm_votes // 1000, 1000)
    q0, q1 = (float(machine(scene.sample(key_for("votes"), k, shape)).mean()) for k in (0, 1))
    return q0, q1


def vote_margin(effort: Effort) -> float:
    """A 95% bound on the error of the difference of two vote rates."""
    return 1.96 * (0.5 / effort.svm_votes) ** 0.5


def _noise_chunks(
    noise: Noise, n: int, channels: int, effort: Effort, purpose: str
) -> Iterator[tuple[Array, Array]]:
    """Unit noise `(trials, n, channels)` and BPSK symbols `(trials, n)`, a chunk at a time."""
    size = max(d for d in range(1, _CHUNK_SNAPSHOTS // n + 1) if effort.trials % d == 0)
    with progress("Simulating", effort.trials, "trials") as show:
        for first in range(0, effort.trials, size):
            yield _draw(noise, jax.random.fold_in(key_for(purpose), first), (size, n, channels))
            show(first + size)


def simulate(
    noise: Noise,
    channels: int,
    sizes: set[int],
    effort: Effort,
    statistics: Callable[..., Any],
    purpose: str = "trials",
) -> dict[Any, np.ndarray]:
    """Join the named values that `statistics(noise, symbols)` yields. One draw serves every N."""
    # Results that were kept in small pieces would fragment the heap by gigabytes.
    found: dict[Any, np.ndarray] = collections.defaultdict(lambda: np.empty(effort.trials))
    for k, (w, symbols) in enumerate(_noise_chunks(noise, max(sizes), channels, effort, purpose)):
        for n in sorted(sizes):
            for name, values in statistics(w[:, :n], symbols[:, :n]):
                found[name][k * len(w) : (k + 1) * len(w)] = values
    return dict(found)


@functools.partial(jax.jit, static_argnums=2)
def _draw(noise: Noise, key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Array, ...]:
    keys = jax.random.split(key, shape[0] + 1)
    w = jax.vmap(lambda key: noise.sample(key, shape[1:]))(keys[1:])
    return w, jax.random.rademacher(keys[0], shape[:2], w.real.dtype)
