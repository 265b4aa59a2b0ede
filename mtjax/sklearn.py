"""mtjax as a scikit-learn classifier. It needs the extra `sklearn`."""

from typing import Any, Literal, Self

import numpy as np
import numpy.typing as npt

from mtjax._base.imports import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from mtjax._base.warn import FitWarning, without_warnings
from mtjax._method.criteria import Bayes, NeymanPearson
from mtjax._models.discriminant.model import Discriminant
from mtjax._models.model import Model
from mtjax._rules.fit import fit

__all__ = ["WindowClassifier"]


class WindowClassifier(ClassifierMixin, BaseEstimator):
    """Decides between two classes for each window of `(windows, channels, times)`.

    That is the layout of MNE's epochs and of pyRiemann. `(windows, times)` is one channel. Keep
    the windows in time order. The later of the two sorted labels is H1.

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
        """The checked windows, `(windows, times, channels)`."""
        x = X.get_data() if hasattr(X, "get_data") else X
        is_complex = getattr(getattr(x, "dtype", None), "kind", "") == "c"
        checked = validate_data(self, abs(x) if is_complex else x, reset=reset, allow_nd=True)
        x = np.asarray(x) if is_complex else checked  # scikit-learn refuses complex numbers
        if x.ndim > 3:
            raise ValueError(f"X must be (windows, channels, times), but has shape {x.shape}.")
        return x[..., None] if x.ndim == 2 else x.swapaxes(1, 2)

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
        goal = Bayes(np.mean(index == 0)) if self.alpha is None else NeymanPearson(self.alpha)
        model = Discriminant(lags=self.lags) if self.model is None else self.model
        with without_warnings(FitWarning, containing="The recordings in"):  # the layout is known
            rule = fit(
                list(x[index == 0]),
                list(x[index == 1]),
                goal,
                n=x.shape[1],
                model=model,
                guess_gaps=self.guess_gaps,
            )
        self.rule_, self.classes_, self._threshold = rule, classes, float(rule.threshold)
        if np.isinf(self._threshold):  # one class is always cheapest, yet windows must be ranked
            reach = 1e3 * np.nanmax(np.abs(rule.test(x)), initial=1)
            self._threshold = float(np.sign(self._threshold) * reach)
        return self

    def decision_function(self, X: npt.ArrayLike) -> np.ndarray:
        """The statistic less the threshold, which is positive for the second class. It is zero for
        a window that is not valid."""
        check_is_fitted(self, "rule_")
        statistic = self.rule_(self._windows(X, reset=False)).statistic
        return np.nan_to_num(np.asarray(statistic, float) - self._threshold)

    def predict(self, X: npt.ArrayLike) -> np.ndarray:
        """The label of each window."""
        is_second = self.decision_function(X) > 0
        return self.classes_[is_second.astype(int)]
