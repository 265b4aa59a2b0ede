import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
A, GOAL, N, SIZE = ref.STEERING, mt.NeymanPearson(0.05), 20, 2000
MODEL = mt.Detection(A)


def width(x0, x1, a=A):
    return mt.tune(mt.Gaussian, x0, x1, GOAL, n=N, model=mt.Detection(a)).u.width


def test_each_set_gets_the_width_of_its_own_fit_and_a_spoilt_one_gets_nan(rng):
    noises = (ref.contaminated, ref.normal, ref.autoregressive, ref.normal, ref.normal)
    sets = np.array([ref.detection_data(rng, 0.0, SIZE, noise) for noise in noises])
    sets[3, 1, 17], sets[4, 0, 100:900] = np.nan, 0
    expected = [mt.fit(*x, GOAL, n=N, model=MODEL).u.width for x in sets[:3]]
    np.testing.assert_allclose(
        jax.vmap(width)(sets[:, 0], sets[:, 1]), [*expected, np.nan, np.nan], 1e-3
    )
    assert width(*sets[0]) == expected[0]
    with pytest.warns(mt.FitWarning, match="x1 has 1 gap.*row 17"):
        width(*sets[3])


def test_given_widths_give_the_objective_at_each(rng):
    x, widths = ref.detection_data(rng, 0.0, SIZE), np.array([2.0, 5.0, 30.0])
    u = mt.Gaussian(1.0, mt.Residual(A))
    tuned = jax.jit(lambda w: mt.tune(u, *x, GOAL, n=N, model=MODEL, search=mt.LineSearch(w)))(
        widths
    )
    expected = [
        mt.objective(mt.Gaussian(w, u.distance), *x, GOAL, n=N, model=MODEL) for w in widths
    ]
    np.testing.assert_allclose(tuned.path, expected, 1e-3)
    assert tuned.u.width == 5


@pytest.mark.slow
def test_optax_tunes_a_family_and_a_score_for_each_steering_vector(rng):
    """The formulas close over the vector that `vmap` runs over."""
    noise, other = ref.student(rng, 2.0, 2, SIZE, 8)
    signal, search = ref.normal(rng, SIZE, 1), mt.GradientAscent(optax.adam(0.1), steps=100)

    def options(a):
        def log_u(log_width, x):
            return -mt.Residual(a)(x) * jnp.exp(-2 * log_width)

        def psi(log_floor, x):
            return jnp.log(jnp.exp(log_floor) + mt.EnergyScore(a)(x))

        given = {"n": N, "model": mt.Detection(a), "score": mt.CustomScore(psi, 4.0)}
        return (
            mt.Custom(log_u, 3.0),
            (noise, other + signal * a[None], GOAL),
            given | {"search": search},
        )

    def tuned(a):
        u, data, given = options(a)
        found = mt.tune(u, *data, **given)
        return found.u.params, found.score.params, found.path

    bank = ref.ula(np.array([0.2, 1.0]))
    widths, floors, paths = jax.vmap(tuned)(bank)
    u, data, given = options(bank[1])
    rule = mt.fit(*data, family=u, **given)
    assert (widths < 2.5).all()
    np.testing.assert_allclose([widths[1], floors[1]], [rule.u.params, rule.score.params], 0.02)
    np.testing.assert_allclose(paths[1][~np.isnan(paths[1])], rule.report.path, 0.02)


def test_the_result_is_a_test_to_calibrate(rng):
    x0, x1 = ref.detection_data(rng, 0.0, SIZE)
    tuned = mt.tune(mt.Gaussian, x0, x1, GOAL, n=N, model=MODEL)
    rule = mt.calibrate(tuned, GOAL, n=N, h0=x0)
    trials = x1.reshape(-1, N, 8)
    np.testing.assert_allclose(
        rule(trials).statistic, ref.detector(trials, float(tuned.u.width)), 1e-4
    )


def test_what_cannot_be_traced_says_so(rng):
    x0, x1 = ref.detection_data(rng, 0.0, SIZE)
    with pytest.raises(TypeError, match=r"no gradient.*objective"):
        jax.grad(lambda gain: width(x0, gain * x1))(1.0)
    with pytest.raises(TypeError, match="Use tune"):
        jax.vmap(lambda a: mt.fit(x0, x1, GOAL, n=N, model=mt.Detection(a)))(A[None])


@pytest.mark.slow
def test_jit_of_vmap_with_a_steering_vector_that_is_closed_over(rng):
    a = mt.sim.ula_steering(8, np.pi / 3)
    sets = np.array([ref.detection_data(rng, 0.0, SIZE) for _ in range(2)])
    found = jax.jit(jax.vmap(lambda x: width(*x, a)))(sets)
    np.testing.assert_allclose(found, [width(*x) for x in sets], 1e-3)
