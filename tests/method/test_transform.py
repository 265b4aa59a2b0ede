import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

import mtjax as mt

A = ref.STEERING
U = mt.Gaussian(5.0, mt.Residual(A))
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("kind", [float, complex])
def test_moments_match_numpy(x64, rng, kind):
    x, basis = ref.normal(rng, 200, 4, kind=kind) + 3, ref.normal(rng, 4, kind=kind)
    weight = np.exp(-ref.residual(x, basis) / 9)
    u = mt.Gaussian(3, mt.Residual(basis))
    mean, cov = mt.moments(u, x)
    np.testing.assert_allclose(mt.weights(u, x), weight / weight.sum(), 1e-11)
    np.testing.assert_allclose(mean, np.average(x, 0, weight), 1e-11)
    np.testing.assert_allclose(cov, np.cov(x.T, aweights=weight, bias=True), 1e-10)


@pytest.mark.parametrize("kind", [float, complex])
def test_both_forms_of_18_agree(x64, rng, kind):
    x = ref.normal(rng, 50, 4, kind=kind)
    known = [(ref.normal(rng, 4, kind=kind), ref.covariance(rng, 4, kind)) for _ in range(2)]
    u = mt.Gaussian(2.0, mt.Mahalanobis(*known[0]))
    weight = np.exp(-ref.mahalanobis(x, *known[0]) / 4)
    mean, cov = np.average(x, 0, weight), np.cov(x.T, aweights=weight, bias=True)

    def divergence(centre, scatter):
        ratio = cov @ np.linalg.inv(scatter)
        return (
            ratio.trace().real
            - np.linalg.slogdet(ratio)[1]
            + ref.mahalanobis(mean, centre, scatter)
        )

    expected = (divergence(*known[0]) - divergence(*known[1])) / (2 if kind is float else 1)
    assert abs(mt.statistic(u, mt.GaussianScore(*known), x) - expected) < 1e-9


def test_constant_u_is_qda(x64, rng):
    x0, x1, x = rng.normal(size=(400, 3)), rng.normal(1, 2, (400, 3)), rng.normal(size=(20, 3))
    qda = QuadraticDiscriminantAnalysis(store_covariance=True)
    qda.fit(np.vstack([x0, x1]), np.repeat([0, 1], 400))
    score = mt.GaussianScore(*zip(qda.means_, qda.covariance_, strict=True))
    found = mt.statistic(mt.Constant(), score, x[:, None])
    np.testing.assert_allclose(found, qda.decision_function(x), 1e-9)
    learned = mt.Learned(shrinkage=0).score(mt.Constant(), x0, x1)
    np.testing.assert_allclose(learned(x), qda.decision_function(x), atol=0.03)


def test_36_and_47_are_affine_in_18(x64, rng):
    x, along, zero = ref.contaminated(rng, 6, 40, 8), np.outer(A, A.conj()), np.zeros(8)
    noise = 0.4 * along + 0.9 * np.eye(8)
    general = mt.statistic(U, mt.GaussianScore((zero, noise), (zero, noise + 2 * along)), x)
    energy = mt.statistic(U, mt.EnergyScore(A), x)
    np.testing.assert_allclose(general, -np.log(1 + 2 / 1.3) + 2 / (1.3 * 3.3) * energy, 1e-9)
    general = mt.statistic(U, mt.GaussianScore((A, noise), (3 * A, noise)), x)
    linear = mt.statistic(U, mt.LinearScore(A, 3 * A), x)
    np.testing.assert_allclose(general, (2 * linear - 8) / 1.3, 1e-9)


def test_theorem_1_holds_in_simulation(rng):
    x = ref.contaminated(rng, 1000, 1000, 3)
    u, score = mt.Gaussian(3.0, mt.Residual([1, 0, 0])), mt.LinearScore([0, 0, 0], [1, 0, 0])
    law = mt.asymptotics(u, score, x.reshape(-1, 3), 1000)
    assert stats.kstest(law.deviate(mt.statistic(u, score, x)), "norm").pvalue > 1e-3


def test_asymptotics_follow_25_and_26(x64, rng):
    x = ref.contaminated(rng, 500, 8)
    expected = ref.asymptotics(-ref.residual(x, A) / 25, np.abs(x @ A.conj()) ** 2, 30)
    law = mt.asymptotics(U, mt.EnergyScore(A), x, 30)
    np.testing.assert_allclose([law.mean, law.std], expected, 1e-11)


