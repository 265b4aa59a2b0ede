"""Voting support vector machines: supplement C. Training needs scikit-learn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mtjax._base.arrays import cast_like, check_channels, clip_parts, matmul, over_rows
from mtjax._base.imports import require
from mtjax._base.types import RecordingLike, Scalar, Trial
from mtjax._data.training import as_training_pair
from mtjax._method.training_free import real_channels
from mtjax._method.window_test import Test

_LANDMARKS = 128
_REACH = 1e6


class SVM(Test):
    """The share of a trial's snapshots that an SVM assigns to H1, (S-8). Make one with `SVM.fit`.

    For independent snapshots N times the statistic is binomial, and its rate is the statistic
    of one long recording.
    """

    _center: Array  # subtracted from the real and imaginary parts
    _scale: Array  # what they are then divided by
    _landmarks: Array | None  # the centres of the kernels exp(−‖y − c‖²), or None if linear
    _coefficients: Array
    _intercept: Array

    @classmethod
    def fit(
        cls, x0: RecordingLike, x1: RecordingLike, *, kernel: str = "rbf", guess_gaps: bool = True
    ) -> "SVM":
        """Train on two recordings, `(N, p)` each, with the squared hinge loss.

        The "rbf" kernel is Nyström's approximation on 128 landmarks. The "linear" machine leaves
        out the snapshots of largest norm, which would otherwise decide it. The kernel's width, or
        the share left out, is what best separates the vote rates on a held-out quarter.
        """
        if kernel not in ("rbf", "linear"):
            raise ValueError(f'kernel must be "rbf" or "linear", not {kernel!r}.')
        recordings = as_training_pair(x0, x1, guess_gaps=guess_gaps)
        y = np.vstack(recordings)
        y = (np.hstack([y.real, y.imag]) if np.iscomplexobj(y) else y).astype(float)
        labels = np.repeat([0, 1], [len(x) for x in recordings])
        center = np.median(y, 0)
        held = np.arange(len(y)) % 4 == 0

        def train(setting: float, chosen: np.ndarray) -> "SVM":
            trainer = _train_rbf if kernel == "rbf" else _train_linear
            parts = trainer(y[chosen] - center, labels[chosen], setting)
            return jax.tree.map(jnp.asarray, cls(jnp.asarray(center), *parts))

        def separation(setting: float) -> float:
            machine = train(setting, ~held)
            q0, q1 = (
                float(cls._vote_share(machine, jnp.asarray(y[held & (labels == k)])))
                for k in (0, 1)
            )
            return (q1 - q0) / np.sqrt(q0 * (1 - q0) + q1 * (1 - q1) + 1e-3)

        settings = (0.5, 1.0, 2.0) if kernel == "rbf" else (0.1, 0.25, 0.5, 1.0)
        return train(max(settings, key=separation), np.ones(len(y), bool))

    def _vote_share(self, y: Array) -> Array:
        check_channels(y, len(self._center), "The SVM, counting real and imaginary parts,")
        y = clip_parts(
            (y - over_rows(cast_like(self._center, y), y)) / cast_like(self._scale, y), 1e15
        )
        if self._landmarks is not None:
            marks = cast_like(self._landmarks, y)
            squares = (y**2).sum(1)[:, None] + (marks**2).sum(1)[None]
            y = jnp.exp(2 * matmul(y, marks.T) - squares)
        margin = matmul(y, cast_like(self._coefficients, y)) + cast_like(self._intercept, y)
        return jnp.where(jnp.isnan(margin), jnp.nan, (margin > 0).astype(y.dtype)).mean()

    def statistic_of(self, x: Trial) -> Scalar:
        return self._vote_share(real_channels(x).T)


def _separate(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, float]:
    svm = require("sklearn.svm", "svm").LinearSVC(C=0.1, dual=False, class_weight="balanced")
    svm.fit(features, labels)
    return svm.coef_[0], svm.intercept_[0]


def _train_linear(y: np.ndarray, labels: np.ndarray, share: float) -> tuple[Any, ...]:
    norms = np.linalg.norm(y, axis=1)
    kept = norms <= min(np.quantile(norms, share), _REACH * np.median(norms))
    scale = np.median(norms[kept]) or 1.0
    return scale, None, *_separate(y[kept] / scale, labels[kept])


def _train_rbf(y: np.ndarray, labels: np.ndarray, width: float) -> tuple[Any, ...]:
    scale = width * (np.median(np.linalg.norm(y, axis=1)) or 1.0)
    y = np.clip(y / scale, -_REACH, _REACH)
    nystroem = require("sklearn.kernel_approximation", "svm").Nystroem
    features = nystroem(gamma=1.0, n_components=min(_LANDMARKS, len(y)), random_state=0).fit(y)
    coefficients, intercept = _separate(features.transform(y), labels)
    return scale, features.components_, features.normalization_.T @ coefficients, intercept
