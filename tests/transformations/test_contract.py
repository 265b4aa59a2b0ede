"""Every pure function, under every transformation of JAX.

Each column turns a row into a function and its arguments, whose result should be the row's own.
Tracing finds most faults, so all of the table is traced, and a sample of it is run.
"""

import contextlib
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from pure import PAIRS, ROWS, WINDOWS, A

import mtjax as mt

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")


def copies(tree):
    return jax.tree.map(lambda leaf: np.stack([leaf] * 2), tree)


def first(tree):
    return jax.tree.map(lambda leaf: leaf[0], tree)


def mesh_of(kind):
    """With an axis that nothing is split along."""
    return jax.make_mesh((2, 2), ("parts", "spare"), (kind, kind), devices=jax.devices("cpu"))


def passed(f, data, settings):
    return f, (data, settings)


def closed_over_jax(f, data, settings):
    settings = jax.device_put(settings)
    return lambda data: f(data, settings), (data,)


def all_closed_over_jax(f, data, settings):
    data, settings = jax.device_put((data, settings))
    return lambda: f(data, settings), ()


def closed_over_numpy(f, data, settings):
    return lambda: f(data, settings), ()


def vmap_over_data(f, data, settings):
    return lambda *given: first(jax.vmap(f, (0, None))(*given)), (copies(data), settings)


def vmap_over_settings(f, data, settings):
    return lambda *given: first(jax.vmap(f, (None, 0))(*given)), (data, copies(settings))


def scan(f, data, settings):
    settings = jax.device_put(settings)

    def scanned(data):
        return first(jax.lax.scan(lambda _, own: (None, f(own, settings)), None, data)[1])

    return scanned, (copies(data),)


def in_shard_map(f, data, settings, is_split):
    def local(*given):
        own = [first(part) if split else part for part, split in zip(given, is_split, strict=True)]
        return jax.tree.map(lambda leaf: leaf[None], f(*own))

    specs = tuple(jax.P("parts") if split else jax.P() for split in is_split)
    mapped = jax.shard_map(
        local, mesh=mesh_of(AxisType.Auto), in_specs=specs, out_specs=jax.P("parts")
    )
    given = [
        copies(part) if s else part for part, s in zip((data, settings), is_split, strict=True)
    ]
    return lambda *given: first(mapped(*given)), given


def shard_map_over_data(f, data, settings):
    return in_shard_map(f, data, settings, (True, False))


def shard_map_over_settings(f, data, settings):
    return in_shard_map(f, data, settings, (False, True))


def explicit_mesh(f, data, settings):
    return lambda data: f(data, settings), (jax.device_put(data, jax.P("parts")),)


def vmap_on_explicit_mesh(f, data, settings):
    def mapped(data):
        return first(jax.reshard(jax.vmap(lambda own: f(own, settings))(data), jax.P()))

    return mapped, (jax.device_put(copies(data), jax.P("parts")),)


def strict_promotion(f, data, settings):
    return f, (data, settings)


COLUMNS = (
    passed,
    closed_over_jax,
    all_closed_over_jax,
    closed_over_numpy,
    vmap_over_data,
    vmap_over_settings,
    scan,
    shard_map_over_data,
    shard_map_over_settings,
    explicit_mesh,
    vmap_on_explicit_mesh,
    strict_promotion,
)


def context_of(column):
    if column in (explicit_mesh, vmap_on_explicit_mesh):
        return jax.set_mesh(mesh_of(AxisType.Explicit))
    is_strict = column is strict_promotion
    return jax.numpy_dtype_promotion("strict") if is_strict else contextlib.nullcontext()


def gradient_of(function):
    """In all the arguments that are not whole numbers, of a number that depends on every result."""

    def gradient(data, settings):
        leaves, tree = jax.tree.flatten((data, settings))
        moving = {k: v for k, v in enumerate(leaves) if jnp.issubdtype(v.dtype, jnp.inexact)}

        def total(moving):
            found = function(*tree.unflatten([moving.get(k, v) for k, v in enumerate(leaves)]))
            return sum(jnp.tanh(leaf.real / 10).sum() for leaf in jax.tree.leaves(found))

        return jax.grad(total)(moving)

    return gradient


def parts_of(name, order=0):
    function, data, settings, _ = ROWS[name]
    for _ in range(order):
        function = gradient_of(function)
    return function, data, settings() if callable(settings) else settings


def under(column, name, order, evaluate):
    parts = parts_of(name, order)
    with context_of(column):
        transformed, arguments = column(*parts)
        return jax.tree.leaves(evaluate(transformed, *arguments))


def assert_traces_alike(name, order, columns):
    expected = under(passed, name, order, jax.eval_shape)
    for column in columns:
        found = under(column, name, order, jax.eval_shape)
        assert [(v.shape, v.dtype) for v in found] == [(v.shape, v.dtype) for v in expected], column


