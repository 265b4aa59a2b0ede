import jax
import numpy as np
import pytest
import reference as ref
from scipy import integrate, optimize, special, stats
from sklearn.svm import SVC

import mtjax as mt
from mtjax import baselines

A, A0, A1 = ref.STEERING, ref.A0, ref.A1


def energy(x):
    return (np.abs(x) ** 2).sum(-1)


def test_gqlrt_median_and_zmnl(rng):
    x, y = ref.contaminated(rng, 5, 40, 8), A0 + ref.student(rng, 1, 5, 40, 10)
    along, direction = np.abs(x @ A.conj()) ** 2, (A1 - A0).conj()
    np.testing.assert_allclose(baselines.GQLRT(mt.Detection(A))(x), along.mean(-1), 1e-5)
    np.testing.assert_allclose(
        baselines.GQLRT(mt.Classification(A0, A1))(y), (y.mean(1) @ direction).real, 1e-5
    )
    median = np.median(y.real, 1) + 1j * np.median(y.imag, 1)
    np.testing.assert_allclose(baselines.Median(A0, A1)(y), (median @ direction).real, 1e-5)
    size = np.sqrt(energy(x) / np.median(energy(x), -1, keepdims=True))
    kept = np.where(size < 1.2, size, 1.2 * np.exp(-((size - 1.2) ** 2) / 8))
    np.testing.assert_allclose(
        baselines.ZMNL(A, knee=1.2, tail=2)(x), (along * (kept / size) ** 2).mean(-1), 1e-4
    )


def test_nsdd_is_chi_squared_in_any_spherical_noise(rng):
    x = ref.student(rng, 0.2, 3000, 20, 8)
    found = baselines.NSDD(A)(x)
    np.testing.assert_allclose(found, -np.log(ref.residual(x, A) / energy(x)).sum(-1), 1e-4)
    assert stats.kstest(14 * np.asarray(found, float), stats.chi2(40).cdf).pvalue > 1e-3


DENSITIES = {
    "Gaussian": (mt.sim.GaussianNoise(), lambda r, p: -r),
    "contaminated": (
        mt.sim.ContaminatedNoise(0.25, 10),
        lambda r, p: np.logaddexp(np.log(0.75) - r, np.log(0.25 / 100.0**p) - r / 100),
    ),
    "t": (mt.sim.StudentNoise(3), lambda r, p: -(p + 1.5) * np.log(3 + 2 * r)),
    "K": (
        mt.sim.KNoise(2),
        lambda r, p: (2 - p) / 2 * np.log(r) + np.log(special.kv(p - 2, np.sqrt(8 * r))),
    ),
}


@pytest.mark.parametrize(("noise", "density"), DENSITIES.values(), ids=DENSITIES)
def test_the_omniscient_lrt(rng, noise, density):
    x, s = ref.contaminated(rng, 3, 30, 8), 10**-0.1 * A
    h0, up, down = (density(energy(x - k * s), 8) for k in (0, 1, -1))
    found = baselines.OmniscientLRT(mt.sim.DetectionScene(A, -2.0, noise, sigma=3))(3 * x)
    np.testing.assert_allclose(found, (np.logaddexp(up, down) - np.log(2) - h0).mean(-1), atol=2e-4)
    found = baselines.OmniscientLRT(mt.sim.ClassificationScene(0 * s, s, -2.0, noise))(x)
    np.testing.assert_allclose(found, (up - h0).mean(-1), atol=2e-4)


def test_the_omniscient_lrt_of_a_gaussian_signal(rng):
    x = ref.contaminated(rng, 30, 8)

    def density(power):
        covs = [t * np.eye(8) + power * np.outer(A, A.conj()) for t in (1, 100)]
        terms = [-ref.mahalanobis(x, 0, c) - np.linalg.slogdet(c)[1] for c in covs]
        return np.logaddexp(terms[0] + np.log(3), terms[1])

    scene = mt.sim.DetectionScene(A, 0.0, mt.sim.ContaminatedNoise(0.25, 10), signal="gaussian")
    np.testing.assert_allclose(
        baselines.OmniscientLRT(scene)(x), (density(1) - density(0)).mean(), atol=1e-4
    )


