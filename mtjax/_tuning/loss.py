"""What the searches minimise: the criterion's loss, guarded against flattery by the sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mtjax._base.backend import Known, as_scalar, branch, namespace
from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import Pytree, replace, static
from mtjax._base.types import AnyArray, AnyBool, AnyNumber, Params, PerSnapshot, SnapshotsLike
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.laws import Normal
from mtjax._method.scores import Score, TunableScore
from mtjax._method.weighted import (
    Pairs,
    WeightedSnapshots,
    effective_size,
    long_run_law,
    padded_law,
    relative_weights,
)
from mtjax._tuning.samples import Facts, Samples, ScoreSource

# A u is as good as the best if it needs this much more separation to match it. That is 0.02 dB
# of signal power, which no user would notice.
TOLERANCE = 0.004
# Weak tests are compared at a length that gives them this (η₁ − η₀)/(√λ₀ + √λ₁). Below it, a
# larger λ₁ raises (27) towards one half, which would reward letting outliers through.
_LEAST_DEFLECTION = 3.0
# Gaps within so many standard errors agree. One of 20 passes that by chance once in a hundred.
_AGREEMENT = 3.5
# A learned score parts the classes if it does so by this many standard errors. Picking the best of
# those that do not would pick noise, and flatter the power and the threshold that follow.
EVIDENCE = 3.0
_INDEPENDENT = Known(False)


class Separation(NamedTuple):
    """How well one u separates the hypotheses."""

    gap: Any  # η₁ − η₀
    std0: Any
    std1: Any
    collapse: Any  # the log of the least allowed effective size over the actual one


def least_effective_size(size: AnyNumber, n: int) -> AnyArray:
    """Weights must leave a decision about four snapshots, and the estimates fifty."""
    xp = namespace(size)
    return xp.maximum(size * float(np.clip(4 / n, 0.02, 0.5)), xp.minimum(50, size / 2))


class TuningProblem(Pytree):
    """One search problem.

    Attributes:
        dependent: whether to use the long-run variance in place of (26).
        blind: whether u ignores the signal, so that in theory η₁ − η₀ is the same for all u.
        gap: that common value, or NaN. Holding it fixed takes its noise out of the search.
        gain: the factor on the separation at which tests are compared.
    """

    model: ScoreSource
    criterion: Criterion
    samples: Samples
    n: int = static()
    dependent: Known | Array = _INDEPENDENT
    blind: AnyBool = np.False_
    gap: float | Array = float("nan")
    gain: float | Array = 1.0

    def summarise(self, pairs: Sequence[Pairs], samples: Samples) -> Separation:
        """The summary of both hypotheses' pairs on these samples."""

        both = list(zip(pairs, samples, strict=True))
        found = branch(
            self.dependent,
            lambda: [long_run_law(part, self.n, own.size, own.trial) for part, own in both],
            lambda: [padded_law(part, self.n, own.size) for part, own in both],
        )
        sizes = [effective_size(relative_weights(part.log_weight)) for part in pairs]
        return self.summary_of(list(zip(found, sizes, strict=True)), samples)

    def summary_of(self, estimates: Sequence[tuple[Normal, Array]], samples: Samples) -> Separation:
        """The summary of each hypothesis's law and effective size, estimated on the samples."""
        (h0, size0), (h1, size1) = estimates
        least = [least_effective_size(part.size.astype(size0.dtype), self.n) for part in samples]
        collapse = jnp.log(jnp.maximum(least[0] / size0, least[1] / size1))
        return Separation(jnp.subtract(h1.mean, h0.mean), h0.std, h1.std, collapse)

    def loss(self, summary: Separation, *, discount: float = 0.0) -> Array:
        """The criterion's loss, with the separation cut by the share `discount`."""
        gap = jnp.where(jnp.isnan(self.gap), summary.gap, self.gap) * self.gain * (1 - discount)
        return self.criterion.loss(Normal(0 * gap, summary.std0), Normal(gap, summary.std1))

    def gap_errors(self, summaries: Separation) -> AnyArray:
        """The standard error of each gap."""
        shares = [(self.n / int(sample.size)) ** 0.5 for sample in self.samples]
        return namespace(summaries).hypot(summaries.std0 * shares[0], summaries.std1 * shares[1])

    def adapted(self, summaries: Separation, allowed: AnyArray) -> "TuningProblem":
        """This problem with `gap` and `gain` set from the summaries, `(K,)`, that are allowed."""
        xp, (gaps, std0, std1, _) = namespace(summaries), summaries
        errors = self.gap_errors(summaries)
        surest, plausible = xp.argmin(xp.where(allowed, errors, np.inf)), xp.maximum(gaps, errors)
        agrees = abs(gaps - gaps[surest]) <= _AGREEMENT * errors
        pinned = self.blind & (agrees | ~allowed).all()
        gap = xp.where(pinned, plausible[surest], np.nan)
        best = xp.where(allowed, xp.where(pinned, gap, plausible) / (std0 + std1), 0).max()
        gain = xp.maximum(1, _LEAST_DEFLECTION / best)
        return replace(self, gap=as_scalar(gap), gain=as_scalar(gain))


@quick_jit
def losses(problem: TuningProblem, summaries: Separation) -> tuple[Array, Array]:
    """The losses, and how high a loss may be to count as equal to each."""
    return problem.loss(summaries), problem.loss(summaries, discount=TOLERANCE)


class GivenScore(Pytree):
    """A `ScoreSource` whose score the user gave. None stands for the candidate's own."""

    score: Score | None

    def fit_score(self, u: Any, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        return u.score if self.score is None else self.score

    def fixed_score(self) -> Score | None:
        return self.score

    def known_facts(self) -> Facts:
        return Facts(uses_snapshots=False)


class Scored(Pytree):
    """An MT-function whose parameters include those of a score."""

    u: Any
    score: TunableScore

    def log_weight(self, x: SnapshotsLike) -> PerSnapshot:
        return self.u.log_weight(x)

    def log_weight_at(self, distance: PerSnapshot) -> PerSnapshot:
        return self.u.log_weight_at(distance)

    @property
    def params(self) -> Params:
        return self.u.params, self.score.params

    def with_params(self, params: Params) -> Self:
        return replace(
            self, u=self.u.with_params(params[0]), score=self.score.with_params(params[1])
        )


def tunable_score(model: ScoreSource) -> TunableScore | None:
    """The model's score, if a search may tune it."""
    score = model.fixed_score()
    return score if isinstance(score, TunableScore) else None


def candidate(model: ScoreSource, u: MTFunction) -> MTFunction:
    """All that a search may tune, as one MT-function."""
    score = tunable_score(model)
    return u if score is None else Scored(u, score)


def for_candidates(problem: TuningProblem) -> TuningProblem:
    """The problem on which to judge what `candidate` gives."""
    if tunable_score(problem.model) is None:
        return problem
    samples = tuple(sample._replace(scores=None) for sample in problem.samples)
    return replace(problem, model=GivenScore(None), samples=samples)


def parts_of(tuned: MTFunction) -> tuple[MTFunction, Score | None]:
    """A candidate's MT-function, and its score if it has one."""
    return (tuned.u, tuned.score) if isinstance(tuned, Scored) else (tuned, None)
