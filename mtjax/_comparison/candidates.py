"""The tests that `compare` tries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.types import HostRecording
from mtjax._data.segments import Joins
from mtjax._method.criteria import Bayes, Criterion
from mtjax._method.families import Constant
from mtjax._models.clutter.narrowband import AdaptiveDetection, ClutterModel
from mtjax._models.discriminant.model import Discriminant
from mtjax._models.model import Model
from mtjax._models.paper import Detection, Learned
from mtjax._rules.calibrate import calibrate
from mtjax._rules.fit import fit
from mtjax._rules.rule import Rule
from mtjax.baselines import AMF, ANMF


class Recordings(NamedTuple):
    """One hypothesis's snapshots, and where they were joined."""

    x: HostRecording
    joins: Joins

    def take(self, rows: np.ndarray) -> "Recordings":
        """These rows."""
        return Recordings(self.x[rows], self.joins.among(rows))

    def apart(self) -> list[HostRecording]:
        """As `fit` takes them."""
        return np.split(self.x, self.joins.edges[1:-1])


class Training(NamedTuple):
    """What a candidate may learn from. If `injected`, x1 is x0 plus a simulated signal."""

    x0: Recordings
    x1: Recordings
    injected: bool
    criterion: Criterion
    n: int
    guess_gaps: bool
    key: PRNGKeyArray


Trainer = Callable[[Training], Rule]


def _fitted(options: Mapping[str, Any]) -> Trainer:
    def train(data: Training) -> Rule:
        # The adaptive models are tried as they will be used: on the noise alone.
        alone = data.injected and isinstance(options.get("model"), ClutterModel)
        alone = alone and not isinstance(data.criterion, Bayes)
        given = {"key": data.key, "guess_gaps": data.guess_gaps, **options}
        return fit(
            data.x0.apart(), None if alone else data.x1.apart(), data.criterion, n=data.n, **given
        )

    return train


def _calibrated(make: Callable[[HostRecording], Any]) -> Trainer:
    def train(data: Training) -> Rule:
        h0, h1 = data.x0.apart(), data.x1.apart() if isinstance(data.criterion, Bayes) else None
        return calibrate(
            make(data.x0.x),
            data.criterion,
            n=data.n,
            h0=h0,
            h1=h1,
            guess_gaps=data.guess_gaps,
            key=data.key,
        )

    return train


def own_trainers(steering: Any, *, has_h1: bool) -> dict[str, Trainer]:
    """The library's tests that apply."""
    found: dict[str, Trainer] = {}
    if steering is not None:
        found["AdaptiveDetection"] = _fitted({"model": AdaptiveDetection(steering)})
        found["AdaptiveDetection, cfar"] = _fitted(
            {"model": AdaptiveDetection(steering, cfar=True)}
        )
        found["AdaptiveDetection, mismatch"] = _fitted(
            {"model": AdaptiveDetection(steering, mismatch=0.7)}
        )
        found["ANMF"] = _calibrated(lambda x0: ANMF.fit(x0, steering, guess_gaps=False))
        found["AMF"] = _calibrated(lambda x0: AMF.fit(x0, steering, guess_gaps=False))
    if np.ndim(steering) == 1:
        found["Detection"] = _fitted({"model": Detection(steering)})
        found["GQLRT"] = _fitted({"model": Detection(steering), "family": Constant})
    if has_h1:
        found["Discriminant"] = _fitted({"model": Discriminant()})
        found["Discriminant, lags"] = _fitted({"model": Discriminant(lags="auto")})
        found["Discriminant, no Adam"] = _fitted({"model": Discriminant(adam=False)})
        found["Learned"] = _fitted({"model": Learned()})
        found["GQLRT"] = _fitted({"family": Constant})
    return found


def _trainer(name: str, test: object) -> Trainer:
    if isinstance(test, Model | Mapping):
        return _fitted(test if isinstance(test, Mapping) else {"model": test})
    if not callable(test) or isinstance(test, type):
        raise TypeError(
            f"The test {name!r} must be a model, a dict of fit's options, a Rule, a baseline or a "
            f"function of one trial, not {test!r}."
        )
    return _calibrated(lambda _: test)


def user_trainers(tests: Mapping[str, object] | None) -> dict[str, Trainer]:
    """The tests that the user added."""
    if not isinstance(tests, Mapping | None):
        raise TypeError('tests must map names to tests, as in tests={"mine": model}.')
    return {str(name): _trainer(name, test) for name, test in (tests or {}).items()}
