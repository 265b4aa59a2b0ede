import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference as ref
from scipy import stats
from sklearn.metrics import roc_auc_score

import mtjax as mt

A, NP = ref.STEERING, mt.NeymanPearson(1e-3)
LOOSE = mt.NeymanPearson(0.05)
quiet = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")


def auc(rule, x0, x1):
    return roc_auc_score(
        [0] * len(x0) + [1] * len(x1), np.r_[rule(x0).statistic, rule(x1).statistic]
    )


def test_the_papers_detector_exactly(rng):
    x, widths = ref.detection_data(rng), np.linspace(1, 100, 100)
    rule = mt.fit(
        *x, NP, n=300, model=mt.Detection(A), search=mt.LineSearch(widths), calibration="normal"
    )
    pairs = [(ref.residual(part, A), np.abs(part @ A.conj()) ** 2) for part in x]
    (m0, s0), (m1, s1) = (
        np.array([ref.asymptotics(-d / w**2, e, 300) for w in widths]).T for d, e in pairs
    )
    thresholds = m0 + s0 * stats.norm.isf(1e-3)
    best = np.argmin((thresholds - m1) / s1)
    assert rule.u.width == widths[best]
    np.testing.assert_allclose(rule.threshold, thresholds[best], 1e-5)
    np.testing.assert_allclose(rule.report.path, (thresholds - m1) / s1, atol=1e-3)


@quiet
@pytest.mark.heavy
@pytest.mark.slow
def test_the_papers_detection_example(rng):
    x, scene = (
        ref.detection_data(rng, -8.0),
        mt.sim.DetectionScene(A, -8.0, mt.sim.ContaminatedNoise(0.25, 10)),
    )
    powers = []
    for family in (mt.Gaussian, mt.Constant):
        rule = mt.fit(*x, NP, n=300, model=mt.Detection(A), family=family)
        t0, t1 = (
            mt.sim.statistics(jax.random.key(k), rule, scene, k, n=300, trials=100_000)
            for k in (0, 1)
        )
        powers.append(np.mean(t1 > np.quantile(t0, 0.999)))
    assert powers[0] == pytest.approx(0.21, abs=0.03)  # the threshold alone moves it by ±0.009
    assert powers[1] < 0.003


@pytest.mark.slow
def test_the_papers_classification_example_in_float32(rng):
    sigma, model = np.linalg.norm(ref.A1 - ref.A0) * 10**1.1, mt.Classification(ref.A0, ref.A1)

    def draw(signal, *shape):
        return (signal + sigma * ref.student(rng, 0.2, *shape, 10)).astype(np.complex64)

    x0, x1 = draw(ref.A0, 30_000), draw(ref.A1, 30_000)
    assert np.abs(x0).max() > 2e19  # its square overflows
    rule = mt.fit(x0, x1, mt.Bayes(0.6), n=300, model=model)
    out0, out1 = rule(draw(ref.A0, 1500, 300)), rule(draw(ref.A1, 1000, 300))
    assert np.isfinite(np.r_[out0.statistic, out1.statistic, out0.pvalue, out1.ess]).all()
    ref.assert_rate(np.r_[out0.reject, ~out1.reject], 0.21)
    assert rule.report.risk == pytest.approx(0.21, abs=0.04)
    slopes = jax.grad(lambda u: mt.objective(u, x0, x1, mt.Bayes(0.6), n=300, model=model))(rule.u)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.slow
def test_float32_survives_a_large_offset(rng):
    x0, x1, x = 1000 + rng.normal(size=(3, 3000, 4)) * np.array([1, 1.5, 2])[:, None, None]

    def statistics():
        return np.asarray(mt.fit(x0, x1, LOOSE, n=30)(x.reshape(-1, 30, 4)).statistic)

    with jax.enable_x64():
        expected = statistics()
    assert (expected.dtype, statistics().dtype) == (np.float64, np.float32)
    np.testing.assert_allclose(statistics(), expected, 1e-3)


def test_known_moments(rng):
    def known(u):
        across = u.width**2 / (1 + u.width**2)
        cov = across * jnp.eye(8) + (1 - across) * np.outer(A, A.conj())
        return mt.Moments(0 * A, cov), mt.Moments(0 * A, cov + 0.5 * np.outer(A, A.conj()))

    x, u = ref.detection_data(rng, -3.0, 2000, ref.normal), mt.Gaussian(3.0, mt.Residual(A))
    rule, fresh = (
        mt.fit(*x, LOOSE, n=20, model=mt.KnownMoments(known), family=u),
        ref.normal(rng, 9, 20, 8),
    )
    expected = ref.detector(fresh, float(rule.u.width)) / 3 - np.log(1.5)
    np.testing.assert_allclose(rule(fresh).statistic, expected, atol=1e-4)


