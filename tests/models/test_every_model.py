"""The checks that every model passes."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from catalogue import CASES, GOAL, steering
from scipy import stats

import mtjax as mt
from mtjax._base.arrays import aligned_empty

pytestmark = [pytest.mark.filterwarnings("ignore::mtjax.FitWarning")]
QUICK = ("Learned", "Detection", "AdaptiveDetection", "a user's family")
every_model = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
# One model for each way of learning. The others differ from one of these only in a fixed score, a
# family or a bank, which dirty data does not tell apart.
ALIKE = ("Classification", "KnownMoments", "Scan", "lags", "a floor", "a user's family")
every_way_of_learning = pytest.mark.parametrize("name", [n for n in CASES if n not in ALIKE])
N, SIZE, FRESH = 20, 2000, (16_000, 2000)


@functools.cache
def data(name):
    """Both recordings and some trials under H1, as this model takes them."""
    shapes = enumerate([(SIZE,), (SIZE,), (100, N)])
    return [
        CASES[name].draw(np.random.default_rng(k), *shape, level=min(k, 1)) for k, shape in shapes
    ]


@functools.cache
def fitted(name):
    x0, x1, _ = data(name)
    return CASES[name].fit(x0, x1, N)


def test_no_exported_model_is_left_out():
    exported = [getattr(mt, name) for name in mt.__all__]
    models = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, mt.Model)}
    assert models - {type(case.model(steering())) for case in CASES.values()} == {mt.Model}


def assert_honest(name, rng, *, sizes, n, level, channels=8, sets, slack=0.0):
    """On fresh data, the false alarms are α and the power is what was reported, on average."""
    fresh = [CASES[name].draw(rng, FRESH[k], n, level=k * level, channels=channels) for k in (0, 1)]
    found = []
    for _ in range(sets):
        x = [CASES[name].draw(rng, sizes[k], level=k * level, channels=channels) for k in (0, 1)]
        rule = CASES[name].fit(*x, n)
        rates = [np.mean(rule(trials).reject) for trials in fresh]
        found.append([*rates, rule.report.power, rule.report.power_interval[1]])
    size, power, reported, highest = np.mean(found, 0)

    def error(rate, *sizes):
        """A cross-fitted mean of N terms errs by √(1.5n/N) deviations, and their spread too."""
        shift = sum(1.5 * (n + 2) / size for size in sizes)
        variance = shift * stats.norm.pdf(stats.norm.ppf(rate)) ** 2
        return np.sqrt(variance / sets + rate * (1 - rate) / FRESH[len(sizes) - 1])

    assert abs(size - 0.05) < 3 * error(0.05, sizes[0]) + slack
    margin = 3 * error(np.clip(power, 0.05, 0.95), *sizes)
    assert reported - margin < power < highest + margin
    return power


@pytest.mark.slow
@every_model
def test_the_reported_rates_hold_on_fresh_data(name, rng):
    """The false alarms must lie between 0.040 and 0.060."""
    assert assert_honest(name, rng, sizes=(SIZE, SIZE), n=N, level=1, sets=20) > 0.1


@pytest.mark.slow
@every_way_of_learning
def test_identical_classes_promise_no_power(name, rng):
    """Choosing among scores that are noise adds 0.006 to `Discriminant`'s rate, over 80 sets."""
    slack = 0.006 * (name == "Discriminant")
    assert_honest(name, rng, sizes=(SIZE, SIZE), n=N, level=0, sets=6, slack=slack)


@pytest.mark.slow
@every_way_of_learning
def test_80_channels_on_200_snapshots(name, rng):
    if CASES[name].is_real:
        with pytest.raises(ValueError, match="too few to learn the noise of 80 sensors"):
            CASES[name].fit(*rng.normal(size=(2, 200, 80)), 8)
        return
    for level in (0, 3):
        assert_honest(name, rng, sizes=(200, 200), n=4, level=level, channels=80, sets=3)


@pytest.mark.slow
@every_model
def test_the_same_decisions_in_other_units(name):
    x0, x1, trials = data(name)
    if name == "KnownMoments":
        pytest.skip("its moments are given in fixed units")
    expected = fitted(name)(trials)
    assert 0 < np.mean(expected.reject) < 1
    found = CASES[name].fit(1e-9 * x0, 1e-9 * x1, N, 1e-9)(1e-9 * trials)
    np.testing.assert_allclose(found.pvalue, expected.pvalue, atol=5e-3)


