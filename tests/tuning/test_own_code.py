"""What `fit` says of a user's code, before it blames the data."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
A, GOAL, N, KEY = ref.STEERING, mt.NeymanPearson(0.05), 20, jax.random.key(0)
X0, X1 = ref.detection_data(np.random.default_rng(0), 0.0, 2000)
MODEL, DISTANCE = mt.Detection(A), mt.Residual(A)
WITH_A_ZERO = np.where(np.arange(len(X0))[:, None] == 5, 0, X0)


def fit(x0=X0, **options):
    return mt.fit(x0, X1, GOAL, n=N, **{"model": MODEL} | options)


class Burr(mt.Radial):
    knee: float = 0.5

    def profile(self, z):
        return -jnp.log1p(z**self.knee)


def test_a_radial_has_a_gradient_at_a_zero_snapshot():
    def loss(params, x0):
        u = Burr(3.0, DISTANCE).with_params(params)
        return mt.objective(u, x0, X1, GOAL, n=N, model=MODEL)

    params, faint = Burr(3.0, DISTANCE).params, WITH_A_ZERO + 1e-7 * X0
    found, expected = (jax.grad(loss)(params, x0) for x0 in (WITH_A_ZERO, faint))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), 1e-3)


@pytest.mark.slow
def test_a_nan_gradient_is_named():
    def log_u(log_width, x):
        return -jnp.sqrt(DISTANCE(x) * jnp.exp(-2 * log_width))

    with pytest.warns(mt.FitWarning, match="gradient was NaN.*Add a small number"):
        rule = fit(WITH_A_ZERO, family=mt.Custom(log_u, 3.0))
    assert "too little gain" not in str(rule)
    assert "NaN" not in str(fit(family=mt.Custom(log_u, 3.0)))


def normalised(params, x):
    energy = abs(x @ A.conj()) ** 2
    return -energy / energy.mean()


class Relative(mt.Radial):
    def profile(self, z):
        return -z / jnp.median(z)


class Standardising(mt.Model):
    def fit_score(self, u, h0, h1):
        return mt.CustomScore(normalised, ())


@pytest.mark.parametrize(
    "options",
    [
        {"score": mt.CustomScore(normalised, 0.0)},
        {"score": lambda x: 1e3 + jnp.roll(x[..., 0].real, 1, -1) * 100},
        {"family": mt.Custom(normalised, 0.0)},
        {"family": Relative},
        {"model": Standardising(), "family": mt.Constant},
    ],
    ids=["score", "a neighbour", "Custom", "Radial", "a learned score"],
)
def test_a_dependence_on_other_rows_is_refused(options):
    with pytest.raises(ValueError, match=r"depends on other rows.*axis=-1"):
        fit(**options)


def test_a_common_factor_in_the_weights_only_warns():
    def shifted(params, x):
        return (DISTANCE(x).min() - DISTANCE(x)) / 25

    with pytest.warns(mt.FitWarning, match="depends on other rows"):
        rule = fit(family=mt.Custom(shifted, ()))
    np.testing.assert_allclose(rule(X1[:N]).statistic, ref.detector(X1[:N], 5.0), 1e-4)


class Signed(mt.Radial):
    slope: float = -1.0

    def profile(self, z):
        return self.slope * jnp.log1p(z)


class Rooted(Signed):
    def profile(self, z):
        return -jnp.sqrt(self.slope * z)


class Counted(mt.Radial):
    order: int = 2

    def profile(self, z):
        return -jnp.log1p(z**self.order)


class Looped(Counted):
    def profile(self, z):
        return -sum(z**k for k in range(self.order))


@pytest.mark.parametrize(
    ("family", "text"),
    [(Signed, "slope is -1.0, but.*logarithms"), (Counted, "order is an integer")],
)
@pytest.mark.slow
def test_a_field_that_cannot_be_tuned_is_named(family, text):
    with pytest.warns(mt.FitWarning, match=text):
        fit(family=family)
    assert not mt.check_family(family(1.0, DISTANCE), X0)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"family": Rooted}, "log u is NaN. Rooted.slope is -1.0"),
        ({"family": Looped}, 'an integer too.*"static": True'),
        ({"score": mt.CustomScore(lambda k, x: x[..., k].real, 2)}, "an integer too"),
    ],
    ids=["negative", "a loop", "an index"],
)
def test_a_field_that_breaks_the_formula_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        fit(**options)


def test_the_remedy_for_an_integer_works():
    class Fixed(Looped):
        order: int = dataclasses.field(default=2, metadata={"static": True})

    assert fit(family=Fixed).u.width == pytest.approx(fit().u.width)


@pytest.mark.parametrize(
    ("goal", "n"),
    [(mt.NeymanPearson(5), N), (mt.NeymanPearson(jnp.zeros(())), N), (mt.Bayes(1.5), N), (GOAL, 0)],
)
def test_the_objective_refuses_known_numbers_out_of_range(goal, n):
    def loss(width):
        return mt.objective(mt.Gaussian(width, DISTANCE), X0, X1, goal, n=n, model=MODEL)

    with pytest.raises(ValueError, match="must be"):
        jax.jit(loss)(1.0)


vector = A


def along_vector(x):
    return abs(x @ vector.conj()) ** 2


class AlongVector(mt.Model):
    def fixed_score(self):
        return mt.EnergyScore(vector)


WINDOWS, SCENE = X1.reshape(-1, N, 8), mt.sim.DetectionScene(A, 10.0, mt.sim.GaussianNoise())
FLAT = {"n": N, "model": mt.Learned(), "score": along_vector}


class NoiseOfVector(mt.sim.CompoundNoise):
    def log_texture(self, key, size):
        return jnp.full(size, np.log(np.vdot(vector, vector).real))


def mean_along_vector(x):
    return along_vector(x).mean()


# Each gives numbers that scale as the square of `vector`.
USES = {
    "fit": lambda: fit(family=mt.Constant, score=along_vector).threshold,
    "tune": lambda: mt.tune(mt.Constant, X0, X1, GOAL, **FLAT).test(WINDOWS),
    "calibrate": lambda: mt.calibrate(mean_along_vector, GOAL, n=N, h0=X0).threshold,
    "sim.statistics": lambda: mt.sim.statistics(KEY, mean_along_vector, SCENE, 1, n=N, trials=9),
    "sample": lambda: abs(mt.sim.DetectionScene(A, 0.0, NoiseOfVector()).sample(KEY, 0, 9)) ** 2,
    "statistic": lambda: mt.statistic(mt.Constant(), along_vector, WINDOWS),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.slow
def test_a_function_is_used_as_it_now_is(monkeypatch, compilations, use):
    monkeypatch.setitem(globals(), "vector", A)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an earlier test may have left another vector behind
        use()
        monkeypatch.setitem(globals(), "vector", A.copy())
        before = use()
    compilations.clear()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has changed")
        use()
    assert not compilations
    monkeypatch.setitem(globals(), "vector", 2 * A)
    with pytest.warns(UserWarning, match="has changed since its last use.*functools.partial"):
        np.testing.assert_allclose(use(), 4 * before, 1e-3)


@pytest.mark.slow
def test_a_model_is_used_as_it_now_is_under_vmap(monkeypatch):
    def steering():
        options = {"n": N, "model": AlongVector()}
        tune = jax.vmap(lambda x0: mt.tune(mt.Constant, x0, X1, GOAL, **options).score.steering)
        return tune(X0[None])[0]

    np.testing.assert_allclose(steering(), A, 1e-6)
    monkeypatch.setitem(globals(), "vector", A[::-1])
    with pytest.warns(UserWarning, match="The model has changed"):
        np.testing.assert_allclose(steering(), A[::-1], 1e-6)


def test_functions_that_are_given_their_vector_each_keep_it():
    def along(a, x):
        return abs(x @ a.conj()) ** 2

    rules = [fit(family=mt.Constant, score=functools.partial(along, k * A)) for k in (1, 2)]
    first, second = (rule(WINDOWS).statistic for rule in rules)
    np.testing.assert_allclose(second, 4 * first, 1e-5)
