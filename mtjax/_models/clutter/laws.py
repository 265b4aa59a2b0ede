"""The laws of a clutter statistic on its own training data, for `objective`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from mtjax._base.arrays import cast_like
from mtjax._base.rows import quantile_where
from mtjax._base.types import AnyArray, AnyNumber, Index, Matrix
from mtjax._method.laws import Law, Normal, Tabulated, inverse_tail, log_tail
from mtjax._models.clutter.profiles import Averaging
from mtjax._models.clutter.whitening import Whitening

# Without `snr_db`, the signal moves a Gaussian statistic by this many of its standard deviations.
_DEFLECTION = 3.0


def noise_floor(whitening: Whitening) -> Array:
    """The noise's power along the median axis of its scatter, in each bin. No jammer raises it."""
    gains = jnp.linalg.eigvalsh(whitening.matrix @ whitening.matrix.conj().swapaxes(-1, -2)).T[::-1]
    is_live = jnp.sort(whitening.live, -1).T[::-1]
    return 1 / quantile_where(gains, is_live, 0.5, empty=1)


def signal_power(snr_db: AnyNumber | None, n: int) -> AnyNumber:
    """The power, over the noise floor, of the signal that is added to n snapshots."""
    return _DEFLECTION / n**0.5 if snr_db is None else 10 ** (snr_db / 10)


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
    averaging: Averaging, h0: tuple[AnyArray, AnyArray], h1: tuple[AnyArray, AnyArray], cell: Index
) -> tuple[Law, Law]:
    """From the terms and weights of every cell under H0, and of the signal's cell under H1."""
    null = Normal(*(part[cell] for part in averaging.law(*h0)))
    signal = Normal(*(part[0] for part in averaging.law(*h1)))
    if h0[0].shape[1] == 1:
        return null, signal
    rows = averaging.deviations(*h0)[1]
    rows /= jnp.linalg.norm(rows, axis=0, keepdims=True)
    return law_of_largest(null, rows.T @ rows), signal
