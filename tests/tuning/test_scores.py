"""Scores with parameters, networks, and optimisers."""

import functools
import inspect

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import mtjax as mt
from mtjax._tuning.steppers import optax_stepper

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, SHIFT = mt.NeymanPearson(0.05), np.array([0.5, -0.5, 0.0])
X0, X1 = np.random.default_rng(0).standard_t(3, (2, 4000, 3)) + np.array([[0 * SHIFT], [SHIFT]])
TRIALS = np.random.default_rng(1).standard_t(3, (2000, 20, 3))
SHORT = mt.GradientAscent(optax.adam(0.02), steps=60, restarts=1)


def psi(params, x):
    return jnp.tanh(x @ params)


@pytest.mark.parametrize(
    ("start", "options"),
    [([0, 0, 0], {}), ([0, 0.3, 1], {"search": mt.GreedySearch(), "family": mt.Constant})],
    ids=["gradient", "greedy"],
)
@pytest.mark.slow
def test_a_score_is_tuned_calibrated_and_saved(tmp_path, start, options):
    rule = mt.fit(X0, X1, GOAL, n=20, score=mt.CustomScore(psi, np.array(start)), **options)
    found = np.asarray(rule.score.params)
    assert found @ SHIFT > 0.95 * np.linalg.norm(found) * np.linalg.norm(SHIFT)
    ref.assert_rate(rule(TRIALS).reject, 0.05, slack=0.03)  # 1600 snapshots set the threshold
    mt.save(tmp_path / "rule.npz", rule)
    chex.assert_trees_all_equal(mt.load(tmp_path / "rule.npz", fn=psi)(TRIALS), rule(TRIALS))
    with pytest.raises(ValueError, match="not what the rule was saved with"):
        mt.load(tmp_path / "rule.npz", fn=lambda params, x: x @ params)


def test_a_plain_function_is_a_fixed_score():
    rule = mt.fit(X0, X1, GOAL, n=20, score=lambda x: x[..., 0], family=mt.Constant)
    np.testing.assert_allclose(rule(TRIALS).statistic, TRIALS[..., 0].mean(1), atol=1e-5)
    with pytest.raises(TypeError, match="CustomScore"):
        mt.fit(X0, X1, GOAL, n=20, score=3)


@pytest.mark.parametrize(
    ("formula", "failed"),
    [
        (psi, None),
        (lambda w, x: x @ w, "robust"),
        (lambda w, x: jnp.tanh(jnp.linalg.norm(x * w, axis=-1)), "differentiable"),
        (lambda w, x: psi(w, x - x.mean()), "batchable"),
        (lambda w, x: jnp.tanh(jnp.log(x @ w)), "finite"),
    ],
)
def test_the_checks_of_a_score(formula, failed):
    u = mt.Student(
        1.0, mt.Mahalanobis(np.zeros(3), np.eye(3)), tail=0.1 if failed == "robust" else 1
    )
    found = mt.check_family(u, X0, score=mt.CustomScore(formula, np.ones(3)))
    assert bool(found) == (failed is None)
    assert failed is None or not getattr(found, failed)
    assert failed != "robust" or "u·ψ" in str(found)


def equinox_network(seed):
    return eqx.nn.MLP(3, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(seed))


def through_equinox(network, x):
    return jnp.vectorize(network, signature="(p)->()")(x)


def with_equinox():
    return through_equinox, equinox_network


def with_flax():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind the newest JAX

    def network(seed):
        layer = nnx.Linear(3, 1, rngs=nnx.Rngs(seed))
        return nnx.Sequential(layer, nnx.Dropout(0.0, rngs=nnx.Rngs(seed)), jnp.tanh)

    def through_flax(state, x):
        return nnx.merge(graph, state)(x)[..., 0]

    graph = nnx.graphdef(network(0))
    return through_flax, lambda seed: nnx.state(network(seed))