@given(seeds, st.integers(1, 4), st.sampled_from([1e-12, 1, 1e12]))
def test_residual_finds_the_rank_at_any_norm(seed, rank, scale):
    rng = np.random.default_rng(seed)
    basis, x = ref.normal(rng, 6, rank) @ ref.normal(rng, rank, 4), ref.normal(rng, 10, 6)
    np.testing.assert_allclose(mt.Residual(scale * basis)(x), ref.residual(x, basis), 2e-3)


def test_the_papers_two_signals_have_rank_one(rng):
    x = ref.normal(rng, 10, 10)
    found = mt.Residual(np.stack([ref.A0, ref.A1], 1))(x)
    np.testing.assert_allclose(found, ref.residual(x, ref.A0), 1e-5)


@given(seeds)
def test_the_statistic_ignores_order_and_lies_among_the_scores(seed):
    rng = np.random.default_rng(seed)
    x, score = ref.student(rng, 1.0, 30, 8), mt.EnergyScore(A)
    value = mt.statistic(U, score, x)
    np.testing.assert_allclose(mt.statistic(U, score, rng.permutation(x)), value, 1e-4)
    assert score(x).min() * 0.999 <= value <= score(x).max() * 1.001


@pytest.mark.parametrize(
    ("criterion", "make_model"),
    [
        (mt.NeymanPearson(1e-3), mt.Detection),
        (mt.Bayes(0.6), lambda a: mt.Classification(0 * a, a)),
        (mt.NeymanPearson(1e-3), lambda a: mt.Detection(a, widely_linear=True)),
        (mt.Bayes(0.6), lambda a: mt.Learned()),
    ],
    ids=["Detection", "Classification", "widely linear", "Learned"],
)
@pytest.mark.slow
def test_gradients_match_finite_differences(x64, rng, criterion, make_model):
    x0, x1 = ref.detection_data(rng, 0.0, 300)
    other, tilt = ref.normal(rng, 2, 8)

    @jax.jit
    @jax.value_and_grad
    def loss(theta):
        a = A + theta[1] * tilt
        u = mt.Gaussian(theta[0], mt.Residual(jnp.stack([a, other], 1)))
        return mt.objective(u, x0, x1 + 0.3 * A, criterion, n=30, model=make_model(a))

    theta = np.array([4.0, 0.1])
    expected = [(loss(theta + h)[0] - loss(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(loss(theta)[1], expected, 1e-5, 1e-7)


def test_influence_matches_a_small_contamination(x64, rng):
    x, y, epsilon = ref.normal(rng, 300, 8), 2 * ref.normal(rng, 8), 1e-7
    points = np.vstack([x, y])

    def estimates(share):
        weight = np.append(np.full(300, (1 - share) / 300), share) * np.exp(
            -ref.residual(points, A) / 25
        )
        energy = np.average(np.abs(points @ A.conj()) ** 2, 0, weight)
        return np.average(points, 0, weight), np.cov(points.T, aweights=weight, bias=True), energy

    found = mt.influence(U, x, y, score=mt.EnergyScore(A))
    for part, moved, still in zip(
        vars(found).values(), estimates(epsilon), estimates(0), strict=True
    ):
        np.testing.assert_allclose(part, (moved - still) / epsilon, atol=1e-5)
    assert not mt.influence(U, x, 1e200 * y[None]).cov.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mt.weights(U, np.ones(8)), "snapshots as rows"),
        (lambda: mt.weights(U, np.ones((5, 7))), "8 channels"),
        (lambda: mt.weights(U, [["a"] * 8]), "must be numbers"),
        (lambda: mt.weights(mt.Gaussian([1, 2], U.distance), np.ones((2, 8))), "scalar"),
        (lambda: mt.statistic(U, mt.EnergyScore(A[:3]), np.ones((5, 8))), "3 channels"),
        (lambda: mt.statistic(U, lambda x: x.real, np.ones((5, 8))), "one real number"),
        (lambda: mt.LinearScore(A, A[:3]), "one entry for each channel"),
        (lambda: mt.Mahalanobis(np.zeros(3), np.eye(2)), "scatter"),
    ],
)
def test_wrong_shapes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
