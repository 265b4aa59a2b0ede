"""The model for two recordings whose score is tuned too."""

import functools
from dataclasses import KW_ONLY
from typing import Any, Literal, cast

import jax
import numpy as np

from mtjax._base.arrays import saturate
from mtjax._base.backend import is_tracing
from mtjax._base.compiling import with_own_settings
from mtjax._base.options import check_count
from mtjax._base.pytree import is_traced, replace, static
from mtjax._base.types import Scalar, Trial
from mtjax._method.criteria import Criterion
from mtjax._method.families import Gaussian, MTFunction
from mtjax._method.scores import Score
from mtjax._method.statistic import MTTest
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import Pairs, WeightedSnapshots, long_run_law
from mtjax._models.discriminant.lags import past_of
from mtjax._models.discriminant.learning import best_lags, tune_discriminant
from mtjax._models.discriminant.statistic import stacked
from mtjax._models.discriminant.student_fit import Weighted, fit_students
from mtjax._models.discriminant.validation import FOLDS
from mtjax._models.model import FitRequest, Model, ModelTraits, idle_options, problem_of
from mtjax._tuning.tuning import Tuning

# Each block of the folds needs a row.
FEWEST_SNAPSHOTS = FOLDS.blocks
# Each of some hundred fits factors a matrix of this size.
_LONGEST_STACK = 2048


class Discriminant(Model):
    """Nothing is known, and the classes are heavy-tailed: the score is tuned as well as u.

    The score starts as the log ratio of two t densities, and Adam moves their centres, scatters
    and tails to part whole windows. It does so only as far as helps on later data. Held-out
    quarters choose how much the classes share their scatter, and the width of u, which bounds any
    one snapshot's influence.

    Every `family` goes through these steps. Its parameters other than the width are tuned by the
    `search` first, for the t densities.

    Args:
        lags: how many consecutive samples make one snapshot, so that classes which differ in their
            spectrum or waveform can be told apart. The rule still takes raw windows, `(..., n, p)`.
            With `lags=n` a window is one snapshot, which suits evoked responses. "auto" chooses on
            held-out data, and takes 1 for white noise.
        adam: with False, the t densities stay as they were fitted. They may hold up better when
            conditions change more than they did in training.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x0, x1 = rng.standard_t(3, (2, 2000, 3)) * np.array([[[1, 1, 1]], [[1, 2, 1]]])
        >>> rule = mt.fit(x0, x1, mt.NeymanPearson(0.01), n=50, model=mt.Discriminant())
        >>> rule(np.stack([x0[:50], x1[:50]])).reject.tolist()
        [False, True]
    """

    _: KW_ONLY
    lags: int | Literal["auto"] = static(default=1)
    adam: bool = static(default=True)

    def __post_init__(self) -> None:
        if isinstance(self.lags, str) and self.lags != "auto":
            raise ValueError(f'lags must be a whole number or "auto", but is {self.lags!r}.')
        vars(self)["lags"] = self.lags if self.lags == "auto" else check_count("lags", self.lags)

    def _fixed_lags(self, n: int) -> int:
        """The lags for windows of n samples, where the data cannot choose them."""
        if self.lags == "auto":
            raise ValueError(
                'Only fit, and tune outside jit and vmap, can choose lags="auto". Pass a number.'
            )
        if self.lags > n:
            raise ValueError(
                f"{self.lags} lags do not fit in {n} samples. Use fewer, or a larger n."
            )
        return self.lags

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The log ratio of the t densities under u, from which Adam starts.

        With lags it takes stacks, `(..., L·p)`, and is for the newest sample given the others.
        """
        lags = self._fixed_lags(min(len(h0.x), len(h1.x)))
        return _student_score(h0, h1, lags, (lags - 1) * h0.x.shape[1])

    def objective_at(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> Scalar:
        if self.lags == 1:
            return super().objective_at(u, x0, x1, criterion, n)
        if is_traced(n) and self.lags != "auto":
            raise TypeError("With lags, n must be a Python number. Make it a static argument.")
        lags, both = self._fixed_lags(n), (x0, cast(Trial, x1))
        classes = [weighted_by(u, x) for x in both]
        score = _student_score(*classes, lags, past_of(lags, n, x0.shape[1]))
        # Neighbouring stacks share samples, so their terms are not independent.
        h0, h1 = (
            long_run_law(Pairs(log_weight, score(x)), n - lags + 1, len(x))
            for x, log_weight in (stacked(h, lags) for h in classes)
        )
        return criterion.loss(h0, h1)

    def model_traits(self) -> ModelTraits:
        return ModelTraits(
            lags=1 if self.lags == "auto" else self.lags,
            settings=["its t fits", "their tuning"] + ["lags"] * (self.lags != 1),
            assumptions=["unordered"] if self.lags == 1 else [],
        )

    def tuned(self, request: FitRequest) -> Tuning:
        plain, is_auto = Discriminant(), self.lags == "auto" and not is_tracing()
        lags = 1 if is_auto else self._fixed_lags(request.n)
        size = min(len(segments.starts(lags, 1)) for segments in request.segments)
        if size < FEWEST_SNAPSHOTS:
            if lags == 1 and (request.search is not None or request.family is not Gaussian):
                text = (
                    f"Discriminant needs {FEWEST_SNAPSHOTS} snapshots of each class to tune its "
                    "score, so it keeps the plain t densities. Record more."
                )
                return Model.tuned(plain, request).with_warnings([text])
            if lags > 1:
                raise ValueError(
                    f"A class has only {size} runs of {lags} samples, where {FEWEST_SNAPSHOTS} "
                    "are needed. Record more trials, or use fewer lags."
                )
            raise ValueError(
                f"Too few samples to tune Discriminant on held-out data: {size}, where "
                f"{FEWEST_SNAPSHOTS} a class are needed. Record more, or use model=Learned()."
            )
        if lags * request.x0.shape[1] > max(_LONGEST_STACK, request.x0.shape[1]):
            raise ValueError(
                f"{lags} lags of {request.x0.shape[1]} channels are over the limit of "
                f"{_LONGEST_STACK} numbers in a snapshot. Use fewer lags, or downsample."
            )
        # A search for u's other parameters judges them on single samples.
        problem, start = problem_of(self, request)
        problem = replace(problem, learner=plain)

        def tune(lags: int) -> Tuning:
            tuning = tune_discriminant(
                problem, start, request.search, request.key, lags=lags, adam=self.adam
            )
            return tuning.with_warnings(
                idle_options(self, request) + _unscored_samples(lags, request.n)
            )

        lags, gain = best_lags(problem, cast(MTTest, start.test).u) if is_auto else (lags, 0.0)
        if gain and self.adam:
            # The lags were chosen for plain t fits, and Adam may gain more without them.
            without = tune(lags=1)
            has_stepped = np.any(cast(Any, without.test).score.mixing)
            if has_stepped and without.path[0] - without.path.min() > gain:
                return without
        return tune(lags=lags)


def _unscored_samples(lags: int, n: int) -> list[str]:
    return (n + 1 < 2 * lags < 2 * n) * [
        f"With {lags} lags, only the last {n - lags + 1} samples of a window are scored. Use at "
        'most n/2 lags, lags=n for an evoked response, or lags="auto".'
    ]


@functools.partial(jax.jit, static_argnums=(2, 3))
@with_own_settings
def _student_score(h0: WeightedSnapshots, h1: WeightedSnapshots, lags: int, past: int) -> Score:
    classes = [stacked(h._replace(x=saturate(h.x)), lags) for h in (h0, h1)]
    return fit_students([Weighted.of(*h) for h in classes]).score(past)