@every_model
def test_a_rule_under_jit_vmap_and_slide(name):
    _, _, trials = data(name)
    rule = fitted(name)
    expected = rule(trials).statistic
    with jax.numpy_dtype_promotion("strict"):
        mapped = jax.jit(jax.vmap(lambda rule, x: rule(x), (None, 0)))(rule, trials).statistic
        along = rule.slide(trials.reshape(-1, 8), hop=N // 4).statistic[::4]
    for found in (mapped, along):
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.std(expected))


@pytest.mark.slow
@every_model
def test_a_rule_is_exported_for_any_batch_size(name):
    _, _, trials = data(name)
    rule, shape = fitted(name), jax.export.symbolic_shape(f"trials, {N}, 8")
    exported = jax.export.export(jax.jit(lambda x: rule(x).pvalue))(
        jax.ShapeDtypeStruct(shape, trials.dtype)
    )
    np.testing.assert_allclose(exported.call(trials[:7]), rule(trials).pvalue[:7], atol=1e-4)


@every_model
def test_a_saved_rule_is_the_same(name, tmp_path):
    _, _, trials = data(name)
    rule = fitted(name)
    mt.save(tmp_path / "rule.npz", rule)
    loaded = mt.load(tmp_path / "rule.npz", fn=CASES[name].code)
    chex.assert_trees_all_equal(loaded(trials), rule(trials))
    assert str(loaded) == str(rule)


@pytest.mark.slow
@every_model
def test_tune_under_vmap_is_what_fit_learns(name):
    x0, x1, trials = data(name)
    case = CASES[name]

    def statistics(x0, x1, a):
        options = {"n": N, "model": case.model(a), "score": case.score}
        return mt.tune(case.test or case.family, x0, x1, GOAL, **options).test(trials)

    found = jax.vmap(statistics)(np.stack([x1, x0]), np.stack([x0, x1]), np.stack([steering()] * 2))
    expected = fitted(name)(trials).statistic
    np.testing.assert_allclose(found[1], expected, atol=0.02 * np.std(expected))


