import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import reference as ref

import mtjax as mt
from mtjax._base.warn import collected_warnings, muting_library, warn, without_warnings


def test_collecting_in_one_thread_leaves_another_its_warnings():
    with collected_warnings() as found, ThreadPoolExecutor(1) as pool:
        with pytest.warns(UserWarning, match="other"):
            pool.submit(warn, "other").result()
        warn("own", mt.FitWarning)
    assert [(type(w), str(w)) for w in found] == [(mt.FitWarning, "own")]


def test_only_the_named_warnings_are_dropped():
    with collected_warnings() as found, without_warnings(mt.FitWarning, containing="b"):
        for text, category in ("a", mt.FitWarning), ("b", mt.FitWarning), ("b", RuntimeWarning):
            warn(text, category)
    assert [(type(w), str(w)) for w in found] == [(mt.FitWarning, "a"), (RuntimeWarning, "b")]


def test_threads_that_mute_a_library_leave_the_filters_as_they_were():
    """Without turns, the second thread would enter after the first, and leave after it."""
    before, entered, left = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with muting_library(module="second"):
            entered.set()
            left.wait(5)

    with ThreadPoolExecutor(1) as pool:
        with muting_library(module="first"):
            pool.submit(second)
            entered.wait(0.2)
        left.set()
    assert warnings.filters == before


def test_rolling_in_threads_leaves_the_filters_as_they_were():
    def run(seed):
        x = ref.k_noise(np.random.default_rng(seed), 1, 1500, 8).astype(np.complex64)
        model = mt.AdaptiveDetection(ref.STEERING)
        return mt.Rolling(mt.NeymanPearson(0.05), n=20, model=model, memory=2000).slide(x, hop=10)

    alone = run(0)  # what it imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(run, range(3)))
    assert warnings.filters == before
    np.testing.assert_array_equal(found[0].pvalue, alone.pvalue)


def test_only_the_edges_of_the_library_touch_the_warnings_module():
    root = Path(mt.__file__).parent
    users = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if re.search(r"^(import|from) warnings\b", path.read_text("utf-8"), re.MULTILINE)
    }
    assert users == {"_base/warn.py", "_cli/main.py"}
