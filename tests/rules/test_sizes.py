"""Long recordings, long decisions, and the limits on both."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import stats

import mtjax as mt
from mtjax._data import training
from mtjax._rules import advice

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
GOAL, A = mt.NeymanPearson(0.05), np.array([1.0, 0.0])


def test_n_times_the_length_may_pass_an_int32(rng):
    x0, x1 = rng.normal(size=(2, 2000, 2))
    rule = mt.fit(x0, 2 * x1, GOAL, n=2 * 10**6)
    assert rule.report.power > 0.99


@pytest.mark.slow
def test_a_long_decision_of_a_scan_has_the_law_of_its_largest_cell(rng):
    bank, n = np.eye(8)[:2], 5000
    rule = mt.fit(rng.normal(size=(100_000, 8)), None, GOAL, n=n, model=mt.Scan(bank, cfar=True))
    # Two cells of unit variance. Their means are known to √(n/N), which the threshold allows for.
    assert rule.threshold == pytest.approx(stats.norm.isf(0.025), abs=0.5)


def test_a_long_recording_is_not_copied(rng, monkeypatch):
    for module in (training, advice):
        monkeypatch.setattr(module, "most_training_rows", lambda *_: 4096)
    x = rng.integers(-99, 99, (2 * 10**7, 2), np.int8)
    mt.fit(x[:4096], x[:4096], GOAL, n=20, model=mt.Detection(A))
    tracemalloc.start()
    rule = mt.fit(x, x, GOAL, n=20, model=mt.Detection(A))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert "fitted on 4,096 snapshots" in rule.report.notes[-1]


def test_beyond_a_limit_is_refused(rng):
    x = rng.normal(size=(100, 2))
    with pytest.raises(ValueError, match="n can be at most 100,000,000"):
        mt.fit(x, x, GOAL, n=10**9)
    with pytest.raises(ValueError, match="cells can be at most 1,048,576"):
        mt.Scan(np.ones((2_000_000, 2)))
    assert mt.Scan(np.ones((70_000, 2))).coverage().cells == 70_000
    assert mt.fit(x, 2 * x, GOAL, n=10).slide(x, hop=10**10).valid.tolist() == [True]


@pytest.mark.parametrize(("trials", "confidence"), [(998, None), (2000, 0.9)])
def test_too_few_trials_of_dependent_snapshots_are_refused(trials, confidence, rng):
    h0 = mt.MonteCarlo(
        lambda key, shape: jax.random.normal(key, (*shape, 2)).cumsum(0), trials=trials
    )
    goal, x = mt.NeymanPearson(1e-3), rng.normal(size=(100, 2))
    with pytest.raises(ValueError, match="trials=100000"):
        mt.calibrate(jax.numpy.max, goal, n=4, h0=h0, confidence=confidence)
    with pytest.raises(ValueError, match="trials=100000"):
        mt.fit(x, x, goal, n=4, calibration=h0, confidence=confidence)