@pytest.mark.parametrize("detection", [True, False])
def test_ggd_matches_a_general_optimiser(rng, detection):
    x0, x1 = ref.student(rng, 5, 2000, 8), ref.student(rng, 5, 2000, 8) + ref.bpsk(rng, 0, 2000)
    centres = [0 * A, 0 * A if detection else 0.1 * A]

    def density(theta, x, k):
        shape, scatter = np.exp(theta[0]), np.exp(theta[1]) * np.eye(8)
        scatter = scatter + (detection and k) * theta[2] ** 2 * np.outer(A, A.conj())
        constant = np.log(shape) - special.gammaln(8 / shape) - np.linalg.slogdet(scatter)[1]
        return constant - ref.mahalanobis(x, centres[k], scatter) ** shape

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-11, "maxiter": 5000}}
    fits = [
        optimize.minimize(
            lambda t, x=x, k=k: -density(t, x, k).mean(), [-0.5, -1, 0.5], **options
        ).x
        for k, x in enumerate((x0, x1))
    ]
    test = baselines.GGD.fit(
        x0, x1, model=mt.Detection(A) if detection else mt.Classification(*centres)
    )
    x = x1.reshape(20, 100, 8)
    np.testing.assert_allclose(
        test(x), (density(fits[1], x, 1) - density(fits[0], x, 0)).mean(-1), atol=3e-4
    )


def test_tukeys_constant_gives_95_percent():
    assert baselines.Tukey.relative_cutoff(10) == pytest.approx(6.21, abs=0.005)
    c, radius = baselines.Tukey.relative_cutoff(3), stats.chi(6, scale=0.5**0.5)

    def mean(f):
        return integrate.quad(lambda r: f((r / c) ** 2, r) * radius.pdf(r), 0, c)[0]

    gain, spread = (
        mean(lambda v, r: (1 - v) * (5 / 3 * v - 1)),
        mean(lambda v, r: (1 - v) ** 4 * r**2 / 3),
    )
    assert gain**2 / spread == pytest.approx(0.95, abs=1e-6)


@pytest.mark.parametrize("cutoff", [None, 7.0])
def test_tukey_minimises_the_bisquare_loss(rng, cutoff):
    x = A0 + ref.student(rng, 2, 200, 10)
    y = x.view(float)
    scale = np.sqrt((stats.median_abs_deviation(y, scale="normal") ** 2).sum() / 10)
    c = cutoff or 6.21 * scale
    best = optimize.minimize(
        lambda m: -(np.maximum(1 - energy(y - m) / c**2, 0) ** 3).sum(), np.median(y, 0)
    )
    found = baselines.Tukey(A0, A1, cutoff=cutoff)(x)
    np.testing.assert_allclose(found, best.x @ (A1 - A0).view(float), atol=3e-4)


@pytest.mark.slow
def test_the_fitted_tukey_cutoff_beats_the_default_in_t_noise():
    scene = mt.sim.ClassificationScene(A0, A1, -22, mt.sim.StudentNoise(0.2))
    x0, x1 = (scene.sample(jax.random.key(k), k, 10_000) for k in (0, 1))
    fitted = baselines.Tukey.fit(x0, x1, model=mt.Classification(A0, A1))
    tests = [
        fitted,
        baselines.Tukey(A0, A1),
        baselines.GGD.fit(x0, x1, model=mt.Classification(A0, A1)),
    ]
    found = np.array(mt.sim.statistics(jax.random.key(2), tests, scene, 0, n=300, trials=500))
    assert np.isfinite(found).all()
    assert found[0].std() < 0.7 * found[1].std()


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.slow
def test_the_svm_votes_as_well_as_an_exact_one(rng, kernel):
    def draw(k, size):
        return (
            ref.normal(rng, size, 2) * (1 + k)
            if kernel == "rbf"
            else ref.normal(rng, size, 2) + 0.5 * k
        )

    train, test = [draw(k, 1500) for k in (0, 1)], [draw(k, 5000) for k in (0, 1)]
    exact = SVC(kernel=kernel).fit(np.vstack(train).view(float), np.repeat([0, 1], 1500))
    ours = baselines.SVM.fit(*train, kernel=kernel)
    expected = exact.predict(test[1].view(float)).mean() - exact.predict(test[0].view(float)).mean()
    assert ours(test[1]) - ours(test[0]) == pytest.approx(expected, abs=0.03)
