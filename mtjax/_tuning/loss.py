"""The loss of a test on two recordings. `objective` gives it as it is, and a search guards it."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.backend import StaticBool, as_scalar, branch, fails, fetch, namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import Pytree, as_tree, is_traced, replace, static
from mtjax._base.types import AnyArray, AnyBool, AnyNumber
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction, Radial
from mtjax._method.fused import radial_law
from mtjax._method.laws import Normal
from mtjax._method.scores import Score
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import (
    Pairs,
    WeightedSnapshots,
    effective_size,
    long_run_law,
    padded_law,
    relative_weights,
)
from mtjax._method.window_test import Test
from mtjax._tuning.floors import floored_laws, floors_to_try
from mtjax._tuning.samples import Sample, Samples

# A test is as good as the best if it needs this much more separation to match it. That is 0.02 dB
# of signal power, which no user would notice.
TOLERANCE = 0.004
# Weak tests are compared at a length that gives them this (η₁ − η₀)/(√λ₀ + √λ₁). Below it, a
# larger λ₁ raises (27) towards one half, which would reward letting outliers through.
LEAST_DEFLECTION = 3.0
_USUAL_ALPHA = 0.05  # stands in for that of a Bayes goal
# Gaps within so many standard errors agree. One of 20 passes that by chance once in a hundred.
_AGREEMENT = 3.5
# A learned score parts the classes if it does so by this many standard errors. Picking the best of
# those that do not would pick noise, and flatter the power and the threshold that follow.
EVIDENCE = 3.0
# Losing a fifth of the least effective size then costs as much as the whole loss.
_SHORTFALL_PENALTY = 30.0
INDEPENDENT = StaticBool(False)

# What a problem has measured of one test. With a leading axis, of several.
Summary: TypeAlias = PyTree[Array]


class Problem(Pytree, abc.ABC):
    """What a search is to solve.

    Attributes:
        samples: what is learned on.
        is_dependent: whether the snapshots depend on each other in time.
    """

    criterion: Criterion
    samples: Samples
    n: int = static()
    _: dataclasses.KW_ONLY
    is_dependent: StaticBool | Array = INDEPENDENT

    @abc.abstractmethod
    def summary(self, test: Test, judged: Samples, key: PRNGKeyArray) -> Summary:
        """What the loss needs to know of the test, measured on the samples `judged`."""

    @abc.abstractmethod
    def loss(self, summary: Summary, *, discount: float = 0.0) -> Array:
        """The criterion's loss, with the separation cut by the share `discount`."""

    def penalised_loss(self, summary: Summary) -> Array:
        """What an optimiser descends."""
        return self.loss(summary)

    @abc.abstractmethod
    def by_snapshots(self) -> "SnapshotProblem":
        """The problem in the fast form that a weighted mean has, on which widths are swept."""

    def for_steps(self, samples: Samples) -> Self:
        """The problem on which an optimiser is to learn from these samples."""
        return replace(self, samples=samples)

    def prepared(self, test: Test, judged: Samples) -> tuple[Self, Test, Samples]:
        """The same three, with whatever several summaries of this test would share."""
        return self, test, judged

    def adapted_to(self, summaries: Summary) -> Self:
        """The problem with its guards set, from the summaries of several tests."""
        return self

    @abc.abstractmethod
    def improves(self, old: Summary, new: Summary, least: float) -> AnyBool:
        """Whether jackknife replicates show `new` to be better, by their noise and by `least`."""

    def gain_beyond(self, errors: float, old: Summary, new: Summary) -> AnyArray:
        """The fall of the loss between these replicates, less so many of its standard errors."""
        gains = fetch(losses(self, old)[0]) - fetch(losses(self, new)[0])
        return gains.mean() - errors * gains.std() * (len(gains) - 1) ** 0.5

    def gains_share(self, least: float, old: Summary, new: Summary) -> AnyArray:
        """Whether `new` is still no worse with its separation cut by this share."""
        return fetch(losses(self, new, least)[1]).mean() <= fetch(losses(self, old)[0]).mean()


@quick_jit
def losses(
    problem: Problem, summaries: Summary, discount: float = TOLERANCE
) -> tuple[Array, Array]:
    """The losses, and how high a loss may be to count as equal to each."""
    return problem.loss(summaries), problem.loss(summaries, discount=discount)


class ScoreLearner(Protocol):
    """A pytree that gives the score to go with an MT-function."""

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for u, from each hypothesis's snapshots under its weights. It is pure."""


def learned_score(
    learner: ScoreLearner, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots
) -> Score:
    """The learner's score, as a pytree that can leave the program that learns it."""
    score = learner.fit_score(u, h0, h1)
    is_plain = jax.tree_util.all_leaves([score])
    if not callable(score) or (is_plain and is_traced(jax.make_jaxpr(score)(h0.x).consts)):
        raise TypeError(
            f"{type(learner).__name__}.fit_score must give a score that holds what it learned as "
            "its parameters, such as CustomScore(fn, params) or GaussianScore(moments0, moments1), "
            f"and not a {type(score).__name__}."
        )
    return as_tree(score)


