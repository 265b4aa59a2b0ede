"""Discriminant on stacks of consecutive samples."""

import functools

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal, stats
from sklearn.metrics import roc_auc_score

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, SIZE, N = mt.NeymanPearson(0.05), 4000, 20
POLES = (0.5, 0.75)


def series(rng, pole, *shape):
    """Autoregressive, and of unit variance whatever the pole: `shape` is (..., N, p)."""
    x = rng.normal(size=(*shape[:-2], shape[-2] + 50, shape[-1]))
    return signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], x, -2)[..., 50:, :]


def fit(x0, x1, lags, n=N):
    return mt.fit(x0, x1, GOAL, n=n, model=mt.Discriminant(lags=lags))


def auc(test, trials):
    labels = np.repeat([0, 1], list(map(len, trials)))
    return roc_auc_score(labels, np.concatenate(list(map(test, trials))))


X = [series(np.random.default_rng(k), pole, SIZE, 1)[:, 0] for k, pole in enumerate(POLES)]
FRESH = [series(np.random.default_rng(2), pole, 2000, N, 1) for pole in POLES]


@functools.cache
def rule():
    return fit(*X, "auto")


def test_one_channel_comes_near_the_lrt_and_keeps_alpha():
    laws = [
        stats.multivariate_normal(cov=p ** abs(np.arange(N) - np.arange(N)[:, None])) for p in POLES
    ]
    best = auc(lambda x: laws[1].logpdf(x[..., 0]) - laws[0].logpdf(x[..., 0]), FRESH)
    assert auc(rule().test, FRESH) > best - 0.02 > 0.75
    assert np.mean(rule()(FRESH[0]).reject) == pytest.approx(0.05, abs=0.035)  # 200 windows train


def test_the_statistic_is_the_newest_sample_given_the_others():
    found = fit(*X, 3)
    x, dof, params = FRESH[1][:50], 5.0, jax.tree.map(np.zeros_like, found.score.params)
    params |= {"log_dof": np.log([dof] * 2), "log_gain": np.log([(dof + 3) / 2] * 2)}
    score = jax.device_get(found.score.with_params(params))
    stacks = np.lib.stride_tricks.sliding_window_view(x[..., 0], 3, 1)

    def given_the_others(own):
        every = stats.multivariate_t(own.center, own.scatter, dof).logpdf(stacks)
        return every - stats.multivariate_t(own.center[:2], own.scatter[:2, :2], dof).logpdf(
            stacks[..., :2]
        )

    expected = given_the_others(score.distances[1]) - given_the_others(score.distances[0])
    np.testing.assert_allclose(score(stacks), expected, atol=1e-4)
    least = np.lib.stride_tricks.sliding_window_view(found.u.log_weight(x), 3, 1).min(2)
    np.testing.assert_allclose(
        found(x).statistic, ref.statistic(least, found.score(stacks)), atol=1e-5
    )


@pytest.mark.parametrize("hop", [1, 3, 25])
def test_a_stream_of_raw_samples_gives_the_rule_on_each_window(hop):
    windows = np.lib.stride_tricks.sliding_window_view(X[1][:900], N)[::hop]
    blocks = rule().stream(np.split(X[1][:900], [7, 8, 300]), hop=hop)
    found = np.concatenate([decision.statistic for decision in blocks])
    np.testing.assert_allclose(found, rule()(windows).statistic, atol=1e-5)


@pytest.mark.slow
def test_complex_samples_give_the_plain_form(rng):
    x0, x1 = ref.normal(rng, 2, 2000, 3) + 5j
    found, trials = fit(x0, x1 + np.roll(x1 - 5j, 1, 0) * 1j, 2), x0.reshape(-1, N, 3)
    stacks = np.concatenate([trials[:, :-1], trials[:, 1:]], 2)
    log_u = found.u.log_weight(trials)
    expected = ref.statistic(np.minimum(log_u[:, :-1], log_u[:, 1:]), found.score(stacks))
    np.testing.assert_allclose(found(trials).statistic, expected, atol=1e-3)


def test_calibrate_keeps_the_order_of_the_samples(rng):
    found = mt.calibrate(rule(), GOAL, n=N, h0=rng.normal(size=SIZE))
    assert found.report.calibration.startswith("blocks")
    with pytest.raises(ValueError, match="Use a larger n"):
        mt.calibrate(rule(), GOAL, n=1, h0=X[0])


