"""Arguments that have no effect, and models that cannot work."""

import warnings

import jax
import numpy as np
import pytest
from catalogue import GOAL, Fisher, draw, share, steering

import mtjax as mt

A, N = steering(), 20
X0, X1 = (draw(np.random.default_rng(k), 2000, level=k) for k in (0, 1))
SCORE = mt.EnergyScore(A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": mt.AdaptiveDetection(A, cfar=True), "score": SCORE}, "whitening.*cfar=True"),
        ({"model": mt.Discriminant(), "score": SCORE}, "no effect: its t fits"),
        ({"model": mt.Learned(shrinkage=0.1), "score": SCORE}, "no effect: shrinkage"),
        ({"model": Fisher(), "score": SCORE}, "no effect: its own score"),
        ({"score": mt.CustomScore(share, 0.0), "search": mt.LineSearch()}, "only the width"),
        ({"family": mt.Constant, "search": mt.GradientAscent()}, "search has no effect"),
        ({"model": mt.AdaptiveDetection(A, snr_db=0.0)}, "snr_db has no effect"),
        (
            {"model": mt.AdaptiveDetection(A), "family": mt.Gaussian(1.0, mt.Residual(A))},
            "MT-function has no effect",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_an_argument_without_effect_says_so(options, message):
    options = {"model": mt.Detection(A)} | options
    with pytest.warns(mt.FitWarning, match=message):
        mt.fit(X0, X1, GOAL, n=N, **options)
    with pytest.warns(mt.FitWarning, match=message):
        mt.tune(options.pop("family", mt.Gaussian), X0, X1, GOAL, n=N, **options)


def test_a_score_on_a_models_distance_is_no_mistake():
    with warnings.catch_warnings(action="error"):
        for model in (mt.Detection(A), mt.Learned()):
            mt.tune(mt.Gaussian, X0, X1, GOAL, n=N, model=model, score=SCORE)


def test_the_objective_warns_of_a_lost_whitening():
    with pytest.warns(mt.FitWarning, match="whitening"):
        mt.objective(mt.Constant(), X0, X1, GOAL, n=N, model=mt.AdaptiveDetection(A), score=SCORE)


class Careless(mt.Model):
    """Ignores the weights, and so would see the rows that are held out."""

    def fit_score(self, u, h0, h1):
        return mt.LinearScore(h0.x.mean(0), h1.x.mean(0))


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
def test_a_model_that_ignores_the_weights_is_still_cross_fitted(rng):
    rules = [
        mt.fit(*rng.normal(size=(2, 200, 80)), GOAL, n=4, model=Careless(), family=mt.Constant)
        for _ in range(6)
    ]
    fresh = rng.normal(size=(2000, 4, 80))
    # The mean of six scatters by 0.01.
    assert np.mean([rule(fresh).reject for rule in rules]) == pytest.approx(0.05, abs=0.03)
    assert np.mean([rule.report.power for rule in rules]) < 0.1


def test_a_fixed_score_needs_no_fit_score():
    class Fixed(mt.Model):
        def fixed_score(self):
            return SCORE

    ours, theirs = (
        mt.fit(
            X0, X1, GOAL, n=N, model=model, family=mt.Gaussian(1.0, mt.Residual(A)), search=search
        )
        for model in (Fixed(), mt.Detection(A))
        for search in [mt.LineSearch([4.0])]
    )
    assert ours.threshold == theirs.threshold


def test_a_model_that_cannot_work_is_refused():
    class Closure(mt.Model):
        def fit_score(self, u, h0, h1):
            mean = jax.nn.softmax(h1.log_weight) @ h1.x
            return lambda x: (x @ mean.conj()).real

    with pytest.raises(TypeError, match=r"Closure.fit_score must give.*CustomScore"):
        mt.fit(X0, X1, GOAL, n=N, model=Closure())
    with pytest.raises(TypeError, match="must define fit_score"):
        mt.fit(X0, X1, GOAL, n=N, model=mt.Model())
    with pytest.raises(TypeError, match="Rename that field"):
        type("Clash", (mt.Model,), {"__annotations__": {"check": float}})


@pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (mt.Detection, [A]),
        (mt.Classification, [0 * A, A]),
        (mt.Learned, []),
        (mt.Discriminant, []),
        (mt.AdaptiveDetection, [A]),
    ],
)
def test_a_subclass_of_any_model_has_its_own_score_cross_fitted(parent, arguments):
    child = type("Child", (parent,), {"fit_score": Careless.fit_score})(*arguments)
    ours, plain = (
        mt.fit(X0, X1, GOAL, n=N, model=model, family=mt.Constant) for model in (child, Careless())
    )
    assert ours.threshold == plain.threshold


def test_a_subclass_can_build_on_a_fixed_score_and_choose_the_distance():
    class Child(mt.Classification):
        def fit_score(self, u, h0, h1):
            return super().fit_score(u, h0, h1)

        def distance(self, x0, x1):
            return mt.Residual(A.conj())

    tuned = mt.tune(mt.Gaussian, X0, X1, GOAL, n=N, model=Child(0 * A, A))
    np.testing.assert_allclose(tuned.score(X0), mt.LinearScore(0 * A, A)(X0), 1e-4, 1e-4)
    np.testing.assert_allclose(tuned.u.distance(X0), mt.Residual(A.conj())(X0), 1e-4)
