import numpy as np
import pandas as pd
import pytest
import reference as ref

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("error")
GOAL, NAMES = mt.NeymanPearson(0.05), ["a", "b", "c"]
DRAWS = np.random.default_rng(0).normal(size=(3, 1000, 3)) * [1, 5, 25]
X0, X1, X = (
    pd.DataFrame(x * gain, columns=NAMES) for x, gain in zip(DRAWS, (1, 1.5, 1), strict=True)
)
SHUFFLED = X[["c", "a", "b"]]


@pytest.fixture(scope="module")
def rule():
    return mt.fit(X0, X1, GOAL, n=10)


def test_channels_are_matched_by_name(rule, tmp_path):
    assert mt.fit(X0, X1[["b", "c", "a"]], GOAL, n=10).threshold == rule.threshold
    mt.save(tmp_path / "rule", rule)
    SHUFFLED.to_csv(tmp_path / "x.csv", index=False)
    loaded, from_file = mt.load(tmp_path / "rule"), mt.io.read(tmp_path / "x.csv")
    expected = rule.slide(X.to_numpy()).statistic
    assert loaded.channel_names == tuple(NAMES)
    for x in (SHUFFLED, SHUFFLED.assign(note="words"), from_file):
        np.testing.assert_allclose(loaded.slide(x).statistic, expected, 1e-5)
        np.testing.assert_allclose(loaded([x[:10], x[10:20]]).statistic, expected[:2], 1e-4)
    assert mt.calibrate(rule, GOAL, n=10, h0=SHUFFLED).threshold == pytest.approx(
        float(rule.threshold), abs=0.1
    )


def test_other_names_warn_and_go_by_position(rule):
    with pytest.warns(UserWarning, match="by position: 'z' for 'c'") as caught:
        found = rule.slide(X.rename(columns={"c": "z"}))
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found.statistic, rule.slide(pd.DataFrame(X.to_numpy())).statistic)


def test_what_is_made_from_a_recording_has_no_names(tmp_path):
    X.to_csv(tmp_path / "x.csv", index=False)
    x = mt.io.read(tmp_path / "x.csv")
    assert x[5:].channel_names == tuple(NAMES)
    for other in (x[:, ::-1], x.T, x @ np.eye(3), np.roll(x, 1, 1), x.sum()):
        assert getattr(other, "channel_names", None) is None


def test_real_data_into_a_complex_rule_warns(rng):
    rule = mt.fit(*ref.detection_data(rng, 0.0, 4000), GOAL, n=20, model=mt.Detection(ref.STEERING))
    x = rng.normal(size=(2000, 20, 8)).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="fitted on complex data, but x is real"):
        np.testing.assert_allclose(rule(x).statistic, ref.detector(x, float(rule.u.width)), 1e-4)


def test_a_list_of_masked_arrays_keeps_its_masks(rule):
    trials = [np.ma.array(DRAWS[2, :10], mask=np.eye(10, 3) * k) for k in (0, 1)]
    with pytest.warns(RuntimeWarning, match="1 of 2 trials"):
        assert rule([trials]).valid.tolist() == [[True, False]]


def test_an_offset_that_rounding_would_spoil_warns(rule):
    with pytest.warns(RuntimeWarning, match=r"offset \de\+07 times its noise.*Subtract"):
        rule(DRAWS[2].reshape(-1, 10, 3) + 2e7)
    with pytest.warns(RuntimeWarning, match="of x[01] has an offset"):
        mt.fit(X0 + 2e7, X1 + 2e7, GOAL, n=10)
    rule(DRAWS[2].reshape(-1, 10, 3) + 1e4)
