import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref

import mtjax as mt
from mtjax._tuning import block_moments
from mtjax._tuning.steppers import optax_stepper

A, NP = ref.STEERING, mt.NeymanPearson(1e-3)
DETECTION, CLASSIFICATION = mt.Detection(A), mt.Classification(ref.A0, ref.A1)
pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")


@functools.cache
def t_noise_data():
    rng = np.random.default_rng(0)
    return [a + 10 * ref.student(rng, 0.2, 30_000, 10) for a in (ref.A0, ref.A1)]


def efficiency(u):
    """E[g]²/E[g²·τ] on fresh noise; its standard error is about 0.003."""
    rng = np.random.default_rng(1)
    texture = 0.2 / rng.chisquare(0.2, 400_000)
    g = np.exp(
        np.asarray(
            u.log_weight(10 * np.sqrt(texture)[:, None] * ref.normal(rng, 400_000, 10)), float
        )
    )
    return g.mean() ** 2 / (g**2 * texture).mean()


def power(rule, scene, size=1e-3, trials=100_000):
    t0, t1 = (
        mt.sim.statistics(jax.random.key(k), rule, scene, k, n=rule.n, trials=trials)
        for k in (0, 1)
    )
    return np.mean(t1 > np.quantile(t0, 1 - size))


@pytest.mark.parametrize(
    ("family", "search"),
    [
        (mt.Spline, None),
        pytest.param(mt.Student, mt.GradientAscent(optax.lbfgs()), marks=pytest.mark.slow),
        (mt.Student, mt.GradientAscent(batch_size=5000, restarts=3)),
        (mt.Student, mt.GreedySearch()),
    ],
    ids=["Spline", "L-BFGS", "minibatches", "greedy"],
)
@pytest.mark.heavy
@pytest.mark.slow
def test_tuned_families_beat_the_gaussian_in_t_noise(family, search):
    rule = mt.fit(
        *t_noise_data(), mt.Bayes(0.6), n=300, model=CLASSIFICATION, family=family, search=search
    )
    assert 0.86 <= efficiency(rule.u) <= 0.92
    assert rule.report.converged
    assert len(rule.report.path) > 1


@pytest.mark.heavy
@pytest.mark.slow
def test_a_second_fit_compiles_nothing(compilations):
    def fit(rate, scale):
        x, search = [scale * part for part in t_noise_data()], mt.GradientAscent(optax.adam(rate))
        model = mt.Classification(scale * ref.A0, scale * ref.A1)
        mt.fit(*x, mt.Bayes(0.5 * scale), n=300, model=model, family=mt.Spline, search=search)

    fit(0.05, 1.0)
    compilations.clear()
    fit(0.05, 1.2)
    assert not compilations
    fit(0.01, 1.2)
    assert compilations


@pytest.mark.slow
def test_gradient_ascent_reaches_the_line_searchs_optimum(rng):
    x, scene = (
        ref.detection_data(rng, -8.0),
        mt.sim.DetectionScene(A, -8.0, mt.sim.ContaminatedNoise(0.25, 10)),
    )

    def log_u(log_width, x):
        return -mt.Residual(A)(x) * jnp.exp(-2 * log_width)

    widths = [
        mt.fit(*x, NP, n=300, model=DETECTION, search=mt.GradientAscent()).u.width,
        jnp.exp(mt.fit(*x, NP, n=300, model=DETECTION, family=mt.Custom(log_u, 0.5)).u.params),
    ]
    for width in widths:
        assert mt.theory.power(scene, mt.Gaussian(width, mt.Residual(A)), 1e-3, n=300) > 0.24