def test_a_glitch_is_shut_out_of_every_stack():
    x = FRESH[0].copy()
    x[:, -1] = 1e30
    np.testing.assert_allclose(rule()(x).statistic, rule().test(FRESH[0][:, :-1]), atol=1e-5)


def test_auto_takes_no_lags_where_they_do_not_help(rng):
    for pole in (0, 0.7):
        x0, x1 = series(rng, pole, 2, SIZE, 1) * np.array([1, 1.5])[:, None, None]
        plain = fit(x0, x1, 1)
        assert not plain.report.notes
        if not pole:
            assert fit(x0, x1, "auto").threshold == plain.threshold


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1, 1.2])
def test_epochs_of_white_noise_get_no_lags(rng, gain):
    for x0, x1 in rng.normal(size=(8, 2, 200, N, 1)):
        found = mt.tune(mt.Gaussian, x0, gain * x1, GOAL, n=N, model=mt.Discriminant(lags="auto"))
        assert not hasattr(found.test, "lags")


@pytest.mark.slow
def test_lags_are_taken_where_one_already_parts_the_classes(rng):
    """Their levels differ too in training, and later they do not."""
    x0, x1 = (gain * series(rng, pole, SIZE, 1) for gain, pole in ((1, 0.9), (3, -0.9)))
    found = fit(x0, x1, "auto")
    assert found.test.lags > 1
    assert auc(found.test, [series(rng, pole, 500, N, 1) for pole in (0.9, -0.9)]) > 0.99


def test_the_report_suggests_lags():
    assert 'lags="auto"' in fit(*X, 1).report.notes[0]
    assert not rule().report.notes


def test_no_stack_crosses_a_join(rng):
    """The trials of one class start high and end low, so only a join holds a steep rise."""
    ramp = np.linspace(30, -30, 40)[:, None]
    found = fit(*(ramp + rng.normal(size=(2, 100, 40, 1))), 2)
    for own in found.score.distances:
        assert np.array([1, -1]) @ own.scatter @ np.array([1, -1]) < 3


@pytest.mark.slow
def test_an_epoch_is_one_snapshot(rng):
    wave = 0.4 * np.sin(np.arange(N) / N * 4 * np.pi)[:, None]
    x0, x1, fresh0, fresh1 = rng.normal(size=(4, 400, N, 1))
    x0[3, 5] = np.nan
    found = fit(x0, x1 + wave, "auto")
    best = stats.norm.cdf(np.linalg.norm(wave) / 2**0.5)
    assert auc(found.test, (fresh0, fresh1 + wave)) > best - 0.05


def test_lags_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="21 lags do not fit in 20"):
        fit(*X, 21)
    with pytest.raises(ValueError, match="whole number"):
        mt.Discriminant(lags="many")
    with pytest.raises(ValueError, match="Pass a number"):
        mt.objective(mt.Constant(), *X, GOAL, n=N, model=mt.Discriminant(lags="auto"))


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("task", "file", "n"),
    [
        ("flicker EEG", "ssvep", 128),
        ("evoked EEG", "p300", 20),
        ("bearing faults", "classes/cwru", 64),
        ("gestures in EMG", "classes/myo", 52),
        ("radar target", "ipix30", 32),
    ],
)
def test_later_recordings_give_the_documented_auc(measured, documented, task, file, n):
    if "clutter" in (data := np.load(measured / f"{file}.npz")):
        parts = [ref.split_in_time(data[key]) for key in ("clutter", "target")]
    else:
        parts = [
            (x := data[f"train{k}"], data[f"test{k}"].reshape(-1, n, x.shape[2])) for k in (0, 1)
        ]
    train, trials = zip(*parts, strict=True)
    found = auc(fit(*train, "auto", n).test, trials)
    assert found == pytest.approx(documented(task)[0], abs=0.005)
    assert found > {"bearing faults": 0.97, "gestures in EMG": 0.95}.get(task, 0.75)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_later_half_of_the_eye_state_eeg_gives_the_documented_auc(measured, documented):
    def runs(table):
        parts = np.split(table, 1 + np.flatnonzero(np.diff(table[:, -1])))
        return [[part[:, :-1] for part in parts if part[0, -1] == k] for k in (0, 1)]

    table = np.loadtxt(measured / "eeg-eye-state.csv", delimiter=",", skiprows=1)
    train, later = map(runs, np.array_split(table, 2))
    trials = [np.vstack([ref.windows(x, 32, 32) for x in own if len(x) >= 32]) for own in later]
    found = auc(fit(*train, "auto", 32).test, trials)
    assert found == pytest.approx(documented("eye-state EEG")[0], abs=0.005)
