import functools
import gc
import logging
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import numpy as np
import pytest
import reference as ref
import threadpoolctl

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("error::mtjax.DriftWarning")
A, GOAL, N, MEMORY, HOP = ref.STEERING, mt.NeymanPearson(0.05), 20, 2000, 10
MODEL = mt.AdaptiveDetection(A)
X = ref.k_noise(np.random.default_rng(0), 1, 2 * MEMORY, 8).astype(np.complex64)
STARTS = np.arange(0, len(X) - N + 1, HOP)


def rolling(**options):
    return mt.Rolling(GOAL, **{"n": N, "model": MODEL, "memory": MEMORY} | options)


@functools.cache
def steady():
    detector = rolling()
    return jax.device_get(detector.slide(X, hop=HOP)), detector.rule


def test_it_waits_for_an_eighth_of_its_memory():
    np.testing.assert_array_equal(steady()[0].valid, STARTS >= MEMORY // 8)


@pytest.mark.slow
def test_it_keeps_its_rate_in_steady_noise(rng):
    """Over 6000 windows and 60 memories, a quarter of α is 3.5 standard errors."""
    found = rolling().slide(ref.k_noise(rng, 1, 60 * MEMORY, 8).astype(np.complex64))
    assert np.mean(found.reject[found.valid]) == pytest.approx(0.05, rel=0.25)


def test_blocks_do_not_matter_and_neither_does_the_future():
    x = np.concatenate([X[:1500], 9 * X[:40]])
    blocks = [*np.split(x, [1, 7, 249, 250, 251, 800, 1490]), []]
    found = jax.tree.map(lambda *parts: np.concatenate(parts), *rolling().stream(blocks, hop=HOP))
    np.testing.assert_array_equal(found.pvalue[:149], steady()[0].pvalue[:149])


def test_a_window_is_judged_by_the_memory_before_it():
    found, rule = steady()
    alone = mt.fit(X[3500 - MEMORY : 3500], None, GOAL, n=N, model=MODEL)
    windows = ref.windows(X[3500:], N, HOP)
    np.testing.assert_allclose(found.pvalue[350:], alone(windows).pvalue, atol=2e-3)
    np.testing.assert_allclose(found.pvalue[350:], rule(windows).pvalue, atol=1e-5)


def test_noise_starts_it_at_once_and_its_rule_is_saved(tmp_path):
    detector = rolling(noise=X[:MEMORY])
    first = detector.rule
    assert detector.slide(X[MEMORY : MEMORY + 200]).valid.all()
    mt.save(tmp_path / "rule.npz", first)
    chex.assert_trees_all_equal(mt.load(tmp_path / "rule.npz")(X[:N]), first(X[:N]))


def test_a_target_that_is_there_a_tenth_of_the_time_is_not_learned(rng):
    is_on = np.arange(len(X)) % 1000 >= 900
    x = np.where(is_on[:, None], ref.with_source(rng, X, 3), X)
    events = rolling().events(x, hop=HOP, sample_rate=100)
    for middle in (9.5, 19.5, 29.5, 39.5):
        assert any(event.start < middle - 0.3 < middle + 0.3 < event.end for event in events)


def test_it_recovers_from_a_new_jammer_and_says_so(rng):
    x = np.concatenate([X[:2100], ref.with_source(rng, X[2100:4000], 30, ref.ula(0.8))])
    with pytest.warns(mt.DriftWarning, match=r"snapshot 2,\d+.*dropped the older noise") as caught:
        found = rolling().slide(x, hop=HOP)
    assert len(caught) == 1
    later = slice((2100 + MEMORY // 2) // HOP, None)
    assert found.valid[later].all()
    assert np.mean(found.reject[later]) < 0.2


def test_a_few_windows_far_apart_show_no_change(rng):
    x = X.copy()
    x[3000:3020] = ref.with_source(rng, x[3000:3020], 0)
    assert rolling(noise=X[:MEMORY]).slide(x[2000:], hop=1000).reject.tolist() == [False, True]


def test_it_passes_over_a_gap():
    x = X[:1500].copy()
    x[300:900] = np.nan
    with pytest.warns(RuntimeWarning, match="hold a NaN"):
        valid = rolling().slide(x).valid
    assert not valid[15:45].any()
    assert valid[45:].all()


@pytest.mark.parametrize("live", [0, 1])
def test_it_waits_for_a_stream_that_starts_with_zeros(live):
    x = np.concatenate([X[::-1][:2500] * (np.arange(8) < live), X[:1500]])
    with pytest.warns(mt.FitWarning, match="cannot learn from the latest noise, and waits"):
        found = rolling().slide(x, hop=HOP)
    assert not found.valid[:249].any()
    assert found.valid[-50:].all()
    with (
        pytest.warns(mt.FitWarning, match="waits"),
        pytest.raises(ValueError, match="fewer than two independent channels"),
    ):
        rolling().slide(x[:2500], hop=HOP)


@pytest.mark.slow
def test_it_neither_compiles_nor_grows_as_it_goes(caplog):
    steady()
    blocks = np.split(np.concatenate([X[::-1], X[:MEMORY]]), 24)
    stream, sizes = rolling().stream(blocks, hop=HOP), []
    next(stream)
    tracemalloc.start()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for _ in stream:
            gc.collect()  # garbage is no growth
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert "Compiling" not in caplog.text
    # The records of the latest rules are cached, so growth counts only once that cache is full.
    assert sizes[-1] - sizes[16] < X[:500].nbytes


@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning", "ignore::mtjax.FitWarning")
@pytest.mark.filterwarnings("ignore:.*trials hold a NaN")
@pytest.mark.parametrize("kind", ["fine", "coarse", "scan", "wideband"])
@pytest.mark.slow
def test_compiling_stops_on_a_stream_with_targets_and_gaps(kind, rng, compilations):
    """What is left of each memory to learn from has another length."""
    x = ref.k_noise(rng, 1, 6 * MEMORY, 8).astype(np.complex64)
    x = np.round(0.4 * x) if kind == "coarse" else x
    for start in range(900, len(x) - 600, 1100):
        target = slice(start, start + rng.integers(40, 120))
        x[target] = ref.with_source(rng, x[target], 10)
        x[start + 400 : start + rng.integers(420, 490)] = np.nan
    model = {
        "scan": mt.Scan(ref.ula(np.array([-0.5, 0.2, 1.0]))),
        "wideband": mt.Wideband(np.zeros(8), sample_rate=1, band=(0.1, 0.4)),
    }.get(kind, MODEL)
    blocks = np.split(x.real if kind == "wideband" else x, 6)
    counts = [len(compilations) for _ in rolling(model=model).stream(blocks, hop=HOP)]
    assert counts[-1] == counts[1]


@pytest.mark.parametrize(
    ("options", "x", "message"),
    [
        ({"model": mt.Learned()}, X, "noise alone"),
        ({"memory": 100}, X, "16 windows"),
        ({"noise": X[:50]}, X, "too few to learn"),
        ({}, X[:200], "too short"),
        ({}, X[:, :3], "8 channels"),
    ],
)
def test_bad_input_names_its_remedy(options, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rolling(**options).slide(x)


def test_a_rolling_scan_is_plotted_against_its_own_thresholds():
    model = mt.Scan(ref.ula(np.array([-0.5, 0.2, 1.0])), coordinates=[-5, 2, 10], unit="angle")
    x = X[:700] + np.float32(3) * (np.arange(700) > 650)[:, None] * A[None].astype(X.dtype)
    found = rolling(model=model).slide(x, hop=HOP)
    ax = mt.plot.scan(rolling(model=model), x, hop=HOP)
    peaks = ax.collections[0].get_array().max(0)
    np.testing.assert_array_equal(peaks.mask, ~found.valid)
    np.testing.assert_array_equal(peaks.filled(0) > 1, found.reject)
    assert (ax.get_ylabel(), found.reject.any()) == ("angle", True)


def test_it_learns_on_one_blas_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        found = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in found if "numpy" in pool["filepath"]}

    seen, solve = set(), np.linalg.solve
    monkeypatch.setattr(np.linalg, "solve", lambda *a: seen.update(seen or threads()) or solve(*a))
    limits = threadpoolctl.threadpool_limits(2, "blas")
    try:
        if threads() != {2}:
            pytest.skip("this NumPy's BLAS has no threads to set")
        rolling().slide(X[:800], hop=HOP)
        assert (seen, threads()) == ({1}, {2})
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: rolling().slide(X[:800], hop=HOP), range(3)))
        assert threads() == {2}
    finally:
        limits.restore_original_limits()