@pytest.mark.parametrize("search", [None, mt.GreedySearch(steps=20)], ids=["gradient", "greedy"])
@pytest.mark.slow
def test_complex_parameters_in_a_nested_tree(rng, search):
    def log_u(params, x):
        return -(jnp.abs(x[..., 1] - params["centre"][0]) ** 2)

    def draw(level):
        bad = rng.random(4000) < 0.5
        tell = np.where(bad, 0, 1 + 2j) + 0.1 * ref.normal(rng, 4000)
        return np.stack([level + np.where(bad, 10, 1) * ref.normal(rng, 4000), tell], 1)

    u, model = mt.Custom(log_u, {"centre": [0.5 + 0.5j]}), mt.Classification([0, 0], [1, 0])
    centre = mt.fit(
        draw(0), draw(1), mt.Bayes(), n=50, model=model, family=u, search=search
    ).u.params["centre"][0]
    assert abs(centre) ** 2 - abs(centre - (1 + 2j)) ** 2 > 3


def test_a_step_that_blows_up_is_survived(rng):
    """The first steps leave the region where u is defined. Shorter ones must then find its best."""

    def log_u(log_width, x):
        log_weight = -mt.Residual(A)(x) * jnp.exp(-2 * log_width)
        return jnp.where(log_width > 1, log_weight, jnp.nan)

    steps = optax.chain(optax.scale_by_sign(), optax.scale(-8.0))
    search, x = mt.GradientAscent(steps, restarts=1), ref.detection_data(rng, -5.0, 8000)
    rule = mt.fit(*x, NP, n=100, model=DETECTION, family=mt.Custom(log_u, 4.0), search=search)
    assert np.isinf(rule.report.path[1])
    assert 3 < np.exp(rule.u.params) < 8  # the best width is 5.1


class Burr(mt.Radial):
    knee: float = 2.0
    tail: float = 1.0

    def profile(self, z):
        return -self.tail * jnp.log1p(z**self.knee)


class FixedKnee(Burr):
    def profile(self, z):
        return -self.tail * jnp.log1p(z ** jax.lax.stop_gradient(self.knee))


def freezing(name):
    frozen = {field: field == name for field in ("width", "knee", "tail")}
    return mt.GradientAscent(optax.selective_transform(optax.adam(0.05), freeze_mask=frozen))


@pytest.mark.parametrize(
    ("family", "search", "name"),
    [
        (FixedKnee, None, "knee"),
        (Burr, freezing("knee"), "knee"),
        (Burr, freezing("width"), "width"),
    ],
    ids=["stop_gradient", "optax", "the width"],
)
@pytest.mark.slow
def test_a_frozen_parameter_stays_as_it_is(rng, family, search, name):
    x, u = ref.detection_data(rng, -5.0, 8000), family(8.0, mt.Residual(A), 0.4, 0.3)
    for key in jax.random.split(jax.random.key(0), 8):
        tuned = mt.tune(u, *x, NP, n=100, model=DETECTION, search=search, key=key).u
        assert getattr(tuned, name) == pytest.approx(getattr(u, name), 1e-6)
        assert tuned.tail > 0.4


@pytest.mark.slow
def test_a_profile_that_is_flat_at_its_start_is_not_taken_for_frozen(rng):
    class Huber(mt.Radial):
        rate: float = 1.0

        def profile(self, z):
            return -self.rate * jnp.maximum(z - 2, 0)

    x = ref.detection_data(rng, -5.0, 8000)
    assert mt.tune(Huber(1e4, mt.Residual(A)), *x, NP, n=100, model=DETECTION).u.width < 10


def test_optimisers_that_differ_only_in_a_long_table_are_told_apart():
    def stepper(rates):
        return optax_stepper(
            optax.adam(lambda step: jnp.asarray(rates)[step]), {"a": np.float32(0)}
        )

    rates = np.full(400, 0.05)
    assert stepper(rates) == stepper(rates.copy())
    assert stepper(rates) != stepper(np.where(np.arange(400) == 200, 0, rates))


