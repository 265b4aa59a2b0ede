"""The fast forms under `grad` and `vmap`, on each platform, against float64 NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import mtjax as mt

A, SCORE = ref.STEERING, mt.EnergyScore(ref.STEERING)
LOGS = np.log([3.0, 1.5, 1.8, 0.05])  # the width, the knee, the tail and a floor
MEMBERS = LOGS[None] + np.linspace(-0.3, 0.3, 3)[:, None]


class Burr(mt.Radial):
    knee: float = 2.0
    tail: float = 1.0

    def profile(self, z):
        return -self.tail * jnp.log1p(z**self.knee)


def burr(logs, a=A):
    width, knee, tail = jnp.exp(logs[:3])
    return Burr(width, mt.Residual(a), knee, tail)


def ours(logs, x, a=A, *, along=None):
    floor = jnp.exp(logs[3]) if len(logs) > 3 else 0.0
    return mt.MTTest(burr(logs, a), mt.EnergyScore(a if along is None else along), floor=floor)(x)


def pairs(logs, x, a=A, along=None):
    width, knee, tail = np.exp(logs[:3])
    along = a if along is None else along
    log_weight = -tail * np.log1p((ref.residual(x, a) / width**2) ** knee)
    return log_weight, abs(x @ along.conj()) ** 2


def exact(logs, x, a=A, along=None):
    log_weight, score = pairs(logs, x, a, along)
    floor = np.exp(logs[3]) * x.shape[-2] if len(logs) > 3 else 0
    return (np.exp(log_weight) * score).sum(-1) / (np.exp(log_weight).sum(-1) + floor)


def slopes(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / (2 * step)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.slow)])
def platform(request):
    if request.param != "cpu":
        request.getfixturevalue("as_on")(request.param)


@pytest.mark.parametrize("loud", [0, 1e3])
def test_gradients_in_the_profile_and_the_floor(rng, platform, loud):
    x = ref.contaminated(rng, 40, 60, 8) + loud * A[None, None]
    expected = slopes(lambda logs: exact(logs, x), LOGS).T
    found = jax.jit(jax.jacrev(ours))(LOGS, x)
    np.testing.assert_allclose(found, expected, 5e-3, 1e-4 * abs(expected).max())


@pytest.mark.slow
def test_second_derivatives_reach_the_data_too(rng, platform):
    x = ref.contaminated(rng, 40, 60, 8)
    point = np.append(LOGS, 1)

    def gradient(point):
        return slopes(lambda logs: exact(logs, point[4] * x).mean(), point[:4])

    def our_gradient(point):
        return jax.grad(lambda logs: ours(logs, point[4] * x).mean())(point[:4])

    for transform in (jax.jacfwd, jax.jacrev):
        found = jax.jit(transform(our_gradient))(point)
        np.testing.assert_allclose(found, slopes(gradient, point, 1e-3).T, 5e-3, 1e-4)


@jax.custom_vjp
def doubled(z):
    return 2 * z


doubled.defvjp(lambda z: (2 * z, None), lambda _, slope: (2 * slope,))


class OnlyBackwards(mt.Radial):
    def profile(self, z):
        return -doubled(z) / 2


class OnlyForwards(mt.Radial):
    def profile(self, z):
        return -jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1]), (0, z))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "mode"), [(OnlyBackwards, jax.grad), (OnlyForwards, jax.jacfwd)]
)
def test_a_profile_that_allows_one_mode_of_differentiation(rng, family, mode):
    x = ref.contaminated(rng, 2, 600, 8)

    def slope(family):
        def both(width):
            u = family(width, mt.Residual(A))
            loss = mt.objective(u, *x, mt.NeymanPearson(0.1), n=50, model=mt.Detection(A))
            return loss + mt.statistic(u, SCORE, x).sum()

        return mode(both)(3.0)

    np.testing.assert_allclose(slope(family), slope(mt.Gaussian), 1e-3)


def test_memory_does_not_grow_with_steering_vectors_times_a_long_window():
    bank, x = ref.ula(np.linspace(-1, 1, 500)), jax.ShapeDtypeStruct((300_000, 8), np.complex64)
    program = jax.jit(jax.vmap(lambda a, x: ours(LOGS[:3], x, a), (0, None))).lower(bank, x)
    assert program.compile().memory_analysis().temp_size_in_bytes < 1e8


@pytest.mark.parametrize("kind", ["usual", "overflowing", "NaN"])
def test_many_members_of_ones_own_family(rng, platform, kind):
    x = ref.contaminated(rng, 2, 20, 60, 8)
    x[0, 3, 5, 2] = {"usual": 1, "overflowing": 1e30, "NaN": np.nan}[kind]
    found = jax.jit(jax.vmap(ours, (0, None)))(MEMBERS[:, :3], x)
    np.testing.assert_allclose(found, [exact(logs[:3], x) for logs in MEMBERS], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["usual", "loud", "overflowing", "NaN", "real", "off the basis"])
def test_many_steering_vectors(rng, platform, kind):
    x, bank = ref.contaminated(rng, 2, 20, 60, 8), ref.ula(np.linspace(-1, 1, 5))
    x[0, 3, 5, 2] = {"overflowing": 1e30, "NaN": np.nan}.get(kind, 1)
    x[1] += 1e3 * bank[2][None, None] * (kind == "loud")
    x, along = x.real if kind == "real" else x, A if kind == "off the basis" else None
    found = jax.jit(jax.vmap(lambda a, x: ours(LOGS[:3], x, a, along=along), (0, None)))(bank, x)
    np.testing.assert_allclose(found, [exact(LOGS[:3], x, a, along) for a in bank], 1e-3)


@pytest.mark.slow
def test_gradients_of_many_members(rng, platform):
    x = ref.contaminated(rng, 40, 60, 8)
    found = jax.jit(jax.vmap(jax.grad(lambda logs: ours(logs, x).mean())))(MEMBERS)
    expected = [slopes(lambda logs: exact(logs, x).mean(), own) for own in MEMBERS]
    np.testing.assert_allclose(found, expected, 5e-3, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-5.0, 40.0])
def test_the_objectives_gradient_from_many_starts(rng, platform, snr_db):
    x0, x1 = ref.detection_data(rng, snr_db, 3000)

    def loss(logs):
        (mean0, std0), (mean1, std1) = (ref.asymptotics(*pairs(logs, x), 50) for x in (x0, x1))
        return (mean0 + 2.326348 * std0 - mean1) / std1

    def our_loss(logs):
        return mt.objective(burr(logs), x0, x1, mt.NeymanPearson(0.01), n=50, model=mt.Detection(A))

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(our_loss)))(MEMBERS[:, :3])
    np.testing.assert_allclose(values, [loss(logs) for logs in MEMBERS], 1e-3, 1e-4)
    np.testing.assert_allclose(gradients, [slopes(loss, logs[:3]) for logs in MEMBERS], 0.01, 0.01)
