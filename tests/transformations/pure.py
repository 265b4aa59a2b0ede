"""All that we call pure. A new pure function gets a row in `ROWS`, and so joins every check."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import CASES, GOAL, Logistic, draw, steering

import mtjax as mt

N, SIZE = 20, 2000
A = steering().astype(np.complex64)
_rng = np.random.default_rng(0)
RECORDINGS = np.stack([draw(_rng, SIZE, level=k) for k in (0, 1)], 1)
ROWS0, WINDOWS = RECORDINGS[:, 0], draw(_rng, 100, N, level=1)
SEEDS, LEVELS = np.arange(4, dtype=np.uint32), np.float32([0.5, 1, 2, 3])
IS_PRESENT = np.arange(N)[None] < _rng.integers(1, N, (100, 1))


class Row(NamedTuple):
    """`function(data, settings)` builds its objects from `settings`, as a user's would.

    Attributes:
        data: has a first axis that may be sharded.
        settings: an array, or a tree of them.
        has_gradient: whether one is promised, in each argument that is not whole numbers.
    """

    function: Callable
    data: np.ndarray
    settings: object = A
    has_gradient: bool = True


def paper(a, family=mt.Gaussian):
    return family(4.0, mt.Residual(a)), mt.EnergyScore(a)


def general(a):
    cov = jnp.eye(8, dtype=a.dtype)
    score = mt.GaussianScore((0 * a, cov), (a, 2 * cov))
    return mt.Spline(4.0, mt.Mahalanobis(0 * a, cov)), score


def closures(a):
    """The user's formulas close over what is transformed."""
    u = mt.Custom(lambda rate, x: -rate * mt.Residual(a)(x), 0.1)
    return u, mt.CustomScore(lambda floor, x: jnp.log(floor + mt.EnergyScore(a)(x)), 1.0)


PAIRS = {
    "the paper's": paper,
    "linear": lambda a: (
        mt.Student(4.0, mt.Residual(jnp.stack([a, a[::-1] ** 2], 1))),
        mt.LinearScore(a, a[::-1] ** 2),
    ),
    "general": general,
    "anisotropic": lambda a: paper(a, mt.Anisotropic),
    "closures": closures,
    "a closure as the score": lambda a: (paper(a, Logistic)[0], closures(a)[1]),
}


def of_method():
    for name, pair in PAIRS.items():
        yield f"statistic, {name}", Row(lambda x, a, f=pair: mt.statistic(*f(a), x), WINDOWS)
    yield (
        "statistic, where",
        Row(lambda x, s: mt.statistic(*paper(s[0]), x, where=s[1]), WINDOWS, (A, IS_PRESENT)),
    )
    yield (
        "statistic, one long trial",
        Row(lambda x, a: mt.statistic(*paper(a), x), np.tile(ROWS0, (3, 1))),
    )
    yield "log_weight", Row(lambda x, a: [f(a)[0].log_weight(x) for f in PAIRS.values()], ROWS0)
    yield "scores", Row(lambda x, a: [f(a)[1](x) for f in PAIRS.values()], ROWS0)
    yield "weights", Row(lambda x, a: mt.weights(paper(a)[0], x), WINDOWS)
    yield "moments", Row(lambda x, a: mt.moments(paper(a)[0], x), WINDOWS)
    yield "asymptotics", Row(lambda x, a: mt.asymptotics(*paper(a), x, N), ROWS0)
    yield (
        "influence",
        Row(lambda x, a: mt.influence(paper(a)[0], x, 3 * a, score=paper(a)[1]), ROWS0),
    )

    def by_saddlepoint(x, a):
        h0, h1 = (mt.saddlepoint(*paper(a), x[:, k], N) for k in (0, 1))
        return GOAL.power(h0, h1), mt.Bayes().risk(h0, h1)

    yield "saddlepoint", Row(by_saddlepoint, RECORDINGS)

    def by_empirical(x, a):
        h0, h1 = (mt.empirical(mt.EnergyScore(a)(x[:, k])) for k in (0, 1))
        return GOAL.power(h0, h1), mt.Bayes().risk(h0, h1)

    yield "empirical", Row(by_empirical, RECORDINGS)

    def criteria(gap, rate):
        laws = mt.Normal(0 * gap, 1.0), mt.Normal(gap, 1.5)
        goal, bayes = mt.NeymanPearson(rate), mt.Bayes(rate, 20 * rate)
        return goal.threshold(*laws), goal.size(*laws), goal.power(*laws), bayes.risk(*laws)

    yield "criteria", Row(criteria, LEVELS, np.float32(0.1))


TESTS = {
    "MTTest with a floor": lambda a: mt.MTTest(*paper(a), floor=abs(a[0])),
    "CustomTest": lambda a: mt.CustomTest(lambda v, x: jnp.log(abs(x @ v.conj())).mean(), a),
    "TrainingFreeDetector": mt.TrainingFreeDetector,
    "CFARDetector": mt.CFARDetector,
    "TrainingFreeClassifier": lambda a: mt.TrainingFreeClassifier(0 * a, a),
    "GQLRT": lambda a: mt.baselines.GQLRT(mt.Detection(a)),
    "NSDD": mt.baselines.NSDD,
    "ZMNL": mt.baselines.ZMNL,
    "Median": lambda a: mt.baselines.Median(0 * a, a),
    "Tukey": lambda a: mt.baselines.Tukey(0 * a, a),
    "OmniscientLRT": lambda a: mt.baselines.OmniscientLRT(scene_of(a)),
}


def of_tests():
    for name, test in TESTS.items():
        yield name, Row(lambda x, a, f=test: f(a)(x), WINDOWS, has_gradient=name != "Tukey")


@functools.cache
def fitted(name):
    return jax.device_get(CASES[name].fit(*CASES[name].view(RECORDINGS).swapaxes(0, 1), N))


