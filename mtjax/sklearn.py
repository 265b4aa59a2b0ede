"""mtjax as a scikit-learn classifier. It needs the extra `sklearn`."""

from typing import Any, Literal, Self

import numpy as np
import numpy.typing as npt

from mtjax._base.imports import require

require("sklearn", "sklearn")

from scipy.optimize import minimize_scalar
from scipy.special import expit, log_expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from mtjax._base.containers import is_oriented
from mtjax._base.warn import FitWarning, collected_warnings, warn, without_warnings
from mtjax._data.recording import bad_channels, by_name, described, names_of, rate_of, unwrapped
from mtjax._data.training import FEWEST_ROWS
from mtjax._method.criteria import Bayes, NeymanPearson
from mtjax._models.discriminant.model import FEWEST_SNAPSHOTS, Discriminant
from mtjax._models.model import Model
from mtjax._models.paper import Learned
from mtjax._rules.fit import fit
from mtjax._rules.rule import Rule, estimated_laws

__all__ = ["WindowClassifier"]


def _labelled(X: Any) -> np.ndarray | None:
    """The windows in a container that says which axis is which, or in a list of such, as
    scikit-learn makes when it splits MNE's epochs."""
    parts = X if isinstance(X, list | tuple) else [X]
    if not parts or not is_oriented(parts[0]):
        return None
    parts = unwrapped(parts)
    names, bad = names_of(parts), sorted(bad_channels(parts))
    windows = [
        np.reshape(part, (-1, *part.shape[-2:])) for part in by_name(parts, names, "X", "X[0]")
    ]
    return described(np.concatenate(windows), names, rate_of(parts), bad=bad)


def _logistic_slope(rule: Rule, prior0: float, even: float) -> float:
    """The likeliest slope of the log odds, which are zero at the statistic `even`, under the
    cross-fitted laws of the two classes. That is Platt's scaling."""
    levels = (np.arange(200, dtype=np.float32) + 0.5) / 200
    t0, t1 = (np.asarray(law.isf(levels), float) - even for law in estimated_laws(rule) if law)
    scale = np.median(abs(np.append(t0, t1))) or 1.0

    def loss(log_slope: float) -> float:
        slope = np.exp(log_slope) / scale
        return -(prior0 * log_expit(-slope * t0) + (1 - prior0) * log_expit(slope * t1)).mean()

    # Beyond the upper bound, classes that never overlap would get probabilities that round to 1.
    return np.exp(minimize_scalar(loss, bounds=(-10, 2.3)).x) / scale


