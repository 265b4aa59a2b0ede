"""The laws of a clutter statistic on its own training data, for `objective`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from mtjax._base.arrays import cast_like
from mtjax._base.kernels import median
from mtjax._base.pytree import replace
from mtjax._base.recordings import quantile_where
from mtjax._base.types import Index, Matrix, Trial
from mtjax._clutter.averaging import Averaging
from mtjax._clutter.injection import gaussian_draws, gaussian_signal
from mtjax._clutter.learning import NoiseModel, Task, learn_score, make_recipe
from mtjax._clutter.score import ClutterScore
from mtjax._method.families import MTFunction
from mtjax._method.laws import Law, Normal, Tabulated, inverse_tail, log_tail
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import WeightedSnapshots, relative_weights
from mtjax._method.whitening import Whitening

# Without `snr_db`, the signal moves a Gaussian statistic by this many of its standard deviations.
_DEFLECTION = 3.0


def _noise_floor(whitening: Whitening) -> Array:
    """The noise's power along the median axis of its scatter, which a jammer does not raise."""
    gains = jnp.linalg.eigvalsh(whitening.matrix @ whitening.matrix.conj().T)[::-1]
    return 1 / quantile_where(gains, np.arange(len(gains)) < whitening.live.sum(), 0.5, empty=1)


def _learn(
    task: Task, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> tuple[ClutterScore, Index, NoiseModel]:
    """The score; the cell that h1 favours, or else the middle one; and the noise."""
    noise = NoiseModel.of(h0.x, task.spans)
    whitening = noise.whitening()
    score = learn_score(make_recipe(task, whitening, h0.x, dependent=False), whitening, h0, h1)
    if h1 is None:
        return score, len(task.spans) // 2, noise
    gaps = score.observe(h1.x).excess.mean(0) - score.observe(h0.x).excess.mean(0)
    return score, gaps.argmax(), noise


def _with_signal(task: Task, x: Trial, noise: NoiseModel, cell: Index) -> Trial:
    """x plus, and then x minus, a signal over the noise floor.

    At a fixed level after whitening, it would grow as loud as any jammer that hides it.
    """
    power = _DEFLECTION / task.n**0.5 if task.snr_db is None else 10 ** (task.snr_db / 10)
    draws = gaussian_draws(task.key, len(x), task.spans.shape[1], x.dtype)
    amplitude = (cast_like(power, x) * _noise_floor(noise.tyler)) ** 0.5
    signal = amplitude * gaussian_signal(draws, task.spans[cell])
    return jnp.concatenate([x + signal, x - signal])


def score_of_one_cell(
    task: Task, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> ClutterScore:
    """The score in the signal's cell. With `cfar`, it is for noise at the level of h0."""
    score, cell, _ = _learn(task, h0, h1)
    knots = score.knots + median(score.observe(h0.x).level) if task.cfar else score.knots
    space = replace(score.space, cells=score.space.cells[cell][None])
    return ClutterScore(space, score.chance[cell][None], knots, score.gains[..., cell][..., None])


def law_of_largest(each: Normal, correlations: Matrix) -> Tabulated:
    """The law of the largest of K statistics that each have this law.

    Each adds to their effective number the probability that, when it is high, the most like it
    among those before it is not. That is Hunter's bound (1976), in Efron's approximation (1997).
    """
    z, count = cast_like(np.linspace(0, 9, 37), correlations), len(correlations)
    nearest = jnp.where(np.tri(count, k=-1, dtype=bool), correlations, 0).max(1)[1:]
    slopes = jnp.sqrt(jnp.maximum(1 - nearest, 1e-12) / (2 + 2 * nearest))
    effective = 1 + erf(jnp.maximum(z, 1)[:, None] * slopes[None]).sum(1)
    tails = -jnp.expm1(effective * jnp.log1p(-jnp.exp(log_tail(z))))
    return Tabulated(each.mean + each.std * z, inverse_tail(jnp.minimum(tails, 1 - 1e-6)), 0 * z)


def clutter_laws(task: Task, u: MTFunction, x0: Trial, x1: Trial | None) -> tuple[Law, Law]:
    """The statistic's law under H0, over all the cells, and under H1 in the signal's cell."""
    null, recorded = weighted_by(u, x0), None if x1 is None else weighted_by(u, x1)
    score, cell, noise = _learn(task, null, recorded)
    classes = null, recorded or weighted_by(u, _with_signal(task, x0, noise, cell))
    averaging, found = Averaging(task.n, False, task.cfar), []
    for x, log_weight in classes:
        level, excess = score.observe(x)
        found.append((score.terms(averaging.levels(level), excess), relative_weights(log_weight)))
    h0, h1 = (Normal(*(part[cell] for part in averaging.law(*one))) for one in found)
    if len(task.spans) == 1:
        return h0, h1
    rows = averaging.deviations(*found[0])[1]
    rows /= jnp.linalg.norm(rows, axis=0, keepdims=True)
    return law_of_largest(h0, rows.T @ rows), h1
