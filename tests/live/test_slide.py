import functools

import jax
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning", "error::mtjax.DriftWarning")
A, GOAL, N = ref.STEERING, mt.NeymanPearson(0.05), 20
BANK = ref.ula(np.linspace(-1, 1, 15))
X0, X1 = ref.detection_data(np.random.default_rng(0), 0.0, 4000)
X = ref.contaminated(np.random.default_rng(1), 1000, 8).astype(np.complex64)


@functools.cache
def fitted(kind="Detection"):
    if kind == "ANMF":
        return mt.calibrate(mt.baselines.ANMF.fit(X0, A), GOAL, n=N, h0=X0)
    models = {"Learned": mt.Learned(), "Scan": mt.Scan(BANK), "cfar": mt.Scan(BANK, cfar=True)}
    return mt.fit(X0, X1, GOAL, n=N, model=models.get(kind, mt.Detection(A)))


def assert_alike(found, expected):
    np.testing.assert_allclose(found.statistic, expected.statistic, 2e-4, 2e-4)
    np.testing.assert_allclose(found.ess, expected.ess, 2e-4)
    np.testing.assert_allclose(found.pvalue, expected.pvalue, 1e-2, 1e-6)
    np.testing.assert_array_equal(found.reject, expected.reject)
    np.testing.assert_array_equal(found.valid, expected.valid)


@pytest.mark.parametrize(
    ("kind", "hop"),
    [("Detection", hop) for hop in (1, 7, None, 33)]
    + [(kind, 2) for kind in ("Learned", "Scan", "cfar", "ANMF")],
)
def test_slide_is_the_rule_on_each_window(kind, hop):
    rule = fitted(kind)
    assert_alike(rule.slide(X, hop=hop), rule(ref.windows(X, N, hop or N)))


def test_an_outlier_leaves_no_trace():
    rule, x = fitted(), X.copy()
    x[100], x[200, 0], x[300], x[400:440], x[600:650] = 3e38, np.nan, 1e4 * A, 1e25, 30 * x[600:650]
    with pytest.warns(RuntimeWarning, match="trials hold a NaN"), pytest.warns(mt.DriftWarning):
        found, expected = rule.slide(x, hop=4), rule(ref.windows(x, N, 4))
    assert_alike(found, expected)
    exact = ref.detector(ref.windows(x[440:].astype(complex), N, 4), float(rule.u.width))
    np.testing.assert_allclose(found.statistic[110:], exact, 1e-3)


@settings(max_examples=12)
@given(st.lists(st.integers(0, 1000), max_size=12), st.sampled_from([4, 33]))
def test_blocks_of_any_size_give_the_decisions_of_the_whole(cuts, hop):
    rule, blocks = fitted(), np.split(X, sorted(cuts))
    whole, parts = rule.slide(X, hop=hop), jax.device_get(list(rule.stream(blocks, hop=hop)))
    assert_alike(rule.slide(iter(blocks), hop=hop), whole)
    assert_alike(jax.tree.map(lambda *values: np.concatenate(values), *parts), whole)
    ends = np.arange(len(whole.valid)) * hop + N
    assert np.cumsum([len(p.valid) for p in parts]).tolist() == [
        (ends <= c).sum() for c in (*sorted(cuts), 1000)
    ]


def test_a_long_memory_map_and_jit(tmp_path, rng):
    rule, x = fitted(), ref.contaminated(rng, 600_011, 8).astype(np.complex64)
    np.save(tmp_path / "x.npy", x)
    for recording in (mt.io.read(tmp_path / "x.npy"), x):
        found = np.asarray(rule.slide(recording, hop=4).statistic)[::-37]
        expected = ref.detector(ref.windows(x, N, 4)[::-37], float(rule.u.width))
        np.testing.assert_allclose(found, expected, 1e-4)
    assert_alike(jax.jit(lambda rule, x: rule.slide(x, hop=4))(rule, X), rule.slide(X, hop=4))


def test_events(rng):
    rule, x = fitted("Scan").with_criterion(mt.NeymanPearson(1e-6)), X.copy()
    x[200:260] = ref.with_source(rng, x[200:260], 20, BANK[3])
    x[700:800] = ref.with_source(rng, x[700:800], 20, BANK[11])
    out, events = rule.slide(x, hop=2), rule.events(x, hop=2)
    alarms = np.flatnonzero(out.reject)
    runs = np.split(alarms, 1 + np.flatnonzero(np.diff(alarms) > N // 2))
    assert [event.cell for event in events] == [3, 11]
    for event, run in zip(events, runs, strict=True):
        assert (event.start, event.end) == (2 * run[0], 2 * run[-1] + N)
        assert (event.peak, event.pvalue) == (out.statistic[run].max(), out.pvalue[run].min())
        assert out.statistic[event.peak_start // 2] == event.peak
    timed = rule.events(iter(np.split(x, [230, 750])), hop=2, sample_rate=100)
    assert [(e.start, e.end) for e in timed] == [(e.start / 100, e.end / 100) for e in events]
    mesh = mt.plot.scan(rule, x, hop=2).collections[0].get_array()
    np.testing.assert_allclose(mesh.T, rule.scan(ref.windows(x, N, 2)), 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("x", "hop", "message"),
    [
        (X.T, 1, "transposed"),
        (X[:19], 1, "fewer than one window"),
        (X, 0, "hop"),
        (X.reshape(50, N, 8), 1, "one recording"),
    ],
)
def test_bad_input_names_its_remedy(x, hop, message):
    with pytest.raises(ValueError, match=message):
        fitted().slide(x, hop=hop)
