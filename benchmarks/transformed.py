"""The paper's detector under JAX's transformations, beside three lines of `jax.numpy`.

Usage: python benchmarks/transformed.py [part of a job's name ...]
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from models import GOAL, KEY, SCENE, A, N
from tables import header
from timing import COLUMNS, compare

import mtjax as mt


class Job(NamedTuple):
    """Two functions of small arguments and of snapshots with this leading shape."""

    ours: Callable
    plain: Callable
    shared: object
    shape: tuple[int, ...]


class Burr(mt.Radial):
    """Stands for a user's own family."""

    knee: float = 2.0
    tail: float = 1.0

    def profile(self, z):
        return -self.tail * jnp.log1p(z**self.knee)


PROFILES = {
    mt.Gaussian: lambda z: -z,
    mt.Student: lambda z, tail: -tail * jnp.log1p(z),
    Burr: lambda z, knee, tail: -tail * jnp.log1p(z**knee),
}


def member(family, params, a=A):
    return family(5.0, mt.Residual(a)).with_params(params)


def start(family):
    return jax.device_get(family(5.0, mt.Residual(A)).params)


def plain_terms(family, params, a, x):
    """The weights and the scores."""
    fields = {name: jnp.exp(value) for name, value in params.items()}
    along = abs(jnp.matmul(x, a.conj(), precision="highest")) ** 2
    z = jnp.maximum((abs(x) ** 2).sum(-1) - along, 1e-9) / fields.pop("width") ** 2
    return jax.nn.softmax(PROFILES[family](z, **fields)), along


def plain_statistic(family, params, a, x):
    return jnp.multiply(*plain_terms(family, params, a, x)).sum(-1)


def our_statistic(family, params, a, x):
    return mt.statistic(member(family, params, a), mt.EnergyScore(a), x)


def plain_objective(params, x):
    weight, score = plain_terms(mt.Student, params, A, x)
    mean = (weight * score).sum(-1)
    std = jnp.sqrt(((weight * (score - mean[:, None])) ** 2).sum(-1) * (x.shape[1] / N))
    return (mean[0] - jax.scipy.special.ndtri(GOAL.alpha) * std[0] - mean[1]) / std[1]


def our_objective(params, x):
    return mt.objective(member(mt.Student, params), *x, GOAL, n=N, model=mt.Detection(A))


def jobs():
    def both(transform, shared, shape, functions=(our_statistic, plain_statistic)):
        return Job(*map(transform, functions), shared, shape)

    def gradient(family, f):
        return jax.value_and_grad(lambda params, x: f(family, params, A, x).mean())

    def over_steering(f):
        return jax.vmap(lambda a, x: f(mt.Gaussian, start(mt.Gaussian), a, x), (0, None))

    def over_members(f):
        return jax.vmap(lambda params, x: f(mt.Student, params, A, x), (0, None))

    def over_starts(f):
        return jax.vmap(jax.grad(f), (0, None))

    batch, recordings, losses = (10_000, N), (2, 30_000), (our_objective, plain_objective)
    bank = np.asarray(mt.sim.ula_steering(8, np.linspace(-1.5, 1.5, 180)))
    members = {
        "width": np.linspace(0, 3, 100, dtype="f4"),
        "tail": np.linspace(0, 1, 100, dtype="f4"),
    }
    value = (start(mt.Gaussian), A)
    yield (
        "`statistic`, 10⁴ windows",
        both(lambda f: lambda s, x: f(mt.Gaussian, *s, x), value, batch),
    )
    for family in PROFILES:
        name = f"its value and gradient in a `{family.__name__}`'s parameters"
        yield name, both(functools.partial(gradient, family), start(family), batch)
    name = "the value and gradient of `objective`, with `Student`"
    yield name, both(jax.value_and_grad, start(mt.Student), recordings, losses)
    yield "`vmap` over 180 steering vectors, 200 windows", both(over_steering, bank, (200, N))
    yield (
        "`vmap` over 100 members of `Student`, 1000 windows",
        both(over_members, members, (1000, N)),
    )
    name = "`vmap` of `objective`'s gradient over 100 starts"
    yield name, both(over_starts, members, recordings, losses)


def snapshots(shape):
    if shape[0] == 2:
        return jnp.stack([SCENE.sample(jax.random.key(k), k, shape[1:]) for k in (0, 1)])
    return SCENE.sample(KEY, 1, shape)


def agree(ours, theirs):
    np.testing.assert_allclose(ravel_pytree(ours)[0], ravel_pytree(theirs)[0], 5e-3, 1e-4)


def times(wanted=(), *, with_copy=False):
    header(*COLUMNS)
    for name, job in jobs():
        if wanted and not any(part in name for part in wanted):
            continue
        shared, x = jax.device_put(job.shared), snapshots(job.shape)
        ours, plain = (functools.partial(jax.jit(f), shared, x) for f in job[:2])
        limits = {"a copy of the input": functools.partial(jax.jit(jnp.negative), x)}
        compare(name, ours, {"`jax.numpy`": plain}, agree, limits if with_copy else {})


if __name__ == "__main__":
    times(sys.argv[1:])
