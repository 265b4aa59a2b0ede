"""The pure half of `fit`: the paper's objective for u, and choosing u and the score by it."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mtjax._base.backend import StaticBool, blas_threads_for, is_tracing, select
from mtjax._base.compiling import with_own_settings
from mtjax._base.digests import has_own_code
from mtjax._base.options import check_count, check_positive
from mtjax._base.pytree import Pytree, is_traced, replace
from mtjax._base.sharding import auto_sharded, looped_under_vmap, on_any_mesh, on_automatic_axes
from mtjax._base.types import RecordingLike, Scalar, Trial
from mtjax._base.warn import FitWarning, warn
from mtjax._data.gaps import has_long_run
from mtjax._data.training import as_traced_data
from mtjax._method.criteria import Criterion, check_ranges
from mtjax._method.families import Constant, MTFunction
from mtjax._method.scores import Score
from mtjax._method.window_test import Test, Tunable
from mtjax._models.model import (
    FitRequest,
    Model,
    as_score,
    check_h1,
    check_model,
    follow_model,
    has_builtin_score,
    lost_settings,
    make_request,
    objective_of,
    traits_of,
    tuning_of,
    whole_test,
)
from mtjax._tuning.samples import whole_samples
from mtjax._tuning.search import Search
from mtjax._tuning.start import Family, is_member
from mtjax._tuning.windows import WindowProblem


def objective(
    u: MTFunction | Test,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    model: Model | None = None,
    score: Score | None = None,
) -> Scalar:
    """The criterion's loss for u, from (27) or (29): a scalar, and lower is better.

    It is pure, so it works under `jit`, `vmap` and `grad`, and gradients pass through all that the
    model learns. It takes the snapshots to be independent and the statistic to be normal. It has
    none of the guards of `fit`: a flexible u can drive it down by overfitting, and a gap counts as
    data.

    For a whole test it is the loss by `empirical`, on windows that slide along the recordings. That
    assumes no law, and is as exact as the recordings are long.

    Args:
        u: the MT-function, or a test such as `CustomTest`, which takes no model.
        x0: snapshots under H0, `(N₀, p)`, on one device or sharded.
        x1: snapshots under H1, `(N₁, p)`. `AdaptiveDetection` and `Scan` take None, and then
            add a signal to x0 at `snr_db` over the noise floor: the median eigenvalue of its
            scatter. So a signal that a jammer hides is hard to detect.
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: gives the score for u.
        score: a score to use in place of that. Gradients reach its parameters.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, -5.0, mt.sim.ContaminatedNoise(0.25, 10.0))
        >>> x0, x1 = (scene.sample(jax.random.key(k), k, (5000,)) for k in (0, 1))
        >>> def loss(width):
        ...     u = mt.Gaussian(width, mt.Residual(a))
        ...     return mt.objective(u, x0, x1, mt.NeymanPearson(1e-3), n=300, model=mt.Detection(a))
        >>> bool(loss(5.0) < loss(20.0) and jax.grad(loss)(2.0) < 0)
        True
    """
    model, score, test = _parts(u, model, score)
    check_h1(model, score, x1)
    check_ranges(criterion)
    check_positive("n", n)
    for text in lost_settings(model, score):
        warn(text, FitWarning)
    h0, h1 = jax.tree.map(on_automatic_axes, as_traced_data(x0, x1))
    traits = traits_of(model, score)
    if test is not None or traits.has_floor:
        if is_traced(n):
            raise TypeError("To cut windows, n must be a Python number. Make it a static argument.")
        n = check_count("n", n)
    if test is not None:
        test.follow_own_code(jax.ShapeDtypeStruct((n, h0.shape[1]), h0.dtype), is_quick=True)
        return _of_test(test, h0, h1, criterion, n)
    follow_model(model, cast(MTFunction, u), score, h0, is_quick=True)
    sets_shapes = traits.lags > 1 or traits.has_floor or not traits.needs_h1
    if sets_shapes and not is_traced(n):
        return _for_one_n(u, score, h0, h1, criterion, int(n), model)
    return _for_any_n(u, score, h0, h1, criterion, n, model)


def _parts(
    u: object, model: Model | None, score: object
) -> tuple[Model, Score | None, Test | None]:
    """The checked model and score, and u if it is a whole test."""
    is_tunable = isinstance(u, Tunable) and not isinstance(u, type) and not hasattr(u, "log_weight")
    if isinstance(getattr(u, "test", u), Test) or (is_tunable and model is None):
        return Model(), None, whole_test(u, model=model is not None, score=score is not None)
    if model is None:
        raise TypeError("An MT-function needs a model for its score, such as model=Detection(a).")
    check_model(model)
    return model, as_score(score), None


def _objective(
    u: MTFunction,
    score: Score | None,
    x0: Trial,
    x1: Trial | None,
    criterion: Criterion,
    n: int,
    model: Model,
) -> Scalar:
    def loss(
        u: MTFunction, score: Score | None, x0: Trial, x1: Trial, goal: Criterion, model: Model
    ) -> Scalar:
        if has_builtin_score(model, score):
            return model.objective_at(u, x0, x1, goal, n)
        return objective_of(model, u, score, x0, x1, goal, n)

    return auto_sharded(loss)(u, score, x0, cast(Trial, x1), criterion, model)


_for_any_n, _for_one_n = jax.jit(_objective), jax.jit(_objective, static_argnames="n")


@functools.partial(jax.jit, static_argnames="n")
def _of_test(test: Test, x0: Trial, x1: Trial, criterion: Criterion, n: int) -> Scalar:
    def loss(test: Test, x0: Trial, x1: Trial, goal: Criterion) -> Scalar:
        problem = WindowProblem(goal, whole_samples(test, x0, x1), n, is_dependent=StaticBool(True))
        return problem.loss(problem.summary(test, problem.samples, jax.random.key(0)))

    if (size := min(len(x0), len(x1))) < 2 * n:
        raise ValueError(
            f"{size} snapshots are too few for windows of {n}. Pass longer recordings."
        )
    return auto_sharded(loss)(test, x0, x1, criterion)


class Tuned(Pytree):
    """What `tune` chose. `calibrate` and `sim.statistics` take it as a test.

    Attributes:
        test: the statistic, `(..., n, p)` → `(...)`. For a model it is `statistic(u, score, x)`,
            except that `floor=True` adds a floor, a `Scan` takes its largest cell and `cfar=True`
            removes each trial's level.
        path: the search's loss at each width, or its held-out loss at each step. Steps that were
            not taken are NaN.
    """

    test: Test
    path: Float[jax.Array, " K"]

    @property
    def u(self) -> MTFunction:
        """The MT-function."""
        return self.test.u  # type: ignore[attr-defined]

    @property
    def score(self) -> Score:
        """The score."""
        return self.test.score  # type: ignore[attr-defined]


def tune(
    u: Family | Test,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    model: Model | None = None,
    score: Score | None = None,
    search: Search | None = None,
    guess_gaps: bool = True,
    key: PRNGKeyArray | None = None,
) -> Tuned:
    """Choose u and the score, or a test's parameters, as `fit` does, and set no threshold.

    It is pure, so it works under `jit`, and under `vmap` over training sets, steering vectors or
    signal levels. There it cannot raise an error about values: a set with a gap gives NaN,
    and other mistakes may go unnoticed, so try one set outside the transformation first. It has no
    gradient; `objective` has.

    Args:
        u: an MT-function to start from, or a class such as `Gaussian`, as `fit`'s `family`.
            `AdaptiveDetection` and `Scan` take `Constant()`. Or a whole test, as `fit`'s `test`,
            which takes no model.
        x0: snapshots under H0, in time order, `(N₀, p)`.
        x1: snapshots under H1, `(N₁, p)`, or None as in `fit`.
        criterion: `NeymanPearson` or `Bayes`.
        n: the number of snapshots in a decision.
        model: gives the score for u.
        score: as in `fit`.
        search: as in `fit`.
        guess_gaps: as in `fit`.
        key: as in `fit`.

    Returns:
        A pytree with the tuned `test`, its `u` and `score` if it has them, and the search's `path`.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, -5.0, mt.sim.ContaminatedNoise(0.25, 10.0))
        >>> sets = [scene.sample(jax.random.key(k), k, (5, 4000)) for k in (0, 1)]
        >>> def width(x0, x1):
        ...     goal, model = mt.NeymanPearson(1e-3), mt.Detection(a)
        ...     return mt.tune(mt.Gaussian, x0, x1, goal, n=300, model=model).u.width
        >>> jax.vmap(width)(*sets).shape
        (5,)
    """
    model, score, test = _parts(u, model, score)
    family = cast(Family, u) if test is None else Constant
    request, _ = make_request(
        model,
        x0,
        x1,
        criterion,
        n=n,
        family=family,
        score=score,
        test=test,
        search=search,
        key=key,
        guess_gaps=guess_gaps,
    )
    if not (is_tracing() or is_traced((model, request)) or _closes_over_tracer(request)):
        size = traits_of(model, score).lags * request.x0.shape[1]
        with np.errstate(all="ignore"), blas_threads_for(size):
            return jax.device_put(_tuned(model, request)[0])
    if is_member(family):
        return _traced(model, request, None, guess_gaps)
    return _traced(model, replace(request, family=None), family, guess_gaps)


def _closes_over_tracer(request: FitRequest) -> bool:
    """Whether `vmap` runs over something that the user's function holds, and no leaf shows."""
    u = request.family if is_member(request.family) else None
    if not has_own_code((u, request.score, request.test)):
        return False
    parts = (None if u is None else u.log_weight, request.score, request.test)
    program = jax.make_jaxpr(lambda x: [part(x) for part in parts if part is not None])
    trial = jax.ShapeDtypeStruct((request.n, request.x0.shape[1]), request.x0.dtype)
    return is_traced(program(trial).consts)


