"""The laws of a clutter statistic on its own training data, for `objective`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from mtjax._base.arrays import cast_like
from mtjax._base.kernels import median
from mtjax._base.pytree import replace
from mtjax._base.rows import quantile_where
from mtjax._base.types import AnyArray, Index, Matrix, Trial
from mtjax._method.families import MTFunction
from mtjax._method.laws import Law, Normal, Tabulated, inverse_tail, log_tail
from mtjax._method.transform import weighted_by
from mtjax._method.weighted import WeightedSnapshots, relative_weights
from mtjax._models.clutter.cells import gaussian_draws, gaussian_signal
from mtjax._models.clutter.learning import learn
from mtjax._models.clutter.noise import NoiseModel
from mtjax._models.clutter.profiles import Averaging
from mtjax._models.clutter.score import ClutterScore
from mtjax._models.clutter.task import Task
from mtjax._models.clutter.whitening import Whitening

# Without `snr_db`, the signal moves a Gaussian statistic by this many of its standard deviations.
_DEFLECTION = 3.0


def noise_floor(whitening: Whitening) -> Array:
    """The noise's power along the median axis of its scatter, which a jammer does not raise."""
    gains = jnp.linalg.eigvalsh(whitening.matrix @ whitening.matrix.conj().T)[::-1]
    return 1 / quantile_where(gains, np.arange(len(gains)) < whitening.live.sum(), 0.5, empty=1)


def signal_power(snr_db: AnyArray | None, n: int) -> AnyArray:
    """Of the signal that is added to n snapshots, over the noise floor."""
    return _DEFLECTION / n**0.5 if snr_db is None else 10 ** (snr_db / 10)


def _learn(
    task: Task, h0: WeightedSnapshots, h1: WeightedSnapshots | None
) -> tuple[ClutterScore, Index, NoiseModel]:
    """The score; the cell that h1 favours, or else the middle one; and the noise."""
    noise = NoiseModel.of(h0.x, task.spans, task)
    whitening = noise.whitening()
    score = learn(task, whitening, h0, h1, dependent=False)[0]
    if h1 is None:
        return score, len(task.spans) // 2, noise
    gaps = score.observe(h1.x).excess.mean(0) - score.observe(h0.x).excess.mean(0)
    return score, gaps.argmax(), noise


def _with_signal(task: Task, x: Trial, noise: NoiseModel, cell: Index) -> Trial:
    """x plus, and then x minus, a signal over the noise floor.

    At a fixed level after whitening, it would grow as loud as any jammer that hides it.
    """
    power = signal_power(task.snr_db, task.n)
    draws = gaussian_draws(task.key, len(x), task.spans.shape[1], x.dtype)
    amplitude = (cast_like(power, x) * noise_floor(noise.tyler)) ** 0.5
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


def laws_of_cells(
    averaging: Averaging, h0: tuple[Array, Array], h1: tuple[Array, Array], cell: Index
) -> tuple[Law, Law]:
    """From the terms and weights of every cell under H0, and of the signal's cell under H1."""
    null = Normal(*(part[cell] for part in averaging.law(*h0)))
    signal = Normal(*(part[0] for part in averaging.law(*h1)))
    if h0[0].shape[1] == 1:
        return null, signal
    rows = averaging.deviations(*h0)[1]
    rows /= jnp.linalg.norm(rows, axis=0, keepdims=True)
    return law_of_largest(null, rows.T @ rows), signal


def clutter_laws(task: Task, u: MTFunction, x0: Trial, x1: Trial | None) -> tuple[Law, Law]:
    """The statistic's law under H0, over all the cells, and under H1 in the signal's cell."""
    null, recorded = weighted_by(u, x0), None if x1 is None else weighted_by(u, x1)
    score, cell, noise = _learn(task, null, recorded)
    classes = null, recorded or weighted_by(u, _with_signal(task, x0, noise, cell))
    averaging, found = Averaging(task.n, False, task.cfar), []
    for x, log_weight in classes:
        level, excess = score.observe(x)
        found.append((score.terms(averaging.levels(level), excess), relative_weights(log_weight)))
    return laws_of_cells(averaging, found[0], (found[1][0][:, cell][:, None], found[1][1]), cell)