@pytest.mark.parametrize("snr_db", [-5.0, -100.0], ids=["weak", "identical"])
@pytest.mark.slow
def test_200_samples_promise_no_more_than_fresh_data_gives(snr_db):
    promised, given, alarms = [], [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rule = mt.fit(
            *ref.detection_data(rng, snr_db, 200), mt.NeymanPearson(0.05), n=50, family=mt.Spline
        )
        fresh = ref.contaminated(rng, 500, 50, 8)
        promised.append(rule.report.power)
        given.append(rule(fresh + ref.bpsk(rng, snr_db, 500, 50)).reject.mean())
        alarms.append(rule(fresh).reject.mean())
    excess = np.subtract(promised, given)
    assert excess.mean() < 2 * excess.std() / np.sqrt(8) + 0.01
    assert np.mean(alarms) < 0.05 + 3 * np.std(alarms) / np.sqrt(8)


@pytest.mark.slow
def test_anisotropic_gains_when_outliers_sit_in_one_channel(rng):
    def noise(rng, *shape):
        x = ref.normal(rng, *shape)
        x[..., 0] += 4 * (rng.random(shape[:-1]) < 0.3) * ref.normal(rng, *shape[:-1])
        return x

    a = np.array([3, 1, 1, 1, 1, 1, 1, 1]) / 4
    x0, x1, fresh = (
        noise(rng, 10_000, 8),
        noise(rng, 10_000, 8) + ref.bpsk(rng, -3, 10_000, a=a),
        noise(rng, 100_000, 8),
    )
    spreads = []
    for family in (mt.Gaussian, functools.partial(mt.Anisotropic, diagonal=True), mt.Anisotropic):
        u = mt.fit(x0, x1, NP, n=100, model=mt.Detection(a), family=family).u
        spreads.append(
            ref.asymptotics(np.asarray(u.log_weight(fresh), float), np.abs(fresh @ a) ** 2, 1)[1]
        )
    assert max(spreads[1:]) < 0.9 * spreads[0]


@pytest.mark.parametrize("family", [mt.Gaussian, mt.Student, mt.Spline])
@pytest.mark.slow
def test_tuning_costs_nothing_in_gaussian_noise(rng, family):
    rule = mt.fit(
        *ref.detection_data(rng, -8.0, noise=ref.normal), NP, n=300, model=DETECTION, family=family
    )
    scene = mt.sim.DetectionScene(A, -8.0, mt.sim.GaussianNoise())
    assert mt.theory.power(scene, rule.u, 1e-3, n=300) > 0.38181 - 0.02


@pytest.mark.heavy
@pytest.mark.slow
def test_a_spline_does_not_open_up_to_outliers_that_training_lacks():
    """In this training set it could gain 0.8% that way, and lose a quarter of its power."""
    scene = mt.sim.DetectionScene(A, -8.0, mt.sim.ContaminatedNoise(0.25, 10))
    x = [scene.sample(jax.random.key(k), k, 30_000) for k in (0, 1)]
    rule = mt.fit(*x, NP, n=300, model=DETECTION, family=mt.Spline)
    assert power(rule, scene) == pytest.approx(0.21, abs=0.03)  # ±0.009 from the threshold


@pytest.mark.heavy
@pytest.mark.slow
def test_widely_linear_detection_at_any_fixed_phase(rng):
    a = np.exp(0.9j) * A
    x0, x1 = (
        ref.contaminated(rng, 30_000, 8),
        ref.contaminated(rng, 30_000, 8) + ref.bpsk(rng, -8, 30_000, a=a),
    )
    rule = mt.fit(x0, x1, NP, n=300, model=mt.Detection(A, widely_linear=True))
    assert power(rule, mt.sim.DetectionScene(a, -8.0, mt.sim.ContaminatedNoise(0.25, 10))) >= 0.45
    assert "widely" not in " ".join(rule.report.notes)


@pytest.mark.parametrize("model", [DETECTION, mt.Learned()], ids=["Detection", "Learned"])
@pytest.mark.slow
def test_the_report_notes_improper_data_only(rng, model):
    x0, x1 = ref.detection_data(rng, -5.0)
    assert "widely_linear=True" in str(mt.fit(x0, x1, NP, n=300, model=model))
    proper = ref.contaminated(rng, 30_000, 8) + ref.normal(rng, 30_000, 1) * A
    assert "widely_linear" not in str(mt.fit(x0, proper, NP, n=300, model=model))


@pytest.mark.slow
def test_widely_linear_learned_sees_what_the_proper_model_cannot(rng):
    def improper(*shape):
        z = ref.normal(rng, *shape)
        return np.sqrt(1.7) * z.real + 1j * np.sqrt(0.3) * z.imag

    x, fresh = (ref.normal(rng, 3000, 2), improper(3000, 2)), improper(300, 30, 2)
    for widely_linear, low, high in ((True, 0.95, 1), (False, 0, 0.4)):
        rule = mt.fit(
            *x, mt.NeymanPearson(0.01), n=30, model=mt.Learned(widely_linear=widely_linear)
        )
        assert low <= rule(fresh).reject.mean() <= high


@pytest.mark.slow
def test_float32_data_stays_float32_when_x64_is_on(x64, rng):
    x = [part.astype(np.complex64) for part in ref.detection_data(rng, 0.0, 500)]
    rule = mt.fit(*x, NP, n=20, model=DETECTION, family=mt.Student)
    assert rule(x[0][:20]).pvalue.dtype == rule.threshold.dtype == np.float32
    assert mt.objective(rule.u, *x, NP, n=20, model=DETECTION).dtype == np.float32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnGaussian:
    width: float
    distance: mt.Residual

    def log_weight(self, x):
        return -self.distance(x) / self.width**2

    @property
    def params(self):
        return jnp.log(self.width)

    def with_params(self, params):
        return dataclasses.replace(self, width=jnp.exp(params))


def test_a_family_of_the_users_own_is_built_at_the_datas_scale(rng):
    x = [1e6 * part for part in ref.detection_data(rng, 0.0, 500)]
    own, ours = (
        mt.fit(*x, NP, n=20, model=DETECTION, family=f) for f in (OwnGaussian, mt.Gaussian)
    )
    assert own.u.width == ours.u.width


def test_a_family_that_cannot_work_is_refused(rng):
    with pytest.raises(TypeError, match="use Custom"):
        type("Override", (mt.Radial,), {"log_weight": None})
    x = ref.detection_data(rng, 0.0, 500)
    with pytest.raises(TypeError, match="not a pytree"):
        mt.fit(*x, NP, n=20, family=type("Plain", (), {"log_weight": None})())
    with pytest.raises(ValueError, match="one real number"):
        mt.fit(*x, NP, n=20, family=mt.Gaussian(1.0, jnp.abs))


@pytest.mark.slow
def test_a_long_recording_is_learned_as_a_short_one_is(rng, monkeypatch):
    x = [part.astype(np.complex64) for part in ref.detection_data(rng, 0.0, 2000)]

    def fitted():
        jax.clear_caches()
        rule = mt.fit(*x, mt.NeymanPearson(0.05), n=20)
        return rule.u.width, rule.threshold

    whole = fitted()
    monkeypatch.setattr(block_moments, "_MOST_HELD", 7000)
    np.testing.assert_allclose(fitted(), whole, 1e-3)
    jax.clear_caches()


@pytest.mark.slow
def test_the_width_for_a_long_recording_allows_for_a_burst(rng):
    noise, a = rng.standard_normal((1_500_000, 4), np.float32), np.float32([1, 0, 0, 0])
    noise[30_000:80_000:2] *= 5
    tuned = mt.tune(
        mt.Gaussian, noise, noise + a, mt.NeymanPearson(0.01), n=50, model=mt.Detection(a)
    )
    assert tuned.u.width < 2.5  # without the burst it is 5
