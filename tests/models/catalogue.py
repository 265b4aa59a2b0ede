"""Every model, with a model, a family and a score that are written as a user would write them.

A new model gets a line in `CASES`, and so joins all the checks in this folder.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import reference as ref

import mtjax as mt

GOAL, MEAN = mt.NeymanPearson(0.05), 0.3


def steering(channels=8):
    return ref.ula(1.0, channels)


def draw(rng, *shape, level=0.0, channels=8):
    """Contaminated noise, and a signal with a mean and a spread, so that every model sees it."""
    signal = level * (MEAN + 0.6 * ref.normal(rng, *shape, 1)) * steering(channels)
    return (ref.contaminated(rng, *shape, channels) + signal).astype(np.complex64)


def linear(direction, x):
    return (x @ direction.conj()).real


class Fisher(mt.Model):
    """Linear discriminant analysis on the weighted moments."""

    ridge: float = 0.01

    def fit_score(self, u, h0, h1):
        means, cov = [], 0
        for h in (h0, h1):
            weight = jax.nn.softmax(h.log_weight)
            means.append(weight @ h.x)
            centred = h.x - means[-1][None]
            cov += (weight[:, None] * centred).T @ centred.conj()
        cov += self.ridge * jnp.diag(cov.diagonal())
        return mt.CustomScore(linear, jnp.linalg.solve(cov, means[1] - means[0]))


class Logistic(mt.Radial):
    def profile(self, z):
        return -jax.nn.softplus(2 * z - 2)


def share(params, x):
    """The share of a snapshot's energy along a vector, which is no parameter."""
    along, total = mt.EnergyScore(steering(x.shape[-1]))(x), mt.Residual(steering(x.shape[-1]))(x)
    return along / (jnp.exp(params) * along + total)


def levelled(log_c, window):
    """A weighted mean whose width follows each window, and that ignores the noise's level."""
    c, a = jnp.exp(log_c), steering(window.shape[-1])
    along, off = mt.EnergyScore(a)(window), mt.Residual(a)(window) + 1e-30
    level = jnp.exp(jnp.log(off).mean())
    weight = jax.nn.softmax(-c[1] * jnp.log1p(off / (c[0] * level)))
    return (weight * along / (c[2] * off + c[3] * level + c[4] * along)).sum()


def known(u):
    a = steering(len(u.distance.center))
    return (0 * a, np.eye(len(a))), (0 * a, np.eye(len(a)) + np.outer(a, a.conj()))


def bank(a):
    others = ref.ula(np.array([-0.8, -0.3, 0.2, 0.6]), len(a))
    return jnp.concatenate([others[:2], a[None], others[2:]])


def wideband(a):
    delays = jnp.angle(a * steering(len(a)).conj())
    return mt.Wideband(delays, sample_rate=1.0, band=(0.1, 0.5))


class Case(NamedTuple):
    """`model(a)` takes the signal's vector, in the data's units."""

    model: Callable
    family: type = mt.Gaussian
    score: mt.CustomScore | None = None
    code: Callable | None = None  # what `load` must be given
    needs_x1: bool = True
    is_real: bool = False
    gain: float = 1.0  # on the signal, for a model that is not told where it lies
    test: mt.CustomTest | None = None  # in place of a model and a family

    def view(self, x):
        """The data as the model takes it. As real samples, the signal has no delays."""
        x = np.asarray(x)
        return (x * steering(x.shape[-1]).conj().astype(x.dtype)).real * 3 if self.is_real else x

    def draw(self, *given, level=0.0, **options):
        """Real samples keep half the signal, and a frame little of its mean."""
        return self.view(draw(*given, level=level * self.gain * (1 + 2 * self.is_real), **options))

    def fit(self, x0, x1, n, unit=1.0):
        options = {"model": self.model(unit * steering(np.shape(x0[0])[-1])), "score": self.score}
        options = {"test": self.test} if self.test else options | {"family": self.family}
        return mt.fit(x0, x1, GOAL, n=n, **options)


CASES = {
    "Learned": Case(lambda a: mt.Learned()),
    "Discriminant": Case(lambda a: mt.Discriminant()),
    "lags": Case(lambda a: mt.Discriminant(lags=2)),
    "Detection": Case(mt.Detection),
    "a floor": Case(lambda a: mt.Detection(a, floor=True)),
    "Classification": Case(lambda a: mt.Classification(0 * a, MEAN * a)),
    "KnownMoments": Case(lambda a: mt.KnownMoments(known)),
    "AdaptiveDetection": Case(mt.AdaptiveDetection, mt.Constant, needs_x1=False),
    "Scan": Case(lambda a: mt.Scan(bank(a), cfar=True), mt.Constant, needs_x1=False),
    "Wideband": Case(wideband, mt.Constant, needs_x1=False, is_real=True),
    "Novelty": Case(lambda a: mt.Novelty(), mt.Constant, needs_x1=False, gain=5),
    "Novelty in a band": Case(
        lambda a: mt.Novelty(sample_rate=1, band=(0.1, 0.5)),
        mt.Constant,
        needs_x1=False,
        is_real=True,
        gain=5,
    ),
    "a user's model": Case(lambda a: Fisher(), code=linear),
    "a user's family": Case(mt.Detection, Logistic, code=Logistic),
    "a user's score": Case(mt.Detection, mt.Constant, mt.CustomScore(share, 0.0), code=share),
    "a user's test": Case(lambda a: None, code=levelled, test=mt.CustomTest(levelled, np.zeros(5))),
}