def rows(names):
    """Those of the models, but for the paper's detection, are left to `make slow`."""

    def is_quick(name):
        job, _, model = name.partition(", ")
        return job not in ("objective", "tune", "rule", "slide") or model == "Detection"

    return [pytest.param(name, marks=() if is_quick(name) else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", rows(ROWS))
def test_every_transformation_gives_the_same_shapes(name):
    assert_traces_alike(name, 0, COLUMNS)


@pytest.mark.parametrize("name", [name for name, row in ROWS.items() if row.has_gradient])
@pytest.mark.slow
def test_every_gradient_can_be_transformed_too(name):
    columns = (vmap_over_settings, shard_map_over_data, explicit_mesh, strict_promotion)
    assert_traces_alike(name, 1, columns)
    if not name.startswith("objective") or name.endswith(", Detection"):
        assert_traces_alike(name, 2, ())


def run(function, *arguments):
    return jax.jit(function)(*arguments)


@functools.cache
def plain_values(name, order):
    return under(passed, name, order, run)


# A row, the order of its derivative, and a column.
SAMPLE = [
    ("statistic, the paper's", 0, shard_map_over_data),
    ("statistic, the paper's", 0, vmap_on_explicit_mesh),
    ("statistic, the paper's", 1, explicit_mesh),
    ("statistic, general", 0, shard_map_over_settings),
    ("statistic, closures", 0, explicit_mesh),
    ("statistic, a closure as the score", 0, vmap_over_settings),
    ("statistic, where", 0, explicit_mesh),
    ("scores", 1, explicit_mesh),
    ("influence", 0, explicit_mesh),
    ("saddlepoint", 0, shard_map_over_data),
    ("rule, Detection", 0, shard_map_over_data),
    ("rule, Learned", 0, shard_map_over_settings),
    ("slide, Detection", 0, explicit_mesh),
    ("slide, Detection", 0, closed_over_numpy),
    ("objective, Detection", 1, vmap_over_settings),
    ("objective, Discriminant", 0, shard_map_over_data),
    ("tune, Detection", 0, scan),
    ("tune, Detection", 0, vmap_on_explicit_mesh),
    ("sample, t", 0, shard_map_over_data),
    ("sample, K", 0, vmap_on_explicit_mesh),
    ("sample, wideband", 0, strict_promotion),
    ("sim.statistics", 0, vmap_on_explicit_mesh),
    ("theory.power", 0, strict_promotion),
]


@pytest.mark.parametrize(("name", "order", "column"), SAMPLE)
@pytest.mark.slow
def test_a_sample_gives_the_same_values(name, order, column):
    found = jax.device_get(under(column, name, order, run))
    for own, expected in zip(found, plain_values(name, order), strict=True):
        np.testing.assert_allclose(own, expected, 1e-3, 1e-4 * np.abs(expected).max())


def test_a_gradient_reaches_what_the_users_score_closes_over():
    def total(gain):
        score = mt.CustomScore(lambda _, x: gain * x[..., 0].real, ())
        return mt.statistic(mt.Gaussian(4.0, mt.Residual(A)), score, WINDOWS).sum()

    np.testing.assert_allclose(jax.grad(total)(3.0), total(1.0), 1e-4)


@pytest.mark.slow
def test_a_shared_parameters_gradient_is_summed_over_devices_that_branch_apart():
    x = WINDOWS.copy()
    x[:50] += 1000 * A[None, None]  # these take the kernel for loud signals

    def total(width, x):
        return jnp.log(mt.statistic(mt.Gaussian(width, mt.Residual(A)), mt.EnergyScore(A), x)).sum()

    def on_devices(width, x):
        specs = {"in_specs": (jax.P(), jax.P("parts")), "out_specs": jax.P()}
        summed = jax.shard_map(
            lambda *own: jax.lax.psum(total(*own), "parts"), mesh=mesh_of(AxisType.Auto), **specs
        )
        return summed(width, x)

    found, expected = (jax.jit(jax.value_and_grad(f))(4.0, x) for f in (on_devices, total))
    np.testing.assert_allclose(found, expected, 1e-3)


def tunables():
    yield from (pair(jnp.asarray(A))[0] for pair in PAIRS.values())
    yield mt.Anisotropic(1.0, mt.Residual(jnp.asarray(A)), diagonal=True)
    yield mt.CustomScore(lambda centre, x: -abs(x[..., 0] - centre[0]), jnp.ones(3))


def test_donating_the_parameters_leaves_their_owners_whole():
    step = jax.jit(lambda params: jax.tree.map(jnp.negative, params), donate_argnums=0)
    for owner in tunables():
        before, params = jax.tree.map(np.array, owner), owner.params
        rebuilt = owner.with_params(params)
        step(params)
        chex.assert_trees_all_close(owner, rebuilt, before, rtol=1e-6)
