"""The main programs are lowered for accelerators, which needs none, and inspected."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import mtjax as mt
from mtjax._base import kernels

A = ref.STEERING.astype(np.complex64)
X = ref.normal(np.random.default_rng(0), 500, 8).astype(np.complex64)
BATCH = jax.ShapeDtypeStruct((10_000, 300, 8), jnp.complex64)
NP, KEY = mt.NeymanPearson(0.05), jax.random.key(0)
U = mt.Spline(3.0, mt.Mahalanobis(0 * A, np.eye(8, dtype=np.complex64)))


def statistic():
    u = mt.Gaussian(5.0, mt.Residual(np.stack([A, 2 * A], 1)))
    return mt.statistic, (u, mt.LinearScore(A, 2 * A), BATCH)


def decision():
    return lambda rule, x: rule(x).pvalue, (mt.fit(X, 2 * X, NP, n=300), BATCH)


def scan():
    model = mt.Scan(ref.ula(np.linspace(-1, 1, 20)), cfar=True)
    return lambda rule, x: rule.scan(x), (mt.fit(X, None, NP, n=300, model=model), BATCH)


def adaptive():
    rule = mt.fit(X, None, NP, n=300, model=mt.AdaptiveDetection(ref.ula(np.arange(3)).T))
    return lambda rule, x: rule(x).pvalue, (rule, BATCH)


def sliding():
    rule = mt.fit(X, 2 * X, NP, n=300, model=mt.Discriminant())
    return lambda rule, x: rule.slide(x, hop=10).pvalue, (
        rule,
        jax.ShapeDtypeStruct((10**6, 8), X.dtype),
    )


def gradient():
    return jax.grad(lambda u, x: mt.objective(u, x, 2 * x, mt.Bayes(), n=30, model=mt.Learned())), (
        U,
        X,
    )


def tuning():
    return lambda x0, x1: jax.vmap(
        lambda *x: mt.tune(mt.Student, *x, NP, n=30, model=mt.Detection(A))
    )(x0, x1), (X[None], 2 * X[None])


def clutter_gradient():
    def loss(x):
        return mt.objective(mt.Constant(), x, None, NP, n=30, model=mt.Scan(ref.ula(np.arange(3))))

    return jax.grad(loss), (X,)


def simulator():
    scene = mt.sim.DetectionScene(A, 0.0, mt.sim.StudentNoise(3))

    def run(key):
        tests = (mt.baselines.GQLRT(mt.Detection(A)), mt.CFARDetector(A))
        return [mt.sim.statistics(key, test, scene, 1, n=300, trials=10_000) for test in tests]

    return run, (KEY,)


def lowered(program, *platforms):
    function, arguments = program()

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.structure(arguments).unflatten(leaves)))

    return jax.export.export(jax.jit(flat), platforms=platforms)(
        *jax.tree.leaves(arguments)
    ).mlir_module()


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize(
    "program",
    [statistic, decision, scan, adaptive, sliding, gradient, clutter_gradient, tuning, simulator],
)
@pytest.mark.slow
def test_no_float64_no_callback_and_full_precision(program):
    text = "\n".join(
        line.partition(" loc(")[0]
        for line in lowered(program, "cuda", "tpu").splitlines()
        if line[:4] != "#loc"
    )
    assert not re.search(r"[<x]f64>", text)
    assert "callback" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_an_accelerator_gets_larger_chunks_that_are_still_bounded():
    for platform, chunk in (("cuda", 10_000), ("tpu", 3334), ("cpu", 435)):
        assert f"tensor<{chunk}x300xf32>" in lowered(statistic, platform)


@pytest.mark.parametrize("platform", ["cpu", "tpu"])
def test_only_the_cpu_gets_its_tricks(platform):
    def program():
        return lambda x: kernels.mapped_energy(kernels.materialise(x), np.eye(8)), (BATCH,)

    text = lowered(program, platform)
    assert ("stablehlo.while" in text) == ("tensor<3000000x" in text) == (platform == "cpu")


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_only_a_gpu_gets_the_statistic_without_a_loop_or_a_branch(as_on, platform):
    as_on(platform)
    program = jax.make_jaxpr(mt.statistic)(
        mt.Student(5.0, mt.Residual(A)), mt.EnergyScore(A), BATCH
    )
    assert bool(re.search(r"(cond|scan|while)\[", str(program))) == (platform == "cpu")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "ignore:.*trials hold a NaN")
def test_the_forms_for_accelerators_agree_with_those_for_the_cpu(rng, as_on):
    noises = (ref.contaminated, ref.normal, ref.autoregressive, ref.normal)
    sets = np.array([ref.detection_data(rng, 0.0, 2000, noise) for noise in noises], np.complex64)
    sets[3, 1, 17] = np.nan
    models = (mt.Learned(), mt.Discriminant(lags=2, adam=False), mt.Scan(ref.ula(np.arange(20))))
    models += (
        mt.Discriminant(adam=False),
        mt.Classification(A, 2 * A),
        mt.Classification(A, 1j * A[::-1] + 1),
    )
    rules = [mt.fit(X, 2 * X, NP, n=20, model=model) for model in models]

    def tune(x, model):
        return mt.tune(mt.Gaussian, *x, NP, n=20, model=model).u.width

    gapped = np.resize(sets[0], (6000, 20, 8))
    gapped[::7, 2:19] = gapped[::7, 2:3]

    def results():
        found = [
            jax.vmap(tune, (0, None))(sets, model) for model in (mt.Detection(A), mt.Learned())
        ]
        found += [rules[0](gapped).statistic]
        found += [jax.jit(lambda x: rules[4].slide(x, hop=5).statistic)(gapped.reshape(-1, 8))]
        return found + [rule(sets[:3].reshape(-1, 20, 8)).statistic for rule in rules]

    on_the_cpu = results()
    for platform in ("tpu", "cuda"):
        as_on(platform)
        program = jax.make_jaxpr(jax.vmap(tune, (0, None)))(sets, mt.Detection(A))
        assert "f32[4,2000]" in str(program)
        for found, expected in zip(results(), on_the_cpu, strict=True):
            np.testing.assert_allclose(found, expected, 1e-3, 1e-4)