HARD_CASES = {
    "constant channel": lambda x, k: np.concatenate(
        [x[..., :3] + k / 2, np.full_like(x[..., :1], 4000.1)], -1
    ),
    "duplicated channel": lambda x, k: (x + k / 2)[..., [0, 1, 2, 2]],
    "far apart": lambda x, k: x + 1e4 * k,
    "other scale": lambda x, k: x * 1e3**k,
}


@quiet
@pytest.mark.parametrize("case", HARD_CASES.values(), ids=HARD_CASES)
@pytest.mark.parametrize("sizes", [(1000, 1000), (1000, 25)])
@pytest.mark.slow
def test_learned_is_never_clearly_worse_than_the_gqlrt(rng, case, sizes):
    train = [case(rng.normal(size=(size, 4)), k) for k, size in enumerate(sizes)]
    test = [case(rng.normal(size=(500, 10, 4)), k) for k in (0, 1)]
    ours, plain = (mt.fit(*train, mt.Bayes(), n=10, family=f) for f in (mt.Gaussian, mt.Constant))
    assert auc(ours, *test) > max(auc(plain, *test) - 0.03, 0.85)
    assert (ours(test[0]).reject.mean() + 1 - ours(test[1]).reject.mean()) / 2 < 0.3


@quiet
def test_hardly_more_samples_than_channels(rng):
    rule = mt.fit(rng.normal(size=(10, 8)), rng.normal(2, 1, (10, 8)), mt.Bayes(), n=10)
    assert rule(rng.normal(size=(100, 10, 8))).reject.mean() < 0.1
    assert rule(rng.normal(2, 1, (100, 10, 8))).reject.mean() > 0.9


@pytest.mark.heavy
@pytest.mark.slow
def test_the_default_search_stays_near_the_best_width():
    for seed in range(6):
        x = ref.detection_data(np.random.default_rng(seed), -8.0)
        rule = mt.fit(*x, NP, n=300, model=mt.Detection(A))
        assert 4 < rule.u.width < 5.6
        assert rule.report.widths[-1] == np.inf


@pytest.mark.parametrize("model", [mt.Learned(), mt.Detection(A)], ids=["Learned", "Detection"])
@pytest.mark.parametrize("same", [True, False], ids=["same array", "same law"])
def test_identical_hypotheses_warn(rng, model, same):
    x0, other = ref.normal(rng, 2, 2000, 8)
    with pytest.warns(mt.FitWarning) as caught:
        rule = mt.fit(x0, x0 if same else other, LOOSE, n=20, model=model)
    assert "identical" in str(caught[0].message)
    assert rule.report.power < 0.15
    assert rule(ref.normal(rng, 500, 20, 8)).reject.mean() < 0.15


@pytest.mark.slow
def test_lists_integers_frames_and_series(rng):
    x0, x1 = (rng.normal(0, s, (400, 2)).astype(np.int16) for s in (3000, 6000))
    expected = mt.fit(x0.astype(float), x1.astype(float), LOOSE, n=10)
    for convert in (np.ndarray.tolist, np.asarray, jnp.asarray, pd.DataFrame):
        rule = mt.fit(convert(x0), convert(x1), LOOSE, n=10)
        assert rule.threshold == expected.threshold
        assert rule(convert(x1[:10])).statistic == expected(x1[:10].astype(float)).statistic
    single = mt.fit(pd.Series(x0[:, 0]), x1[:, 0], LOOSE, n=10)
    assert single(x1[:, 1].reshape(40, 10)).reject.mean() > 0.7


GOOD = np.random.default_rng(1).normal(size=(100, 3))


