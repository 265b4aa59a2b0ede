import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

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


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimators_unfitted",
        "check_classifiers_regression_target",
        "check_classifier_not_supporting_multiclass",
        "check_estimators_empty_data_messages",
        "check_requires_y_none",
    ],
)
def test_scikit_learns_conventions(check):
    """Its other checks fit on a handful of windows, which are too few to tune on."""
    getattr(estimator_checks, check)("WindowClassifier", WindowClassifier())


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        clone(WindowClassifier(model=mt.Learned())).predict(X)
    with pytest.raises(ValueError, match="lags has no effect"):
        WindowClassifier(lags=2, model=mt.Learned()).fit(X, Y)
    with pytest.raises(ValueError, match="400 windows and y 399"):
        WindowClassifier().fit(X, Y[1:])
