import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import mtjax as mt

A = ref.STEERING


def formula(params, x):
    return -jnp.exp(params[1]) * jnp.log1p((x.real**2 + x.imag**2).sum(-1) / jnp.exp(params[0]))


FAMILIES = {
    "Gaussian": mt.Gaussian,
    "Student": mt.Student,
    "Spline": mt.Spline,
    "Anisotropic": mt.Anisotropic,
    "diagonal": functools.partial(mt.Anisotropic, diagonal=True),
    "Custom": lambda width, _: mt.Custom(formula, (2 * np.log(width), 0.5)),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


@each_family
def test_our_families_pass_the_public_check(rng, family):
    assert (
        mt.check_family(family(4.0, mt.Residual(A)), ref.contaminated(rng, 100, 8)).problems == ()
    )


@pytest.mark.parametrize(
    ("fn", "failure"),
    [
        (lambda p, x: -p * jnp.log(jnp.abs(x).sum(-1)), "finite"),
        (lambda p, x: -(jnp.linalg.norm(p * x, axis=-1) ** 2), "differentiable"),
        (lambda p, x: -p * (x**2).sum(-1) / jnp.abs(x).mean(), "batchable"),
        (lambda p, x: -p * (x**2).sum(), "batchable"),
        (lambda p, x: -0.5 * p * jnp.log1p((x**2).sum(-1)), "robust"),
    ],
)
def test_the_check_finds_each_fault(rng, fn, failure):
    result = mt.check_family(mt.Custom(fn, 1.0), rng.normal(size=(50, 3)))
    assert not getattr(result, failure)
    assert not result


def test_the_formulas(x64, rng):
    x, distance = ref.normal(rng, 20, 8), mt.Residual(A)
    z = ref.residual(x, A) / 4
    np.testing.assert_allclose(mt.Student(2, distance, tail=3).log_weight(x), -3 * np.log1p(z))
    np.testing.assert_allclose(mt.Anisotropic(2, distance).log_weight(x), -z)
    spline = mt.Spline(2, distance, slopes=[1, 2, 5]).log_weight(x)
    np.testing.assert_allclose(spline, np.interp(np.log(z), [-3.5, 0, 3.5], [0, -3.5, -10.5]))
    centre, metric = ref.normal(rng, 8), ref.normal(rng, 8, 8)
    r = (x - np.outer(x @ A.conj(), A)) / 2 - centre
    found = mt.Anisotropic(2, distance, center=centre, metric=metric).log_weight(x)
    np.testing.assert_allclose(found, -(np.abs(r @ metric.T) ** 2).sum(1))


@given(st.lists(st.floats(-6, 4), min_size=8, max_size=8))
def test_a_spline_is_monotone_with_a_safe_tail(log_slopes):
    u = mt.Spline(1.0, mt.Residual(A)).with_params({"width": 0.0, "slopes": jnp.array(log_slopes)})
    log_z = np.linspace(-8, 20, 57)
    values = np.asarray(u.profile(jnp.exp(log_z)))
    assert (np.diff(values) <= 1e-6).all()
    assert (np.diff(values + log_z)[log_z[:-1] > 3.5] <= 1e-3).all()


@pytest.mark.parametrize(
    ("name", "learned"), [*((name, False) for name in FAMILIES), ("Student", True)]
)
@pytest.mark.slow
def test_overflowing_snapshots_change_no_value_or_gradient(rng, name, learned):
    x0, x1 = (0.01 * x for x in ref.detection_data(rng, 0.0, 200))
    outliers = ref.normal(rng, 4, 8) * np.array([[1e19], [1e22], [1e30], [5e37]])
    model = mt.Learned() if learned else mt.Detection(A)
    u = FAMILIES[name](4.0 if learned else 0.04, model.distance(x0, x1))

    @jax.jit
    @jax.value_and_grad
    def total(params, extra):
        member, x = u.with_params(params), jnp.vstack([x0, extra])
        loss = mt.objective(member, x, x1, mt.Bayes(), n=20, model=model)
        return loss + mt.statistic(member, model.score(member, x0, x1), x)

    def flat(extra):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(total(u.params, extra))])

    found = flat(outliers)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, flat(np.full((4, 8), 1e25 + 0j)), 1e-3, 1e-5)