def of_model(name):
    case = CASES[name]
    x, windows = case.view(RECORDINGS), case.view(WINDOWS)

    def options(a):
        return {"n": N, "model": case.model(a), "score": case.score}

    def objective(x, a):
        family = mt.Gaussian if case.family is mt.Constant else case.family
        u = family(3.0, mt.Mahalanobis(0 * a, 20 * np.eye(8, dtype=np.float32)))
        u = case.test or u
        return mt.objective(u, x[:, 0], x[:, 1] if case.needs_x1 else None, GOAL, **options(a))

    def tune(x, a):
        return mt.tune(case.test or case.family, x[:, 0], x[:, 1], GOAL, **options(a)).test

    def parts(x, a):
        model, x0, x1 = case.model(a), x[:, 0], x[:, 1]
        return model.score(mt.Gaussian(3.0, model.distance(x0, x1)), x0, x1)

    def decide(x, rule):
        return rule(x), rule.scan(x) if name == "Scan" else None

    def slide(x, rule):
        return rule.slide(x, hop=5)

    rule = functools.partial(fitted, name)
    yield f"objective, {name}", Row(objective, x)
    if name in ("Detection", "Learned", "Discriminant", "AdaptiveDetection"):
        yield f"distance and score, {name}", Row(parts, x, has_gradient=False)
    yield f"tune, {name}", Row(tune, x, has_gradient=False)
    yield f"rule, {name}", Row(decide, windows, rule, has_gradient=False)
    yield f"slide, {name}", Row(slide, x[:, 0], rule, has_gradient=False)


NOISES = {
    "Gaussian": lambda level: mt.sim.GaussianNoise(),
    "contaminated": lambda level: mt.sim.ContaminatedNoise(0.25, level),
    "t": mt.sim.StudentNoise,
    "K": mt.sim.KNoise,
    "coloured": lambda level: mt.sim.ColouredNoise(mt.sim.KNoise(level), np.eye(8) + 0.1),
    "jammed": lambda level: mt.sim.JammedNoise(mt.sim.GaussianNoise(), A, level),
    "slow texture": lambda level: mt.sim.SlowTextureNoise(0.9, spread=level),
}


def scene_of(a, level=3.0, noise=mt.sim.StudentNoise):
    return mt.sim.DetectionScene(a, -level, noise(level))


def key_of(seeds):
    return jax.random.key(jnp.sum(seeds))


def of_simulator():
    both = (A, np.float32(3))

    def drawn(scene):
        return Row(lambda seeds, s: scene(*s).sample(key_of(seeds), 1, (4, N)), SEEDS, both)

    for name, noise in NOISES.items():
        yield f"sample, {name}", drawn(functools.partial(scene_of, noise=noise))
    yield (
        "noise.sample",
        Row(
            lambda seeds, level: [
                noise(level).sample(key_of(seeds), (N, 8)) for noise in NOISES.values()
            ],
            SEEDS,
            np.float32(3),
        ),
    )
    yield (
        "sample, classes",
        drawn(
            lambda a, level: mt.sim.ClassificationScene(a.real, a.imag, level, mt.sim.KNoise(level))
        ),
    )
    yield (
        "sample, wideband",
        drawn(
            lambda a, level: mt.sim.WidebandScene(
                a.real, level, mt.sim.GaussianNoise(), sample_rate=1, band=(0.1, 0.4)
            )
        ),
    )

    def statistics(seeds, s):
        tests = mt.baselines.GQLRT(mt.Detection(s[0])), mt.baselines.NSDD(s[0])
        return mt.sim.statistics(key_of(seeds), tests, scene_of(*s), 1, n=N, trials=8)

    def tail_rate(seeds, s):
        test, scene = mt.baselines.NSDD(s[0]), scene_of(*s)
        return mt.sim.tail_rate(key_of(seeds), test, scene, s[1], n=N, trials=512)

    def steering_vectors(angles, a):
        places = jnp.stack([a.real, a.imag], 1)
        return (
            mt.sim.ula_steering(8, angles),
            mt.sim.doppler_steering(8, angles),
            mt.sim.array_steering(places, angles, wavelength=abs(a[0])),
            mt.sim.plane_wave_delays(places, angles, speed=abs(a[0])),
        )

    yield "sim.statistics", Row(statistics, SEEDS, both)
    yield "sim.tail_rate", Row(tail_rate, SEEDS, both, has_gradient=False)
    yield "steering vectors", Row(steering_vectors, LEVELS)


def of_theory():
    def power(levels, s):
        a, rate = s
        return mt.theory.power(scene_of(a, levels.sum()), paper(a)[0], rate, n=300)

    def error_probability(levels, s):
        a, rate = s
        scene = mt.sim.ClassificationScene(a, 2 * a, -20.0, mt.sim.KNoise(levels.sum()))
        return mt.theory.error_probability(scene, paper(a)[0], rate, n=300)

    def exact_law(levels, s):
        a, rate = s
        scene = scene_of(a, levels.sum())
        h0, h1 = (mt.theory.exact_law(scene, paper(a)[0], k, n=N, floor=rate) for k in (0, 1))
        return mt.NeymanPearson(rate).power(h0, h1), mt.Bayes(rate).risk(h0, h1)

    yield "theory.exact_law", Row(exact_law, LEVELS, (A, np.float32(0.1)))
    yield "theory.power", Row(power, LEVELS, (A, np.float32(0.1)))
    yield "theory.error_probability", Row(error_probability, LEVELS, (A, np.float32(0.1)))


ROWS = dict(
    [
        *of_method(),
        *of_tests(),
        *(row for name in CASES for row in of_model(name)),
        *of_simulator(),
        *of_theory(),
    ]
)
