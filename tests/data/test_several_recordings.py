"""Lists of recordings, and arrays of trials."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mtjax as mt
from mtjax._data.segments import Folds, Segments

GOAL = mt.NeymanPearson(0.05)
lengths = st.lists(st.integers(1, 300), min_size=1, max_size=60)


@given(lengths, st.integers(1, 40), st.integers(1, 9))
def test_windows_slide_along_each_recording(lengths, n, hop):
    firsts = np.cumsum([0, *lengths])
    expected = [
        firsts[k] + t for k, size in enumerate(lengths) for t in range(0, size - n + 1, hop)
    ]
    assert Segments.of(lengths).starts(n, hop).tolist() == expected


@given(lengths)
def test_folds_keep_recordings_whole_unless_one_is_over_a_quarter(lengths):
    joins = Segments.of([20, *lengths])
    folds = Folds(4, 16).of_rows(joins)
    assert set(folds) == {0, 1, 2, 3}
    for part in np.split(folds, joins.edges[1:-1]):
        assert len(set(part)) == 1 or 4 * joins.lengths.max() > joins.size


def test_no_window_of_a_calibration_crosses_a_join(rng):
    """Each recording has an offset of its own, so only a window across two has a wide range."""
    parts = [100 * k + rng.random((size, 1)) for k, size in enumerate(rng.integers(5, 60, 200))]
    rule = mt.calibrate(jnp.ptp, GOAL, n=10, h0=parts)
    assert 0.9 < rule.threshold < 1
    assert (
        mt.calibrate(jnp.ptp, GOAL, n=10, h0=[x[:, 0] for x in parts]).threshold == rule.threshold
    )


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize("model", [mt.Learned(), mt.Discriminant()])
def test_what_only_a_trial_shares_with_itself_promises_no_power(model, rng):
    x0, x1 = rng.normal(size=(2, 12, 160, 20)) + rng.normal(size=(2, 12, 1, 20))
    assert mt.fit(x0, x1, GOAL, n=8, model=model, family=mt.Constant).report.power < 0.3


def test_frames_in_a_list_are_matched_by_name(rng):
    x = rng.normal(size=(2, 500, 3)) * [1, 2, 3]
    first, second = (pd.DataFrame(part, columns=list("abc")) for part in x)
    rule = mt.calibrate(lambda x: x[:, 0].var(), GOAL, n=10, h0=[first, second[list("cba")]])
    assert rule.channel_names == tuple("abc")
    assert rule.threshold == mt.calibrate(rule, GOAL, n=10, h0=x).threshold


@pytest.mark.parametrize(
    ("x", "n", "message"),
    [
        (np.ones((40, 5, 640)), 128, r"MNE.*x0.swapaxes\(1, 2\)"),
        (np.ones((40, 64, 640)), 32, r"MNE.*x0.swapaxes\(1, 2\)"),
        (np.ones((40, 20, 4)), 32, "recording in x0 holds a window.*about 20"),
        ([np.ones((20, 2))] * 50 + [np.ones((32, 2))], 32, "holds a window.*about 20"),
        ([np.ones(400)] * 3, 10, r"part\[:, None\]"),
        ([np.ones((50, 3)), np.ones((60, 4))], 10, r"x0\[1\] has shape \(60, 4\)"),
        (np.ones((2, 3, 40, 4)), 10, r"list of recordings, or \(trials, N, p\)"),
    ],
)
def test_a_wrong_layout_names_its_remedy(x, n, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(x, x, GOAL, n=n)


def test_sessions_of_trials_are_all_their_trials(rng):
    x = rng.normal(size=(60, 30, 1)) + rng.normal(size=(60, 1, 1))
    whole, parts = (mt.calibrate(jnp.mean, GOAL, n=10, h0=h0) for h0 in (x, [x[:25], x[25:]]))
    assert whole.threshold == parts.threshold
