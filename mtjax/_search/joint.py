"""An MT-function and a score as one candidate, so that a search over u tunes both."""

from typing import Any, Self

from mtjax._base.pytree import Pytree, replace
from mtjax._base.types import Params, PerSnapshot, SnapshotsLike
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score, TunableScore
from mtjax._method.weighted import WeightedSnapshots
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.score_source import ScoreSource


class GivenScore(Pytree):
    """A `ScoreSource` whose score the user gave. None stands for the candidate's own."""

    score: Score | None

    def fit_score(self, u: Any, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        return u.score if self.score is None else self.score

    def fixed_score(self) -> Score | None:
        return self.score

    def learns_score(self) -> bool:
        return False

    def signals(self) -> None:
        return None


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