class WindowClassifier(ClassifierMixin, BaseEstimator):
    """Decides between two classes for each window of `(windows, channels, times)`.

    That is the layout of MNE's epochs and of pyRiemann. `(windows, times)` is one channel. MNE's
    `Epochs` and labelled xarrays are taken as `fit` takes them. Keep the windows in time order. The
    later of the two sorted labels is H1.

    Args:
        lags: as for `Discriminant`.
        alpha: the share of the first class that may be taken for the second. By default the
            threshold makes the fewest errors at the class frequencies of the training data.
        model: a model to use in place of `Discriminant(lags=lags)`.
        guess_gaps: as in `fit`.

    Attributes:
        rule_: the fitted `Rule`. It takes `(..., times, channels)`.
        classes_: the two labels.

    Example:
        >>> from mtjax.sklearn import WindowClassifier
        >>> x, y = np.random.default_rng(0).normal(size=(100, 3, 40)), np.arange(100) % 2
        >>> x[y == 1] *= 2
        >>> WindowClassifier(lags=1).fit(x[:80], y[:80]).score(x[80:], y[80:])
        1.0
    """

    def __init__(
        self,
        *,
        lags: int | Literal["auto"] = "auto",
        alpha: float | None = None,
        model: Model | None = None,
        guess_gaps: bool = True,
    ) -> None:
        self.lags, self.alpha, self.model, self.guess_gaps = lags, alpha, model, guess_gaps

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array, tags.classifier_tags.multi_class = True, False
        return tags

    def _windows(self, X: Any, *, reset: bool) -> np.ndarray:
        """The checked windows, `(windows, times, channels)`, with any names that they have."""
        if (labelled := _labelled(X)) is not None:
            check_array(abs(labelled), allow_nd=True)
            if reset:
                self.n_features_in_ = labelled.shape[2]
            return labelled
        is_complex = getattr(getattr(X, "dtype", None), "kind", "") == "c"
        checked = validate_data(self, abs(X) if is_complex else X, reset=reset, allow_nd=True)
        x = np.asarray(X) if is_complex else checked  # scikit-learn refuses complex numbers
        if x.ndim > 3:
            raise ValueError(f"X must be (windows, channels, times), but has shape {x.shape}.")
        return x[..., None] if x.ndim == 2 else x.swapaxes(1, 2)

    def _model(self, windows: int, n: int) -> Model:
        """The model, when the smaller class has so many windows."""
        if windows * n < FEWEST_ROWS:
            raise ValueError(
                f"A class has only {windows} window(s) of {n} sample(s), with n_features = "
                f"{self.n_features_in_}. It takes {FEWEST_ROWS} samples in all. Record more."
            )
        if self.model is None and self.lags == "auto" and windows * n < FEWEST_SNAPSHOTS:
            warn("A class has too few samples for Discriminant, so Learned is used.", FitWarning)
            return Learned()
        return Discriminant(lags=self.lags) if self.model is None else self.model

    def fit(self, X: npt.ArrayLike, y: npt.ArrayLike) -> Self:
        """Fit a rule for one window on windows X with labels y."""
        if self.model is not None and self.lags != "auto":
            raise ValueError("lags has no effect beside a model. Pass Discriminant(lags=...).")
        x, labels = self._windows(X, reset=True), column_or_1d(y, warn=True)
        check_classification_targets(labels)
        classes, index = np.unique(labels, return_inverse=True)
        if len(labels) != len(x):
            raise ValueError(f"X has {len(x)} windows and y {len(labels)} labels. Give one each.")
        if len(classes) != 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {len(classes)} class(es). For "
                "more, wrap this in sklearn.multiclass.OneVsRestClassifier."
            )
        bayes = Bayes(prior0 := float(np.mean(index == 0)))
        names, rate, bad = names_of(x), rate_of(x), sorted(bad_channels(x))
        x0, x1 = ([described(own, names, rate, bad=bad) for own in x[index == k]] for k in (0, 1))
        model = self._model(int(np.bincount(index).min()), x.shape[1])
        with without_warnings(FitWarning, containing="The recordings in"):  # the layout is known
            goal = bayes if self.alpha is None else NeymanPearson(self.alpha)
            rule = fit(x0, x1, goal, n=x.shape[1], model=model, guess_gaps=self.guess_gaps)
        with collected_warnings():  # they have been given
            thresholds = np.array([rule.threshold, rule.with_criterion(bayes).threshold], float)
            if np.isinf(thresholds).any():  # one class is always cheapest, yet windows need a rank
                reach = 1e3 * np.nanmax(np.abs(rule(x).statistic), initial=1)
                thresholds = np.nan_to_num(thresholds, posinf=reach, neginf=-reach)
        self.rule_, self.classes_, (self._threshold, self._even) = rule, classes, thresholds
        self._slope = _logistic_slope(rule, prior0, self._even)
        return self

    def _statistic(self, X: npt.ArrayLike) -> np.ndarray:
        check_is_fitted(self, "rule_")
        return np.asarray(self.rule_(self._windows(X, reset=False)).statistic, float)

    def decision_function(self, X: npt.ArrayLike) -> np.ndarray:
        """The statistic less the threshold, which is positive for the second class. It is zero for
        a window that is not valid."""
        return np.nan_to_num(self._statistic(X) - self._threshold)

    def predict_proba(self, X: npt.ArrayLike) -> np.ndarray:
        """Each class's probability, `(windows, 2)`, at the class frequencies of the training data.

        It is logistic in the statistic, and ½ for a window that is not valid. `alpha` moves the
        threshold of `predict`, and not these.
        """
        log_odds = np.nan_to_num(self._statistic(X) - self._even) * self._slope
        return expit(np.stack([-log_odds, log_odds], 1))

    def predict(self, X: npt.ArrayLike) -> np.ndarray:
        """The label of each window."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]
