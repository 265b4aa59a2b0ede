"""Every route to the statistic runs the user's own methods, whichever of ours they override."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "ignore::mtjax.DriftWarning")
A, N, KEY, GOAL = ref.STEERING, 20, jax.random.key(0), mt.NeymanPearson(0.05)
SCENE, EYE = mt.sim.DetectionScene(A, 0.0, mt.sim.GaussianNoise()), np.eye(8, dtype=complex)


class LogEnergy(mt.EnergyScore):
    def __call__(self, x):
        return jnp.log(super().__call__(x))


class Clipped(mt.LinearScore):
    def __call__(self, x):
        return jnp.tanh(super().__call__(x))


class Rooted(mt.Residual):
    def __call__(self, x):
        return jnp.sqrt(super().__call__(x))


class Halved(mt.Residual):
    def residual(self, x):
        return super().residual(x) / 2


class Doubled(mt.Mahalanobis):
    def __call__(self, x):
        return 2 * super().__call__(x)


class Negated(mt.GaussianScore):
    def __call__(self, x):
        return -super().__call__(x)


class Wary:
    """A mixin that also distrusts a large first channel."""

    def log_weight(self, x):
        return super().log_weight(x) - abs(x[..., 0]) ** 2


class WaryGaussian(Wary, mt.Gaussian):
    pass


class WaryConstant(Wary, mt.Constant):
    pass


class Slower(mt.Gaussian):
    def profile(self, z):
        return -jnp.log1p(z)


def off(x):
    return ref.residual(x, A)


def along(x):
    return abs(x @ A.conj()) ** 2


def norm(x):
    return (abs(x) ** 2).sum(-1)


def on(distance, family=mt.Gaussian):
    return lambda width: family(width, distance)


ENERGY, MOMENTS = mt.EnergyScore(A), [(0 * A, EYE), (0 * A, 2 * EYE)]
# u at a width, the score, and both in NumPy.
CASES = {
    "ours": (on(mt.Residual(A)), ENERGY, lambda x, w: (-off(x) / w**2, along(x))),
    "EnergyScore": (
        on(mt.Residual(A)),
        LogEnergy(A),
        lambda x, w: (-off(x) / w**2, np.log(along(x))),
    ),
    "LinearScore": (
        on(mt.Residual(A)),
        Clipped(0 * A, A),
        lambda x, w: (-off(x) / w**2, np.tanh((x @ A.conj()).real)),
    ),
    "Residual": (on(Rooted(A)), ENERGY, lambda x, w: (-(off(x) ** 0.5) / w**2, along(x))),
    "residual": (on(Halved(A)), ENERGY, lambda x, w: (-off(x) / 4 / w**2, along(x))),
    "Mahalanobis and GaussianScore": (
        on(Doubled(0 * A, EYE)),
        Negated(*MOMENTS),
        lambda x, w: (-2 * norm(x) / w**2, 8 * np.log(2) - norm(x) / 2),
    ),
    "a mixin": (
        on(mt.Residual(A), WaryGaussian),
        ENERGY,
        lambda x, w: (-off(x) / w**2 - abs(x[..., 0]) ** 2, along(x)),
    ),
    "Constant": (lambda w: WaryConstant(), ENERGY, lambda x, w: (-(abs(x[..., 0]) ** 2), along(x))),
    "profile": (
        on(mt.Residual(A), Slower),
        ENERGY,
        lambda x, w: (-np.log1p(off(x) / w**2), along(x)),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


@jax.jit
def routes(u, score, x):
    def total(params):
        return mt.statistic(u.with_params(params), score, x).sum()

    members = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf + 1]), u.params)
    swept = jax.vmap(lambda params, _: total(params))(members, jnp.zeros(2))
    return (
        mt.statistic(u, score, x),
        mt.statistic(u, score, x[0]),
        swept[0],
        *jax.value_and_grad(total)(u.params),
    )


@every_case
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), width=st.floats(1.5, 20))
def test_a_batch_a_window_a_sweep_and_a_gradient_equal_the_formula(name, seed, width):
    u, score, formula = CASES[name]
    x = ref.student(np.random.default_rng(seed), 3, 100, N, 8)
    expected = ref.statistic(*formula(x, width))
    batch, alone, swept, value, slope = routes(u(width), score, x)
    np.testing.assert_allclose([*batch, alone], [*expected, expected[0]], 1e-4, 1e-5)
    np.testing.assert_allclose([swept, value], expected.sum(), 1e-4, 1e-4)
    up, down = (ref.statistic(*formula(x, width * np.exp(h))).sum() for h in (1e-5, -1e-5))
    np.testing.assert_allclose(sum(jax.tree.leaves(slope)), (up - down) / 2e-5, 1e-2, 1e-3)


@every_case
@pytest.mark.slow
def test_a_rule_its_slide_and_its_simulation_equal_the_formula(name, rng):
    u, score, formula = CASES[name]
    x0, x1 = ref.detection_data(rng, 0.0, 8000, ref.normal)
    search = None if name == "Constant" else mt.LineSearch([2.0])
    rule = mt.fit(x0, x1, GOAL, n=N, family=u(2.0), score=score, search=search)
    fresh = ref.normal(rng, 4000, N, 8)
    expected = ref.statistic(*formula(fresh, 2.0))
    ref.assert_rate(expected > rule.threshold, 0.05, slack=0.02)  # the threshold errs by 0.006
    along_all = rule.slide(fresh[:100].reshape(-1, 8), hop=N // 4).statistic
    np.testing.assert_allclose(along_all[::4], expected[:100], 1e-4, 1e-5)
    simulated = mt.sim.statistics(KEY, rule, SCENE, 0, n=N, trials=4000)
    assert stats.ks_2samp(simulated, expected).pvalue > 1e-3


class Loud(mt.sim.GaussianNoise):
    def sample(self, key, shape):
        return 3 * super().sample(key, shape)


class LoudTexture(mt.sim.StudentNoise):
    def log_texture(self, key, size):
        return jnp.full(size, np.log(9))


class LoudScene(mt.sim.DetectionScene):
    def sample(self, key, hypothesis, shape):
        return super().sample(key, hypothesis, shape) * (1 if hypothesis else 3)


class ThroughSampler(mt.sim.DetectionScene):
    def sample(self, key, hypothesis, shape):
        return 3 * self.sampler(hypothesis)(key, shape)


LOUD = {
    "a scene's sample by its sampler": ThroughSampler(A, 0.0, mt.sim.GaussianNoise()),
    "a noise's sample": mt.sim.DetectionScene(A, 0.0, Loud()),
    "a noise's texture": mt.sim.DetectionScene(A, 0.0, LoudTexture(3.0)),
    "a scene's sample": LoudScene(A, 0.0, mt.sim.GaussianNoise()),
}
GQLRT, U = mt.baselines.GQLRT(mt.Detection(A)), mt.Gaussian(5.0, mt.Residual(A))


@pytest.mark.parametrize("scene", LOUD.values(), ids=LOUD)
def test_the_simulator_draws_as_a_subclass_does_and_formulas_refuse_it(scene):
    law = stats.gamma(N, scale=9 / N)
    assert (
        stats.kstest(
            ref.detector(np.asarray(scene.sample(KEY, 0, (500, N))), np.inf), law.cdf
        ).pvalue
        > 1e-3
    )
    assert (
        stats.kstest(mt.sim.statistics(KEY, GQLRT, scene, 0, n=N, trials=500), law.cdf).pvalue
        > 1e-3
    )
    with pytest.raises(TypeError, match=r"draws .*imulate"):
        mt.theory.power(scene, U, 0.01, n=300)
    with pytest.raises(TypeError, match=r"draws .*imulate"):
        mt.baselines.OmniscientLRT(scene)


@pytest.mark.slow
def test_splitting_draws_as_a_subclass_does():
    threshold = stats.gamma(N, scale=9 / N).isf(1e-5)
    rate = mt.sim.tail_rate(KEY, GQLRT, LOUD["a noise's sample"], threshold, n=N, confidence=0.999)
    assert 3e-6 < rate.low < 1e-5 < rate.high < 3e-5


@pytest.mark.parametrize("name", ["Residual", "residual", "a mixin", "Constant"])
def test_theory_refuses_a_u_that_is_more_than_a_profile(name):
    with pytest.raises(TypeError, match="Simulate any other"):
        mt.theory.power(SCENE, CASES[name][0](5.0), 0.01, n=300)


def test_theory_takes_an_override_that_changes_nothing():
    class Same(mt.Residual):
        def __call__(self, x):
            return super().__call__(x)

    class Usual(mt.sim.GaussianNoise):
        def sample(self, key, shape):
            return super().sample(key, shape)

    scene = mt.sim.DetectionScene(A, -8.0, Usual())
    power = mt.theory.power(scene, mt.Gaussian(4.0, Same(A)), 1e-3, n=300)
    assert power == pytest.approx(0.37086, abs=1e-4)


def test_a_tests_own_call_is_calibrated(rng):
    class Shifted(mt.baselines.NSDD):
        def __call__(self, x):
            return super().__call__(x) + 100

    rule = mt.calibrate(Shifted(A), GOAL, n=N, h0=mt.MonteCarlo(SCENE.sampler(0), trials=2000))
    assert rule.threshold == pytest.approx(100 + stats.chi2.isf(0.05, 2 * N) / 14, abs=0.1)
    assert rule(ref.normal(rng, N, 8)).statistic > 100


def test_a_models_own_score_reaches_the_gqlrt_or_is_named(rng):
    class Fixed(mt.Detection):
        def fixed_score(self):
            return LogEnergy(self.steering)

    class Unseen(mt.Detection):
        def score(self, u, x0, x1):
            return LogEnergy(self.steering)

    x0, x1 = ref.detection_data(rng, 0.0, 2000)
    assert mt.baselines.GQLRT(Fixed(A))(x0) == pytest.approx(np.log(along(x0)).mean(), 1e-4)
    with pytest.warns(mt.FitWarning, match="write it as fit_score"):
        mt.tune(mt.Constant, x0, x1, GOAL, n=N, model=Unseen(A))