def spoiled(value):
    return np.where(np.arange(100)[:, None] == 17, value, GOOD)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x1": spoiled(np.inf)}, "x1 has an infinite value in row 17"),
        ({"x1": spoiled(1e60)}, "too large for float32 in row 17"),
        ({"x1": np.ma.masked_all_like(GOOD)}, "Every row of x1"),
        ({"x1": GOOD[:, :2]}, "3 channels and x1 has 2"),
        ({"x0": GOOD.T, "x1": GOOD.T}, "transposed"),
        ({"x0": GOOD.T, "x1": GOOD[:50].T}, "transposed"),
        ({"x0": GOOD[:3]}, "too few samples"),
        ({"x0": GOOD.reshape(2, 5, 10, 3)}, "list of recordings"),
        ({"x0": GOOD * 1e-30, "x1": GOOD * 1e-30}, "Rescale"),
        ({"x0": 0 * GOOD, "x1": 0 * GOOD}, "distance is zero"),
        ({"criterion": mt.NeymanPearson(0)}, "alpha"),
        ({"criterion": mt.NeymanPearson(np.nan)}, "alpha"),
        ({"criterion": mt.Bayes(1.2)}, "prior0"),
        ({"criterion": mt.Bayes(loss01=-1)}, "loss01"),
        ({"criterion": mt.Bayes(), "confidence": 0.9}, "NeymanPearson"),
        ({"n": 0}, "n must be"),
        ({"n": 2.5}, "n must be"),
        ({"model": mt.Detection(np.zeros(3))}, "steering vector is zero"),
        ({"model": mt.Detection(np.ones(4))}, "4 channels"),
        ({"model": mt.Learned(shrinkage=2)}, "shrinkage"),
        ({"model": mt.Classification(np.ones(3), np.ones(3))}, "identical"),
        (
            {"x0": GOOD[:, :2], "x1": GOOD[:, 1:], "model": mt.Classification([1, 0], [0, 1])},
            "no residual",
        ),
        ({"calibration": "magic"}, "calibration must be"),
        ({"calibration": "blocks", "n": 50}, "needs 5 windows"),
        ({"search": mt.LineSearch([1, -1])}, "positive"),
        ({"family": mt.Gaussian(1, mt.Mahalanobis(np.zeros(3), -np.eye(3)))}, "positive definite"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(**{"x0": GOOD, "x1": 2 * GOOD, "criterion": LOOSE, "n": 10} | change)


@quiet
def test_measured_radar_is_calibrated_on_blocks_and_keeps_its_rate(measured):
    data = np.load(measured / "ipix30.npz")
    (x0, test0), (x1, test1) = (ref.split_in_time(data[k]) for k in ("clutter", "target"))
    rule = mt.fit(x0, x1, LOOSE, n=32)
    assert rule.report.calibration.startswith("blocks")
    three_errors = 3 * (0.05 * 0.95 / len(test0)) ** 0.5
    assert rule(test0).reject.mean() < 0.05 + three_errors < rule(test1).reject.mean()


@pytest.mark.parametrize("hypothesis", [0, 1])
def test_one_outlier_among_the_folds_anchors_does_not_decide_the_search(rng, hypothesis):
    x = ref.detection_data(rng, -3.0, 2000, ref.normal)
    x[hypothesis][0] *= 1000  # the first row is always an anchor
    rule = mt.fit(*x, LOOSE, n=20)
    assert rule.u.width < 100
    assert rule(ref.normal(rng, 500, 20, 8)).reject.mean() < 0.12


@quiet
@pytest.mark.parametrize("noise", [ref.contaminated, ref.autoregressive])
@pytest.mark.slow
def test_another_length_compiles_nothing_and_padding_changes_nothing(
    rng, compilations, monkeypatch, noise
):
    x0, x1 = ref.detection_data(rng, 0.0, 4000, noise)
    mt.fit(x0, x1, LOOSE, n=20)
    compilations.clear()
    rule = mt.fit(x0[:3871], x1[:3950], LOOSE, n=20)
    assert not compilations
    monkeypatch.setattr("mtjax._base.compiling._SHORTEST", 10**9)
    exact = mt.fit(x0[:3871], x1[:3950], LOOSE, n=20)
    np.testing.assert_allclose(rule.report.path, exact.report.path, 1e-3, 1e-3)
    np.testing.assert_allclose(rule.threshold, exact.threshold, 1e-3)


@pytest.mark.parametrize("widely_linear", [False, True])
@pytest.mark.slow
def test_the_sweep_by_block_moments_is_the_plain_one(rng, monkeypatch, widely_linear):
    x = [
        ref.with_source(rng, part, 30, ref.ula(-0.3)) + 50
        for part in ref.detection_data(rng, 0.0, 4000)
    ]
    fast = mt.fit(*x, LOOSE, n=20, model=mt.Learned(widely_linear=widely_linear))
    monkeypatch.setattr("mtjax._tuning.block_moments._MOST_DIMENSIONS", 0)
    plain = mt.fit(*x, LOOSE, n=20, model=mt.Learned(widely_linear=widely_linear))
    assert fast.u.width == plain.u.width
    np.testing.assert_allclose(fast.report.path[5:], plain.report.path[5:], 1e-2, 1e-2)
    np.testing.assert_allclose(fast.threshold, plain.threshold, 1e-2)


def test_the_interval_holds_the_predicted_rate_far_beyond_the_data(rng):
    x0, x1 = ref.detection_data(rng, 0.0, 2000, ref.autoregressive)
    with pytest.warns(mt.FitWarning, match="cannot support") as caught:
        report = mt.fit(x0, x1, mt.NeymanPearson(1e-6), n=100, model=mt.Detection(A)).report
    assert report.size_interval[0] <= report.size <= report.size_interval[1]
    assert {warning.filename for warning in caught} == {__file__}
