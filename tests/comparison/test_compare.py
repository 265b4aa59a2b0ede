import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import stats
from sklearn.metrics import roc_auc_score

import mtjax as mt
from mtjax._comparison import compare
from mtjax._comparison.result import VARIANTS

GOAL = mt.NeymanPearson(0.05)


def mean(x):
    return x.real.mean()


def first(x):
    return x[0, 0].real


def broken(x):
    raise KeyError("no such thing")


@pytest.fixture
def only_the_users(monkeypatch):
    monkeypatch.setattr(compare, "own_trainers", lambda *_, **__: {})


@pytest.mark.slow
def test_the_table_for_two_recordings(rng):
    x0, x1 = rng.normal(size=(2, 5344, 4)) + np.array([0, 0.1])[:, None, None]
    result = mt.compare(x0, x1, GOAL, n=20, tests={"mean": mean, "broken": broken})
    assert set(result.rows) == {
        "Discriminant",
        *list(VARIANTS)[:2],
        "Learned",
        "GQLRT",
        "mean",
        "broken",
    }
    assert "no later recording" in result.method
    assert "alarms" not in result.verdict
    row, deflection = result.rows["mean"], 0.1 * 80**0.5
    assert row.auc_interval[0] < stats.norm.cdf(deflection / 2**0.5) < row.auc_interval[1]
    assert row.size == pytest.approx(0.05, abs=0.03)
    assert row.power == pytest.approx(stats.norm.sf(1.645 - deflection), abs=0.08)
    assert "failed: 'no such thing'" in str(result).splitlines()[7]
    sizes, power = mt.plot.comparison(result).lines[2 * list(result.rows).index("mean")].get_data()
    assert np.interp(0.5, sizes, power) == pytest.approx(stats.norm.cdf(deflection), abs=0.06)


@pytest.mark.usefixtures("only_the_users")
@pytest.mark.slow
def test_intervals_and_verdicts_respect_dependence(rng):
    """Intervals from the number of windows would cover the truth half as often."""
    lags = 0.97 ** np.abs(np.subtract.outer(range(10), range(10)))
    truth, covered, winners = stats.norm.cdf(0.5 / lags.mean() ** 0.5), [], []
    for _ in range(30):
        x0, x1 = (ref.autoregressive(rng, 4000, 1, 0.97).real + shift for shift in (0, 0.5))
        result = mt.compare(x0, x1, GOAL, n=10, tests={"a": mean, "b": jnp.mean})
        covered.append(result.rows["a"].auc_interval[0] < truth < result.rows["a"].auc_interval[1])
        winners.append(result.best)
    ref.assert_rate(covered, 0.95, 3)
    assert set(winners) == {None}
    x0, x1 = rng.normal(size=(2, 4000, 1))
    assert mt.compare(x0, x1 + 0.4, GOAL, n=10, tests={"a": first, "b": mean}).best == "b"
    assert "no test clearly" in mt.compare(x0, x1, GOAL, n=10, tests={"b": mean}).verdict


@pytest.mark.heavy
@pytest.mark.slow
def test_detectors_are_compared_on_an_injected_signal(rng):
    x0 = ref.with_source(rng, ref.k_noise(rng, 1, 16_000, 8), 30, ref.ula(-0.3))
    result = mt.compare(x0, None, GOAL, n=32, steering=ref.STEERING)
    assert result.best == "AdaptiveDetection"
    assert result.rows["ANMF"].auc == pytest.approx(0.8, abs=0.02)
    assert "For one that is loud: AdaptiveDetection is as good" in result.verdict
    assert result.rows["ANMF"].other_powers["loud, off the vector"] > 0.9
    assert not any(row.error for row in result.rows.values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x1": None}, "steering="),
        ({"n": 20}, "needs 8 windows"),
        ({"later": (np.ones((100, 3)), None)}, "later_x1"),
        ({"later": [np.eye(100)[:, :4]] * 2}, "4 channels"),
        ({"snr_db": 0}, "injected"),
        ({"x1": None, "steering": np.ones(4)}, "4 channels"),
    ],
)
def test_bad_input_names_its_remedy(rng, change, message):
    x = rng.normal(size=(100, 3))
    with pytest.raises(ValueError, match=message):
        mt.compare(**{"x0": x, "x1": x, "criterion": GOAL, "n": 5} | change)


@pytest.mark.usefixtures("only_the_users")
def test_later_recordings_give_the_figures_and_their_false_alarms_are_told(rng):
    x0, x1, later0, later1 = rng.normal(size=(4, 400, 10, 1))
    later = (later0 + 0.2, list(later1 + 0.4))
    result = mt.compare(x0, x1 + 1, GOAL, n=10, later=later, tests={"mean": mean})
    row = result.rows["mean"]
    assert row.auc == pytest.approx(
        roc_auc_score(np.repeat([0, 1], 400), np.vstack(later).mean((1, 2)))
    )
    assert row.size == pytest.approx(stats.norm.sf(1.645 - 0.2 * 10**0.5), abs=0.06)
    assert f"above alpha for mean ({row.size / 0.05:.1f} times)" in result.verdict
    assert "no later" not in result.method