def _tuned(model: Model, request: FitRequest) -> tuple[Tuned, StaticBool]:
    tuning = tuning_of(model, request)
    for text in tuning.warnings:
        warn(text, FitWarning)
    return Tuned(tuning.test, cast(jax.Array, tuning.path)), StaticBool(tuning.is_sweep)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _traced(
    model: Model, request: FitRequest, build: Callable[..., MTFunction] | None, guess_gaps: bool
) -> Tuned:
    @with_own_settings
    def run(model: Model, request: FitRequest) -> tuple[Tuned, StaticBool]:
        tuned, is_sweep = _tuned(model, replace(request, family=build or request.family))
        is_sound = jnp.stack(
            [jnp.isfinite(x).all() & ~(guess_gaps & has_long_run(x)) for x in request.recordings]
        ).all()
        is_sound &= jnp.isfinite(tuned.path).any() | (not len(tuned.path))
        return select(is_sound, tuned, jax.tree.map(lambda leaf: leaf * jnp.nan, tuned)), is_sweep

    return looped_under_vmap(on_any_mesh(run), model, request, refusal=_NO_GRADIENT)


_NO_GRADIENT = (
    "tune has no gradient: it picks from a grid, or stops when held-out data says so. Pass its "
    "arguments through jax.lax.stop_gradient, and differentiate objective at the tuned u."
)
