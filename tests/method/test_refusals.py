"""What the method, the searches and the calibrations refuse, and their rarer paths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mtjax as mt

A, GOAL = np.array([1.0, 0.0, 0.0]), mt.NeymanPearson(0.05)
X0, X1 = np.random.default_rng(0).normal(size=(2, 600, 3)).astype(np.float32)
U, SCORE = mt.Gaussian(2.0, mt.Residual(A)), mt.EnergyScore(A)
fit = functools.partial(mt.fit, X0, X1 + A, GOAL, n=10, model=mt.Detection(A))


def simulated(sampler):
    return mt.calibrate(mt.baselines.NSDD(A), GOAL, n=10, h0=mt.MonteCarlo(sampler, trials=100))


def nowhere(params, x):
    return jnp.full(x.shape[:-1], jnp.nan) * params


REFUSED = {
    "takes the function first": lambda: mt.Custom(0.0, jnp.sum),
    "A basis is a vector": lambda: mt.Residual(np.ones((2, 2, 2))),
    "needs a center": lambda: mt.Mahalanobis(A, np.eye(2)),
    "needs a Residual or a Mahalanobis": lambda: mt.Anisotropic(1.0, jnp.sum),
    "the center is": lambda: mt.Anisotropic(1.0, mt.Residual(A), center=np.ones(2)),
    "needs a distance": lambda: mt.Gaussian(1.0, A),
    "must define profile": lambda: mt.Radial(1.0, mt.Residual(A)).log_weight(X0),
    "two or more slopes": lambda: mt.Spline(1.0, mt.Residual(A), slopes=[1.0]).log_weight(X0),
    "needs a mean": lambda: mt.GaussianScore((A, np.eye(2)), (A, np.eye(3))),
    "Use jax.vmap": lambda: mt.saddlepoint(U, SCORE, X0[None], 10),
    "Expected one recording": lambda: mt.influence(U, X0[None], A),
    "For a score, pass": lambda: mt.check_family(SCORE, X0),
    "The criterion must be": lambda: mt.fit(X0, X1, 0.05, n=10),
    "loss10 must be positive": lambda: mt.fit(X0, X1, mt.Bayes(0.5, -1.0), n=10),
    "One channel leaves no residual": lambda: mt.TrainingFreeDetector(A[:1]),
    "A test is a Rule": lambda: mt.calibrate(3, GOAL, n=10, h0=X0),
    "search must be an instance": lambda: fit(search=mt.LineSearch),
    "family must be a class": lambda: fit(family="Gaussian"),
    "failed: .* Pass an instance": lambda: fit(family=lambda width: U),
    "widths must be a list of positive": lambda: fit(search=mt.LineSearch([1.0, -1.0])),
    "log u is not finite": lambda: fit(family=mt.Custom(nowhere, 1.0)),
    "Pass an optimiser": lambda: fit(family=mt.Student, search=mt.GradientAscent("adam")),
    "MonteCarlo needs sampler": lambda: mt.MonteCarlo(X0),
    "must give .*shape, p": lambda: simulated(jax.random.normal),
    "is NaN in 100 of 100": lambda: simulated(lambda key, shape: jnp.full((*shape, 3), jnp.nan)),
    "must simulate the same snapshots": lambda: fit(
        calibration=mt.MonteCarlo(lambda key, shape: jax.random.normal(key, (*shape, 2)))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        REFUSED[message]()


def test_the_mahalanobis_residual_is_whitened_by_the_cholesky_factor():
    scatter = np.cov(X0.T) + np.outer(A + 1, A + 1)
    expected = np.linalg.solve(np.linalg.cholesky(scatter), (X0 - A).T).T
    np.testing.assert_allclose(mt.Mahalanobis(A, scatter).residual(X0), expected, 1e-4, 1e-5)


def test_a_scan_has_no_saddlepoint_and_is_resampled_instead(rng):
    x0, fresh = rng.normal(size=(4000, 3)), rng.normal(size=(4000, 10, 3))
    rule = mt.fit(x0, None, GOAL, n=10, model=mt.Scan(np.eye(3)), calibration="saddlepoint")
    assert "does not apply" in rule.report.calibration
    assert stats.kstest(np.asarray(rule(fresh).pvalue), stats.uniform.cdf).statistic < 0.08
