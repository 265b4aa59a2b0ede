"""The pure half of `fit`: choosing u and the score."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from mtjax._base.backend import blas_threads_for, is_tracing, select
from mtjax._base.compiling import one_by_one, with_own_settings
from mtjax._base.pytree import Pytree, is_traced, replace
from mtjax._base.types import RecordingLike
from mtjax._base.warn import FitWarning, warn
from mtjax._data.gaps import has_long_run
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.statistic import Test
from mtjax._models.model import FitRequest, Model, as_model, make_request, with_score
from mtjax._tuning.line_search import Search
from mtjax._tuning.samples import Family, is_member


class Tuned(Pytree):
    """What `tune` chose. `calibrate` and `sim.statistics` take it as a test.

    Attributes:
        test: the statistic, `(..., n, p)` → `(...)`. It is `statistic(u, score, x)`, except that a
            `Scan` takes its largest cell and `cfar=True` removes each trial's level.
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
    u: Family,
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    model: Model,
    score: Score | None = None,
    search: Search | None = None,
    guess_gaps: bool = True,
    key: PRNGKeyArray | None = None,
) -> Tuned:
    """Choose u and the score as `fit` does, and set no threshold.

    It is pure, so it works under `jit`, and under `vmap` over training sets, steering vectors or
    signal levels. There it cannot raise an error about values: a set with a gap gives NaN,
    and other mistakes may go unnoticed, so try one set outside the transformation first. It has no
    gradient; `objective` has.

    Args:
        u: an MT-function to start from, or a class such as `Gaussian`, as `fit`'s `family`.
            `AdaptiveDetection` and `Scan` take `Constant()`.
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
        A pytree with `u`, `score`, the `test` that they make, and the search's `path`.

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
    model = with_score(as_model(model), score)
    request, _ = make_request(
        model, x0, x1, criterion, n=n, family=u, search=search, key=key, guess_gaps=guess_gaps
    )
    for text in model.without_effect(request):
        warn(text, FitWarning)
    if not is_tracing() and not is_traced((model, request)):
        with np.errstate(all="ignore"), blas_threads_for(model.snapshot_size(request.x0.shape[1])):
            return jax.device_put(Tuned(*model.tuned(request)[:2]))
    if is_member(u):
        return _traced(model, request, None, guess_gaps)
    return _traced(model, replace(request, family=None), u, guess_gaps)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _traced(
    model: Model, request: FitRequest, build: Callable[..., MTFunction] | None, guess_gaps: bool
) -> Tuned:
    @with_own_settings
    def run(model: Model, request: FitRequest) -> Tuned:
        tuned = Tuned(*model.tuned(replace(request, family=build or request.family))[:2])
        is_sound = jnp.stack(
            [jnp.isfinite(x).all() & ~(guess_gaps & has_long_run(x)) for x in request.recordings]
        ).all()
        is_sound &= jnp.isfinite(tuned.path).any() | (not len(tuned.path))
        return select(is_sound, tuned, jax.tree.map(lambda leaf: leaf * jnp.nan, tuned))

    return one_by_one(run, model, request, refusal=_NO_GRADIENT)


_NO_GRADIENT = (
    "tune has no gradient: it picks from a grid, or stops when held-out data says so. Pass its "
    "arguments through jax.lax.stop_gradient, and differentiate objective at the tuned u."
)