@pytest.mark.slow
@every_model
def test_gradients_match_finite_differences(name, x64, rng):
    """In a filter on the data, in their gain, in the steering vector and in u's width."""
    if CASES[name].test:
        pytest.skip("its value is counted, and its gradient smoothed: see test_empirical.py")
    case, filter_, tilt = CASES[name], ref.normal(rng, 8, 8) / 4, ref.normal(rng, 8)
    x0, x1 = (
        ref.with_source(rng, x[:500].astype(complex), 40, ref.ula(-0.5))
        for x in data("Learned")[:2]
    )
    if case.is_real:
        x0, x1, filter_ = case.view(x0), case.view(x1), filter_.real
    family = mt.Gaussian if case.family is mt.Constant else case.family

    @jax.jit
    @jax.value_and_grad
    def loss(theta):
        mix, a = theta[0] * (jnp.eye(8) + theta[1] * filter_), steering() + theta[2] * tilt
        model, data = (
            case.model(a),
            (x0 @ mix, x1 @ mix if case.needs_x1 or name == "Scan" else None),
        )
        u = family(theta[3], mt.Mahalanobis(0 * a, 20 * np.eye(8) + np.cov(x0.T)))
        return mt.objective(u, *data, GOAL, n=N, model=model, score=case.score)

    theta = np.array([1.0, 0.1, 0.1, 3.0])
    expected = [(loss(theta + h)[0] - loss(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    moving = {"Wideband": [1, 2], "Novelty in a band": [1]}.get(name, [1, 3])
    assert np.abs(expected)[moving].min() > 1e-5
    np.testing.assert_allclose(loss(theta)[1], expected, 1e-4, 1e-7)


@every_model
def test_a_buffer_can_be_filled_again_at_once(name):
    _, _, trials = data(name)
    rule = fitted(name)
    calls = [rule.test, lambda x: rule(x).statistic] + [rule.scan] * (name == "Scan")
    buffer, busy = aligned_empty(trials.shape, trials.dtype), jnp.ones((700, 700))
    for call in calls:
        expected, buffer[...] = np.asarray(call(trials)), trials
        busy = busy @ busy / 700  # the call then waits its turn, and reads late
        found = call(buffer)
        buffer[...] = 0
        np.testing.assert_array_equal(found, expected)


@every_model
def test_gaps_are_passed_over_in_training_and_not_valid_in_use(name):
    x0, x1, trials = data(name)

    def with_gaps(x):
        fills = [np.zeros((900, 8)), np.full((400, 8), np.nan), np.tile(x[7], (100, 1))]
        return np.concatenate([x[:300], *fills, x[300:]], dtype=x.dtype)

    with pytest.warns(mt.FitWarning, match="1,400 of 3,400 rows are left out"):
        rule = CASES[name].fit(with_gaps(x0), with_gaps(x1), N)
    assert rule.threshold == fitted(name).threshold
    with pytest.warns(RuntimeWarning, match="70 of 100 trials"):
        found = rule(with_gaps(x1[:600]).reshape(trials.shape))
    assert not found.valid[15:85].any()
    assert not found.reject[15:85].any()


@pytest.mark.slow
@every_way_of_learning
def test_a_coarse_converter_keeps_the_false_alarms(name, rng):
    def coarse(*shape, level=0):
        x = 0.28 * 2**0.5 * (ref.normal(rng, *shape, 8) + level * ref.normal(rng, *shape, 1))
        x = np.round(x + 100).astype(np.complex64)
        return x.real if CASES[name].is_real else x

    with pytest.warns(mt.FitWarning, match="quantisation"):
        rules = [CASES[name].fit(coarse(SIZE), coarse(SIZE, level=0.5), N) for _ in range(8)]
    fresh = coarse(4000, N)
    assert [rule.drift(fresh) for rule in rules[:2]] == [None] * 2
    # One rule's rate scatters by 0.013, and the fresh windows add their own error.
    error = np.hypot(0.013 / len(rules) ** 0.5, (0.05 * 0.95 / len(fresh)) ** 0.5)
    assert np.mean([rule(fresh).reject for rule in rules]) < 0.05 + 2.5 * error


@pytest.mark.slow
@every_way_of_learning
def test_a_lost_direction_that_was_rounded_costs_no_power(name):
    x0, x1, trials = data(name)

    def referenced(x, step):
        signs = np.resize(
            np.float32([1, -1] if CASES[name].is_real else [1]), (1,) * (x.ndim - 1) + (8,)
        )
        x = x - signs * (x * signs).mean(-1, keepdims=True)
        return np.round(x / step) * step if step else x

    powers = []
    for step in (0, 2.0**-8):
        rule = CASES[name].fit(referenced(x0, step), referenced(x1, step), N)
        powers.append(float(np.mean(rule(referenced(trials, step)).reject)))
    assert powers[1] == pytest.approx(powers[0], abs=0.1)
    assert powers[1] > 0.1


@every_model
def test_advice_fits_the_call(name):
    remedy = fitted(name).drift(10 * data(name)[0])
    assert ("cfar=True" in str(remedy)) == (
        name in ("Detection", "a floor", "a user's family", "AdaptiveDetection", "Wideband")
    )
    if name == "AdaptiveDetection":
        faint = mt.AdaptiveDetection(steering(), snr_db=-40.0)
        (warning,) = mt.fit(data(name)[0], None, GOAL, n=N, model=faint).report.warnings
        assert "x1" not in warning


@pytest.mark.slow
@every_way_of_learning
def test_trials_of_different_levels_keep_the_rate(name, rng):
    """A window across a join would average two levels, and make the threshold too low."""

    def trials(count, level):
        return CASES[name].draw(rng, count, N, level=level) * rng.lognormal(
            0, 0.5, (count, 1, 1)
        ).astype("f4")

    rules = [CASES[name].fit(*(trials(SIZE // N, k) for k in (0, 1)), N) for _ in range(10)]
    fresh = trials(2000, 0)
    # With 100 trials, the mean rate of ten rules scatters by 0.01.
    assert np.mean([rule(fresh).reject for rule in rules]) < 0.085
