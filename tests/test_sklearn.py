import pickle

import mne
import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.calibration import calibration_curve
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import mtjax as mt
from mtjax.sklearn import WindowClassifier

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
Y = np.tile(["rest", "task"], 200)
X = np.random.default_rng(0).normal(size=(400, 2, 16))
# The second class is smooth in time, and as loud as the first.
X[1::2] = (X[1::2] + np.roll(X[1::2], 1, 2)) / 2**0.5


def test_it_is_the_rule_that_fit_gives():
    classifier = WindowClassifier(lags=2, alpha=0.1).fit(X, Y)
    trials = X.swapaxes(1, 2)
    rule = mt.fit(
        trials[::2], trials[1::2], mt.NeymanPearson(0.1), n=16, model=mt.Discriminant(lags=2)
    )
    assert classifier.rule_.threshold == rule.threshold
    np.testing.assert_array_equal(classifier.predict(X) == "task", rule(trials).reject)
    copy = pickle.loads(pickle.dumps(classifier))
    np.testing.assert_array_equal(copy.decision_function(X), classifier.decision_function(X))


@pytest.mark.slow
def test_a_grid_search_of_a_pipeline_finds_the_lags():
    pipeline = make_pipeline(FunctionTransformer(lambda x: 1e-6 * x), WindowClassifier())
    search = GridSearchCV(pipeline, {"windowclassifier__lags": [1, 2]}, scoring="roc_auc", cv=2)
    assert search.fit(X, Y).best_params_ == {"windowclassifier__lags": 2}
    assert search.best_score_ > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(WindowClassifier(), on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


def epochs(x, names, kinds="eeg"):
    return mne.EpochsArray(x, mne.create_info(names, 100.0, kinds), verbose=False)


def test_mnes_epochs_lose_their_trigger_and_are_matched_by_name():
    trigger = np.broadcast_to((Y == "task")[:, None, None], (400, 1, 16))
    given = epochs(np.hstack([X, trigger, X[::-1, :1]]), [*"abtz"], ["eeg", "eeg", "stim", "eeg"])
    given.info["bads"] = ["z"]
    with pytest.warns(UserWarning, match="trigger channels"):
        classifier = WindowClassifier(lags=2, alpha=0.1).fit(given, Y)
    assert classifier.rule_.channel_names == ("a", "b")
    expected = WindowClassifier(lags=2, alpha=0.1).fit(X, Y).decision_function(X)
    turned = epochs(X[:, ::-1], ["b", "a"])
    labelled = xr.DataArray(X, {"channel": ["a", "b"]}, ("epoch", "channel", "time")).T[:, ::-1]
    plain = np.hstack([X, X[:, :1]])
    for same in (plain, turned, labelled, [turned[:100], turned[100:]], xr.DataArray(plain)):
        np.testing.assert_allclose(classifier.decision_function(same), expected, atol=1e-5)


@pytest.mark.parametrize("alpha", [None, 0.01])
def test_the_probabilities_are_calibrated_on_new_windows(rng, alpha):
    """Among windows of about one probability, the second class is as frequent as that."""
    y = rng.random(12_000) < 0.3
    x = rng.normal(size=(len(y), 2, 16)) + 0.25 * y[:, None, None]
    model = mt.Classification(np.zeros(2), np.ones(2))
    classifier = WindowClassifier(model=model, alpha=alpha).fit(x[:2000], y[:2000])
    found = classifier.predict_proba(x[2000:])
    seen, said = calibration_curve(y[2000:], found[:, 1], n_bins=5, strategy="quantile")
    # Four standard errors of a bin's 2000 windows, and of as many in training.
    np.testing.assert_allclose(seen, said, 0, 4 * (2 * 0.25 / 2000) ** 0.5)
    assert said[-1] - said[0] > 0.5
    assert np.array_equal(found.argmax(1), classifier.predict(x[2000:])) == (alpha is None)


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        clone(WindowClassifier(model=mt.Learned())).predict(X)
    with pytest.raises(ValueError, match="lags has no effect"):
        WindowClassifier(lags=2, model=mt.Learned()).fit(X, Y)
    with pytest.raises(ValueError, match="400 windows and y 399"):
        WindowClassifier().fit(X, Y[1:])


def test_an_xarray_of_one_channel_may_have_its_time_first(rng):
    labels = np.arange(80) % 2
    x = rng.normal(size=(80, 20)) * (1 + 3 * labels[:, None])
    labelled = xr.DataArray(x.T, dims=("time", "trial"))
    assert WindowClassifier(lags=1).fit(labelled, labels).score(x[:, None], labels) > 0.95
