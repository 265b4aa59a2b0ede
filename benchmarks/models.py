"""One of each model on eight channels, and the paper's detector as a user would write it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import mtjax as mt

N, KEY, GOAL = 300, jax.random.key(0), mt.NeymanPearson(1e-3)
A = np.asarray(mt.sim.ula_steering(8, 1.0))
SCENE = mt.sim.DetectionScene(A, -5.0, mt.sim.StudentNoise(3.0))
U, SCORE = mt.Gaussian(5.0, mt.Residual(A)), mt.EnergyScore(A)
BANK = mt.sim.ula_steering(8, np.linspace(-1.5, 1.5, 32))
DELAYS = 1e-4 * np.random.default_rng(0).normal(size=(32, 8))


def white_moments(a, u):
    return [mt.Moments(0 * a, np.eye(8) + k * np.outer(a, a.conj())) for k in (0, 1)]


MODELS = {
    "`Detection`": mt.Detection(A),
    "`Classification`": mt.Classification(0 * A, A),
    "`KnownMoments`": mt.KnownMoments(functools.partial(white_moments, A)),
    "`Learned`": mt.Learned(),
    "`Discriminant`": mt.Discriminant(adam=False),
    "`Discriminant`, 4 lags": mt.Discriminant(lags=4, adam=False),
    "`AdaptiveDetection`": mt.AdaptiveDetection(A),
    "`Scan` of 32, `cfar`": mt.Scan(BANK, cfar=True),
    "`Wideband`, 32 cells": mt.Wideband(DELAYS, sample_rate=8000, band=(500, 3500)),
    "`Novelty`": mt.Novelty(),
    "`Novelty` in a band": mt.Novelty(sample_rate=8000, band=(500, 3500)),
}


def as_taken_by(name, x):
    """x, or its real part for a model that takes real samples."""
    return x.real if getattr(MODELS[name], "band", None) else x


@functools.cache
def rule_of(name):
    model, (x0, x1) = MODELS[name], (SCENE.sample(jax.random.key(k), k, 6000) for k in (0, 1))
    x0, x1 = as_taken_by(name, x0), x1 if model.model_traits().needs_h1 else None
    return mt.fit(x0, x1, GOAL, n=N, model=model)


def plain(parts, x):
    a, width = parts
    along = abs(jnp.matmul(x, a.conj(), precision="highest")) ** 2
    weight = jax.nn.softmax((along - (abs(x) ** 2).sum(-1)) / width**2)
    return (weight * along).sum(-1)