def with_learned_score(learner: ScoreLearner | None, test: MTTest, samples: Samples) -> MTTest:
    """The test, with the score that the learner, if there is one, gives for its u."""
    if learner is None:
        return test
    h0, h1 = (sample.weighted(test.u) for sample in samples)
    return replace(test, score=learned_score(learner, test.u, h0, h1))


class Separation(NamedTuple):
    """How well one weighted mean parts the hypotheses.

    Attributes:
        gap: η₁ − η₀.
        std0: √λ₀.
        std1: √λ₁.
        shortfall: the log of the least allowed effective size over the actual one.
        floor: the test's, or zero.
    """

    gap: Any
    std0: Any
    std1: Any
    shortfall: Any
    floor: Any


def least_effective_size(size: AnyNumber, n: AnyNumber) -> AnyArray:
    """Weights must leave a decision about four snapshots, and the estimates fifty."""
    xp = namespace(size, n)
    share = xp.clip(4 / n, 0.02, 0.5) if is_traced(n) else float(np.clip(4 / n, 0.02, 0.5))
    return xp.maximum(size * share, xp.minimum(50, size / 2))


def admissible(summaries: Separation) -> AnyArray:
    """Which candidates have finite estimates and weights that have not collapsed."""
    xp = namespace(summaries)
    is_finite = xp.isfinite(xp.stack(summaries)).all(0)
    if fails(is_finite.any()):
        raise ValueError(
            "The objective is not finite for any MT-function tried. Check the family with "
            "check_family. If you gave a shrinkage, covariances or the score itself, check that "
            "the score is finite and its covariances are positive definite."
        )
    shortfall = xp.where(is_finite, summaries.shortfall, np.inf)
    return shortfall <= xp.maximum(0, shortfall.min())


# A law, and the effective size of the weights that it rests on.
_Estimate = tuple[Normal, Array]


