"""The paper's objective for choosing u."""

import jax

from mtjax._base.pytree import is_traced
from mtjax._base.sharding import auto_sharded, on_automatic_axes
from mtjax._base.types import RecordingLike, Scalar, Trial
from mtjax._base.warn import FitWarning, warn
from mtjax._data.training import as_traced_data
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._models.model import Model, score_warnings, with_score


def objective(
    u: MTFunction,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    model: Model,
    score: Score | None = None,
) -> Scalar:
    """The criterion's loss for u, from (27) or (29): a scalar, and lower is better.

    It is pure, so it works under `jit`, `vmap` and `grad`, and gradients pass through all that the
    model learns. It takes the snapshots to be independent and the statistic to be normal. It has
    none of the guards of `fit`: a flexible u can drive it down by overfitting, and a gap counts as
    data.

    Args:
        u: the MT-function.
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
    model = with_score(model, score)
    if x1 is None:
        model.check_without_h1()
    for text in score_warnings(model):
        warn(text, FitWarning)
    h0, h1 = jax.tree.map(on_automatic_axes, as_traced_data(x0, x1))
    if model.needs_known_n() and not is_traced(n):
        return _for_one_n(u, h0, h1, criterion, int(n), model)
    return _for_any_n(u, h0, h1, criterion, n, model)


def _objective(
    u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int, model: Model
) -> Scalar:
    def loss(u: MTFunction, x0: Trial, x1: Trial | None, goal: Criterion, model: Model) -> Scalar:
        return goal.loss(*model.laws(u, x0, x1, goal, n))

    return auto_sharded(loss)(u, x0, x1, criterion, model)


_for_any_n, _for_one_n = jax.jit(_objective), jax.jit(_objective, static_argnames="n")
