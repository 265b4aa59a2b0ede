import re

import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats
from sklearn.metrics import roc_auc_score

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, SIZE, N = mt.NeymanPearson(0.05), 4000, 20
LAWS = [
    stats.multivariate_t(np.zeros(4), np.eye(4), df=3),
    stats.multivariate_t(np.full(4, 0.1), np.diag([1.4, 1, 1, 0.8]), df=3),
]


def draw(rng, *shape):
    return [law.rvs(shape, rng) for law in LAWS]


def fit(x0, x1, n=N, **options):
    return mt.fit(x0, x1, GOAL, n=n, **{"model": mt.Discriminant()} | options)


def auc(test, trials):
    return roc_auc_score(
        np.repeat([0, 1], list(map(len, trials))), np.concatenate(list(map(test, trials)))
    )


FRESH = draw(np.random.default_rng(1), 2000, N)


@pytest.fixture(scope="module")
def rule():
    return fit(*draw(np.random.default_rng(0), SIZE))


def test_it_comes_near_the_lrt_of_two_t_laws(rule):
    best = auc(lambda x: (LAWS[1].logpdf(x) - LAWS[0].logpdf(x)).sum(1), FRESH)
    assert auc(rule.test, FRESH) > best - 0.02


def test_the_score_is_its_formula(rule, rng):
    moved = jax.tree.map(lambda v: v + 0.1 * rng.normal(size=v.shape), rule.score.params)
    score, x = jax.device_get(rule.score.with_params(moved)), FRESH[1]
    expected = score.offset
    for k, sign in enumerate((1, -1)):
        own = score.distances[k]
        r = (x - own.center) @ np.linalg.inv(np.linalg.cholesky(own.scatter)).T
        d = ((r + r @ score.mixing[k].T - score.shift[k]) ** 2).sum(-1)
        expected = expected + sign * np.exp(score.log_gain[k]) * np.log1p(
            d / np.exp(score.log_dof[k])
        )
    np.testing.assert_allclose(score(x), expected, atol=1e-4)
    np.testing.assert_allclose(
        mt.statistic(rule.u, score, x), ref.statistic(rule.u.log_weight(x), expected), atol=1e-4
    )


@pytest.mark.slow
def test_identical_classes_of_unequal_size_report_no_power(rng):
    rule = fit(rng.normal(size=(976, 80)), rng.normal(size=(185, 80)), n=4)
    low, high = rule.report.power_interval
    assert low < rule(rng.normal(size=(4000, 4, 80))).reject.mean() < high < 0.25


@pytest.mark.parametrize("size", [1e3, 1e15, 3e38])
def test_one_snapshot_has_a_bounded_influence(rule, size):
    x = FRESH[0].copy()
    x[:, 0] = size * np.array([1, -1, 0.5, 0])
    without = ref.statistic(rule.u.log_weight(FRESH[0])[:, 1:], rule.score(FRESH[0])[:, 1:])
    np.testing.assert_allclose(rule(x).statistic, without, atol=1e-4)


@pytest.mark.parametrize("case", ["glitches", "constant channel", "duplicate", "units", "offset"])
def test_hard_recordings(rule, rng, case):
    def spoil(x):
        if case == "glitches":
            return x + 1e25 * (rng.random((*x.shape[:-1], 1)) < 0.05) * rng.normal(size=x.shape)
        if case in ("constant channel", "duplicate"):
            return np.concatenate([x, x[..., :1] * (case == "duplicate") + 7], -1)
        return x * [1e-9, 1, 1e9, 1] if case == "units" else x + 4000

    hard = fit(*map(spoil, draw(rng, SIZE)))
    assert auc(hard.test, list(map(spoil, FRESH))) > auc(rule.test, FRESH) - 0.03


@pytest.mark.slow
def test_it_is_not_behind_learned_on_200_snapshots(rng):
    trials = ref.contaminated(rng, 1000, N, 8)
    trials, gaps = (trials, trials + ref.bpsk(rng, 2.0, 1000, N)), []
    for _ in range(4):
        x = ref.detection_data(rng, 2.0, 200)
        gaps.append(auc(fit(*x).test, trials) - auc(fit(*x, model=mt.Learned()).test, trials))
    assert np.mean(gaps) > -0.02 - stats.sem(gaps)


class OwnGaussian(mt.Radial):
    def profile(self, z):
        return -z


def test_every_family_goes_through_the_same_steps(rule, rng):
    own = fit(*draw(np.random.default_rng(0), SIZE), family=OwnGaussian)
    assert (own.u.width, own.threshold) == (rule.u.width, rule.threshold)
    plain = fit(*draw(rng, SIZE), family=mt.Constant)
    assert "steps of Adam" in plain.report.search
    assert np.exp(plain.score.log_dof[0]) == pytest.approx(3, rel=0.35)
    assert auc(plain.test, FRESH) > auc(rule.test, FRESH) - 0.02


@pytest.mark.slow
def test_a_given_search_runs_first(rule, rng):
    found = fit(*draw(rng, SIZE), family=mt.Student, search=mt.LineSearch([3.0, 9.0]))
    assert re.match("line search.*then Student t fits.*Adam", found.report.search)
    assert auc(found.test, FRESH) > auc(rule.test, FRESH) - 0.02


def test_too_little_data_is_refused(rng):
    with pytest.raises(ValueError, match=r"Too few samples.*Learned"):
        fit(*draw(rng, 10))


@pytest.mark.slow
def test_it_takes_a_narrow_u_in_spiky_noise(rng):
    """With a moderate width the power is 0.90, and with the best 0.98."""

    def draw(level, *shape):
        return ref.k_noise(rng, 1, *shape, 4) + level * ref.bpsk(rng, 0, *shape, a=ref.ula(1.0, 4))

    x0, x1 = draw(0, 12_000), draw(0.6, 12_000)
    test = mt.tune(mt.Gaussian, x0, x1, mt.NeymanPearson(0.01), n=32, model=mt.Discriminant()).test
    assert ref.exact_power(test(draw(0, 10_000, 32)), test(draw(0.6, 10_000, 32)), 0.01) > 0.94