class SnapshotProblem(Problem):
    """The fast case: an `MTTest`, whose law follows from its snapshots by (25) and (26).

    Attributes:
        learner: gives the score for each u, or None if the test has its own.
        is_cross_fitted: whether that score depends on the data.
        signals: known ones, which a u may ignore.
        chooses_floor: whether a sweep is to try floors at each width.
        ignores_signal: whether u does, so that in theory η₁ − η₀ is the same for all u.
        common_gap: that value, or NaN. Holding it fixed takes its noise out of the search.
        gap_factor: the factor on the separation at which tests are compared.
    """

    _: dataclasses.KW_ONLY
    learner: ScoreLearner | None = None
    is_cross_fitted: bool = static(default=False)
    signals: AnyArray | None = None
    chooses_floor: bool = static(default=False)
    ignores_signal: AnyBool = np.False_
    common_gap: float | Array = float("nan")
    gap_factor: float | Array = 1.0

    def by_snapshots(self) -> "SnapshotProblem":
        return self

    def for_steps(self, samples: Samples) -> Self:
        return replace(self, samples=samples, chooses_floor=False)

    def prepared(self, test: Test, judged: Samples) -> tuple[Self, Test, Samples]:
        test = with_learned_score(self.learner, cast(MTTest, test), self.samples)
        scored = judged[0].scored(test.score), judged[1].scored(test.score)
        return replace(self, learner=None), test, scored

    def summary(self, test: Test, judged: Samples, key: PRNGKeyArray | None = None) -> Separation:
        test = with_learned_score(self.learner, cast(MTTest, test), self.samples)
        floor = test.floor_or_none()
        first, second = (sample.scored(test.score) for sample in judged)

        def of_pairs() -> Separation:
            pairs = [sample.pairs(test.u, test.score) for sample in (first, second)]
            return self.summary_of(pairs, judged, floor)

        def of_distances(sample: Sample) -> _Estimate:
            length = self.n * (len(sample.x) / jnp.asarray(sample.size, sample.x.real.dtype))
            distances, scores = cast(tuple[Array, Array], (sample.distances, sample.scores))
            return radial_law(cast(Radial, test.u), distances, scores, length)

        has_distances = first.distances is not None and first.left_out is None
        if floor is not None or self.chooses_floor or not has_distances:
            return of_pairs()
        return branch(
            self.is_dependent,
            of_pairs,
            lambda: self._separation([of_distances(first), of_distances(second)], judged),
        )

    def summary_of(
        self, pairs: Sequence[Pairs], judged: Samples, floor: Array | None
    ) -> Separation:
        """`summary`, from the test's pairs on each sample. If floors are chosen, there is one for
        each floor that is tried."""
        both = list(zip(pairs, judged, strict=True))
        sizes = [effective_size(relative_weights(part.log_weight)) for part in pairs]

        def with_floor(floor: Array) -> Separation:
            laws = floored_laws(pairs, judged, floor, self.n, is_dependent=self.is_dependent)
            # These laws are of whole windows, and hold with half as many effective snapshots.
            estimates = [(law, 2 * size) for law, size in zip(laws, sizes, strict=True)]
            found = self._separation(estimates, judged)
            return found._replace(floor=floor.astype(found.gap.dtype))

        if self.chooses_floor:
            return jax.vmap(with_floor)(floors_to_try(pairs[0].log_weight, judged[0].size))
        if floor is not None:
            return with_floor(jnp.asarray(floor))
        laws = branch(
            self.is_dependent,
            lambda: [long_run_law(part, self.n, own.size, own.trial) for part, own in both],
            lambda: [padded_law(part, self.n, own.size) for part, own in both],
        )
        return self._separation(list(zip(laws, sizes, strict=True)), judged)

    def _separation(self, estimates: Sequence[_Estimate], judged: Samples) -> Separation:
        (h0, size0), (h1, size1) = estimates
        least = [least_effective_size(part.size.astype(size0.dtype), self.n) for part in judged]
        shortfall = jnp.log(jnp.maximum(least[0] / size0, least[1] / size1))
        gap = jnp.subtract(h1.mean, h0.mean)
        return Separation(gap, h0.std, h1.std, shortfall, jnp.zeros_like(gap))

    def loss(self, summary: Separation, *, discount: float = 0.0) -> Array:
        gap = jnp.where(jnp.isnan(self.common_gap), summary.gap, self.common_gap)
        gap = gap * self.gap_factor * (1 - discount)
        # A weaker signal adds less to the spread.
        added = (summary.std1 - summary.std0) * self.gap_factor
        std1 = jnp.where(self.gap_factor < 1, summary.std0 + added, summary.std1)
        loss = self.criterion.loss(Normal(0 * gap, summary.std0), Normal(gap, std1))
        return loss.astype(summary.gap.dtype)

    def penalised_loss(self, summary: Separation) -> Array:
        loss = self.loss(summary)
        unit = lax.stop_gradient(jnp.maximum(jnp.abs(loss), 1))
        penalty = _SHORTFALL_PENALTY * unit * jnp.maximum(summary.shortfall, 0) ** 2
        return loss + penalty.astype(loss.dtype)

    def gap_errors(self, summaries: Separation) -> AnyArray:
        """The standard error of each gap."""
        shares = [(self.n / int(sample.size)) ** 0.5 for sample in self.samples]
        return namespace(summaries).hypot(summaries.std0 * shares[0], summaries.std1 * shares[1])

    def _least_gaps(self, summaries: Separation) -> AnyArray:
        """The gap at which each test is strong enough to be compared.

        A floor gives up the signal in loud windows for a lower threshold, so its best value
        depends on the power. It is judged where that is in doubt: √(−2 log α) is just over Q⁻¹(α).
        """
        alpha = fetch(getattr(self.criterion, "alpha", _USUAL_ALPHA))
        xp = namespace(summaries, alpha)
        in_doubt = xp.sqrt(-2 * xp.log(alpha)) * summaries.std0
        clear = LEAST_DEFLECTION * (summaries.std0 + summaries.std1)
        return xp.where(summaries.floor > 0, in_doubt.astype(clear.dtype), clear)

    def adapted_to(self, summaries: Separation) -> Self:
        summaries = jax.tree.map(lambda part: part.ravel(), summaries)
        xp, gaps = namespace(summaries), summaries.gap
        allowed = admissible(summaries)
        errors = self.gap_errors(summaries)
        surest = xp.argmin(xp.where(allowed, errors, np.inf))
        agrees = abs(gaps - gaps[surest]) <= _AGREEMENT * errors
        is_common = self.ignores_signal & (agrees | ~allowed).all()
        plausible = xp.maximum(gaps, errors)
        common_gap = xp.where(is_common, plausible[surest], np.nan)
        factors = self._least_gaps(summaries) / xp.where(is_common, common_gap, plausible)
        gap_factor = xp.where(allowed, factors, np.inf).min()
        gap_factor = xp.where(summaries.floor.max() > 0, gap_factor, xp.maximum(1, gap_factor))
        return replace(self, common_gap=as_scalar(common_gap), gap_factor=as_scalar(gap_factor))

    def improves(self, old: Separation, new: Separation, least: float) -> AnyBool:
        xp = namespace(old, new)
        is_clear = self.gains_share(least, old, new) & (self.gain_beyond(1, old, new) > 0)
        # Holding the gap fixed trusts the model, so the data gets a veto.
        is_clear &= replace(self, common_gap=float("nan")).gain_beyond(-3, old, new) > 0
        had_collapsed = old.shortfall.mean() > xp.maximum(new.shortfall.mean(), 0.2)
        return is_clear | had_collapsed | ~xp.isfinite(xp.stack(old)).all()