@pytest.mark.parametrize("library", [with_equinox, with_flax])
@pytest.mark.slow
def test_networks_fit_save_and_load(tmp_path, library):
    fn, build = library()
    with jax.numpy_rank_promotion("allow"):
        u, score, path = mt.Custom(fn, build(0)), mt.CustomScore(fn, build(1)), tmp_path / "rule"
        rule = mt.fit(X0, X1, GOAL, n=20, family=u, score=score, search=SHORT)
        assert rule(TRIALS + SHIFT).reject.mean() > 0.6
        assert jax.tree.structure(rule.score.params) == jax.tree.structure(build(1))
        np.testing.assert_allclose(fn(rule.score.params, X0[:5]), rule.score(X0[:5]), atol=1e-6)
        mt.save(path, rule)
        loaded = mt.load(path, fn=fn, like=[build(2), build(3)])
        chex.assert_trees_all_close(loaded(TRIALS), rule(TRIALS))
        with pytest.raises(ValueError, match="like="):
            mt.load(path, fn=fn)


def test_a_networks_settings_are_left_alone():
    u = mt.Custom(through_equinox, {"drop": eqx.nn.Dropout(0.25), "act": jnp.tanh, "gain": 2})
    assert jax.tree.leaves(u) == [2.0]
    kept = jax.jit(lambda u: u)(u).params
    assert (kept["drop"].p, kept["drop"].inference, kept["act"]) == (0.25, False, jnp.tanh)


def exported(module):
    return {
        name: f
        for name, f in vars(optax).items()
        if getattr(f, "__module__", "").endswith(module) and inspect.isfunction(f)
    }


def built(function, **settings):
    given = inspect.signature(function).parameters
    return function(**{name: value for name, value in settings.items() if name in given})


SCHEDULE = {
    "init_value": 0.05, "value": 0.05, "peak_value": 0.05, "end_value": 0.01, "power": 1,
    "transition_steps": 100, "decay_steps": 100, "warmup_steps": 5, "decay_rate": 0.5,
    "schedules": [lambda _: 0.05] * 2, "boundaries": [9],
    "interpolate_type": "linear",
    "cosine_kwargs": [{"init_value": 0.1, "peak_value": 0.1, "warmup_steps": 2, "decay_steps": 9}],
}  # fmt: skip
OPTIMISERS = {
    name: functools.partial(built, alias, learning_rate=0.05, key=0)
    for name, alias in exported(".alias").items()
} | {
    name: lambda schedule=schedule: optax.adam(built(schedule, **SCHEDULE))
    for name, schedule in (exported("._schedule") | exported("._join")).items()
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("make", OPTIMISERS.values(), ids=OPTIMISERS)
def test_every_alias_and_schedule_of_optax_descends(make):
    def loss(params):
        return (params["width"] - 2) ** 2 + (params["slopes"] ** 2).sum()

    params = {"width": np.float32(1), "slopes": np.ones(3, np.float32)}
    if make is OPTIMISERS["sm3"]:  # it takes no scalars
        with pytest.raises(ValueError, match="no scalars"):
            optax_stepper(make(), params)
        return
    stepper = optax_stepper(make(), params)

    def walk(params):
        start = (params, stepper.init(params))
        return loss(jax.lax.fori_loop(0, 20, lambda _, at: stepper.step(loss, *at), start)[0])

    assert jax.jit(walk)(params) < loss(params)


def test_optimisers_are_told_apart_by_what_they_compute():
    def stepper(rate):
        return optax_stepper(optax.adam(optax.exponential_decay(0.05, 100, rate)), np.ones(2, "f4"))

    assert len(OPTIMISERS) > 35
    assert stepper(0.5) == stepper(0.5) != stepper(0.6)


def test_an_optimiser_that_cannot_work_says_so():
    search = mt.GradientAscent(optax.lookahead(optax.adam(0.05), 5, 0.5))
    with pytest.raises(ValueError, match=r"This optimiser cannot.*optax.adam"):
        mt.fit(
            X0, X1, GOAL, n=20, family=mt.Constant, score=mt.CustomScore(psi, SHIFT), search=search
        )


def test_a_vmap_over_no_widths_is_empty():
    def both(width):
        u = mt.Gaussian(width, mt.Residual(SHIFT))
        loss = mt.objective(u, X0, X1, GOAL, n=20, model=mt.Detection(SHIFT))
        return mt.statistic(u, mt.EnergyScore(SHIFT), TRIALS), loss

    assert [part.shape for part in jax.vmap(both)(jnp.zeros(0))] == [(0, 2000), (0,)]
