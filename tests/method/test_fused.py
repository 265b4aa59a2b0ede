import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mtjax as mt
from mtjax._base import kernels
from mtjax._method.fused_widths import laws_at_widths

A = ref.STEERING
SCORE = mt.EnergyScore(A)


def ours(x, width=5.0, basis=A):
    return mt.statistic(mt.Gaussian(width, mt.Residual(basis)), SCORE, x)


def plain(x, width, a):
    along = x @ a.conj()
    distance = (jnp.abs(x - along[..., None] * a[None, None]) ** 2).sum(-1)
    return (jax.nn.softmax(-distance / width**2) * jnp.abs(along) ** 2).sum(-1)


@pytest.mark.parametrize("leading", [(), (0,), (1,), (1009,), (3, 701)])
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray], ids=["host", "device"])
def test_any_number_of_trials(rng, leading, place):
    x = ref.contaminated(rng, *leading, 300, 8)
    np.testing.assert_allclose(ours(place(x)), ref.detector(x, 5.0), 2e-5)


def test_strided_host_arrays_are_streamed(rng):
    x = ref.contaminated(rng, 900, 2, 300, 8).swapaxes(0, 1)
    np.testing.assert_allclose(ours(x), ref.detector(x, 5.0), 2e-5)
    np.testing.assert_allclose(jax.jit(lambda w: ours(x, w))(5.0), ref.detector(x, 5.0), 2e-5)


@pytest.mark.parametrize("columns", ["aa", "ab", "b", "bc", "abc"])
def test_each_relation_of_basis_and_score(rng, columns):
    x, vectors = (
        ref.contaminated(rng, 5, 50, 8),
        dict(zip("abc", [A, *ref.normal(rng, 2, 8)], strict=True)),
    )
    basis = np.stack([vectors[name] for name in columns], 1)
    expected = ref.statistic(-ref.residual(x, basis) / 25, np.abs(x @ A.conj()) ** 2)
    np.testing.assert_allclose(ours(x, basis=basis), expected, 2e-5)


def test_vmap_over_trials_widths_and_both(rng):
    x, widths = ref.contaminated(rng, 3, 40, 100, 8), np.array([2.0, 5.0, 30.0])
    expected = np.stack([ref.detector(x, w) for w in widths])
    np.testing.assert_allclose(jax.vmap(ours)(x), expected[1], 2e-5)
    np.testing.assert_allclose(jax.vmap(ours, (None, 0))(x, widths), expected, 2e-5)
    np.testing.assert_allclose(
        jax.vmap(jax.vmap(ours, (0, None)), (None, 0))(x, widths), expected, 2e-5
    )
    both = jax.vmap(jax.vmap(ours, (None, 0)), (0, None), 1)(x, widths)
    np.testing.assert_allclose(both, expected, 2e-5)
    for part in (x, x[:, :2]):
        paired = [ref.detector(trials, w) for trials, w in zip(part, widths, strict=True)]
        np.testing.assert_allclose(jax.vmap(ours)(part, widths), paired, 2e-5)


def test_gradients_match_the_plain_form(x64, rng):
    x = jnp.asarray(ref.contaminated(rng, 901, 300, 8))
    expected = jax.grad(lambda x, w: plain(x, w, A).sum(), (0, 1))(x, 5.0)
    found = jax.grad(lambda x, w: ours(x, w).sum(), (0, 1))(x, 5.0)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, 1e-7, 1e-12)
    widths = jnp.array([3.0, 6.0])
    swept = jax.grad(lambda ws: jax.vmap(lambda w: ours(x[:4], w).sum())(ws).sum())(widths)
    np.testing.assert_allclose(
        swept, jax.vmap(jax.grad(lambda w: plain(x[:4], w, A).sum()))(widths)
    )


def test_the_objective_over_widths_in_value_and_gradient(rng):
    x, widths = ref.detection_data(rng, 0.0, 500), jnp.array([2.0, 5.0, 9.0])

    def loss(width):
        u = mt.Gaussian(width, mt.Residual(A))
        return mt.objective(u, *x, mt.Bayes(), n=10, model=mt.Detection(A))

    values, slopes = np.transpose([jax.value_and_grad(loss)(width) for width in widths])
    np.testing.assert_allclose(jax.vmap(loss)(widths), values, 1e-5)
    np.testing.assert_allclose(jax.grad(lambda w: jax.vmap(loss)(w).sum())(widths), slopes, 1e-3)


@pytest.mark.parametrize("family", [mt.Gaussian, mt.Student])
def test_many_widths_with_overflowing_and_missing_snapshots(rng, family):
    x, widths = ref.contaminated(rng, 3, 47, 8), np.array([1e-6, 3.0, np.inf])
    x[1, 5], x[2, 7, 0] = 1e30, np.nan
    z = ref.residual(x, A)[None] / widths[:, None, None] ** 2
    log_weight = -z if family is mt.Gaussian else -np.log1p(z)
    log_weight[:, 1, 5] = -np.inf
    expected = ref.statistic(log_weight, np.abs(x @ A.conj()) ** 2)
    found = jax.vmap(lambda w: mt.statistic(family(w, mt.Residual(A)), SCORE, x))(widths)
    np.testing.assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
def test_the_laws_at_many_widths_in_any_units(rng, unit):
    d, grid = ref.residual(ref.contaminated(rng, 30_003, 8), A), np.geomspace(1, 1e3, 41)
    score = 300 + rng.standard_normal(len(d))
    d[3], score[3] = np.inf, 1e9
    arrays = [jnp.asarray(v) for v in (grid * unit, d * unit**2, score * unit**2)]
    law, size = laws_at_widths(mt.Gaussian(arrays[0], mt.Residual(A)), *arrays[1:], 300)
    expected = np.transpose([ref.asymptotics(-d / w**2, score, 300) for w in grid])
    np.testing.assert_allclose(np.stack([law.mean, law.std]), expected * unit**2, 2e-4)
    weights = np.exp(-d / grid[:, None] ** 2)
    np.testing.assert_allclose(size, weights.sum(1) ** 2 / (weights**2).sum(1), 1e-4)


@pytest.mark.parametrize(
    ("p", "data", "moments"), [(3, complex, complex), (12, complex, float), (12, float, float)]
)
def test_the_general_statistic_with_an_offset_and_unequal_channels(rng, p, data, moments):
    units = np.geomspace(1e-3, 1e3, p)
    means = [units * (100 + ref.normal(rng, p, kind=moments)) for _ in range(3)]
    covs = [s * ref.covariance(rng, p, moments) * np.outer(units, units) for s in (1, 1, 30)]
    x = units * (100 + 2 * ref.normal(rng, 4, 50, p, kind=data))
    d, h0, h1 = (ref.mahalanobis(x, *pair) for pair in zip(means, covs, strict=True))
    score = h0 - h1 + np.linalg.slogdet(covs[1])[1] - np.linalg.slogdet(covs[2])[1]
    x[0, 0, 0], x[3, 1, 1], d[0, 0], d[3, 1] = np.inf, np.nan, np.inf, np.nan
    expected = ref.statistic(-d / 36, score / (1 if data is complex else 2))
    u = mt.Gaussian(6.0, mt.Mahalanobis(means[0], covs[0]))
    found = mt.statistic(u, mt.GaussianScore((means[1], covs[1]), (means[2], covs[2])), x)
    np.testing.assert_allclose(found, expected, 2e-4)


def test_a_batch_agrees_with_its_snapshots_when_the_channels_are_nearly_dependent(rng):
    """A threshold comes from the snapshots' scores, so a bias in the batch would shift its size."""
    mixing = np.linalg.qr(ref.normal(rng, 3, 3))[0] * [1, 0.1, 0.005]
    cov, x = mixing @ mixing.conj().T, ref.normal(rng, 4, 50, 3) @ mixing.T
    origin = np.zeros(3, complex)
    u = mt.Gaussian(6.0, mt.Mahalanobis(origin, cov))
    for gain, tolerance in ((1.0, 0), (1.01, 3e-5)):
        score = mt.GaussianScore((origin, cov), (origin, gain * cov))
        expected = (mt.weights(u, x) * jax.jit(lambda s, x: s(x))(score, x)).sum(-1)
        np.testing.assert_allclose(mt.statistic(u, score, x), expected, 0, tolerance)


def test_working_memory_does_not_grow_with_the_trials():
    def temporaries(function, trials):
        x = jax.ShapeDtypeStruct((trials, 300, 8), jnp.complex64)
        return jax.jit(function).lower(x).compile().memory_analysis().temp_size_in_bytes

    for function in (ours, lambda x: mt.statistic(mt.Constant(), SCORE, x)):
        assert temporaries(function, 100_003) < 1.3 * temporaries(function, 10_003) + 2e6


def test_a_signal_60_db_above_the_noise_keeps_its_precision(rng):
    x = ref.contaminated(rng, 20, 300, 8) + 1000 * ref.normal(rng, 20, 300, 1) * A
    np.testing.assert_allclose(ours(x), ref.detector(x, 5.0), 1e-4)
    np.testing.assert_allclose(mt.Residual(A)(x), ref.residual(x, A), 1e-3)


def test_new_numbers_do_not_recompile(rng, compilations):
    x = jnp.asarray(ref.normal(rng, 4, 30, 8))
    ours(x)
    compilations.clear()
    ours(x, 7, list(A[::-1]))
    assert not compilations


@pytest.mark.parametrize("kind", [float, complex])
def test_the_channel_kernels_match_their_plain_forms(x64, rng, kind):
    x, v = ref.normal(rng, 7, 5, kind=kind), ref.normal(rng, 5, kind=kind)
    unit = jnp.asarray(v / np.linalg.norm(v))
    forms = [
        (lambda x: kernels.project(x, jnp.asarray(v)), lambda x: x @ v.conj()),
        (kernels.materialise, lambda x: x),
        (
            lambda x: kernels.mapped_energy(x, jnp.vander(jnp.asarray(v))),
            lambda x: jnp.linalg.norm(x @ np.vander(v).T, axis=-1) ** 2,
        ),
        (kernels.energy, lambda x: jnp.linalg.norm(x, axis=-1) ** 2),
        (
            lambda x: kernels.coordinates_and_distance(x, unit[:, None], 1.0)[1],
            lambda x: jnp.linalg.norm(x - jnp.outer(x @ unit.conj(), unit), axis=-1) ** 2,
        ),
    ]
    for pair in forms:
        found, expected = (
            jax.value_and_grad(lambda x, f=f: jnp.sin(f(x)).real.sum())(x) for f in pair
        )
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9), found, expected)


finite = st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False).filter(
    lambda v: v == 0 or abs(v) > 1e-30
)


@given(st.sampled_from([1, 2, 7, 8]).flatmap(lambda n: arrays("f4", (3, n), elements=finite)))
def test_the_median_matches_numpy(x):
    np.testing.assert_allclose(kernels.median(jnp.asarray(x)), np.median(x.astype(float), -1), 1e-6)


@pytest.mark.parametrize("size", [300, 301, 3000])
def test_the_median_in_float64_with_its_gradient_and_nan(x64, rng, size):
    x = rng.standard_cauchy((4, size))
    np.testing.assert_allclose(kernels.median(jnp.asarray(x)), np.median(x, -1), 1e-14)
    slopes = jax.grad(lambda x: kernels.median(x).sum())(x)
    np.testing.assert_allclose((slopes * x).sum(-1), np.median(x, -1), 1e-14)
    x[1, 5] = np.nan
    assert np.isnan(kernels.median(jnp.asarray(x))).tolist() == [False, True, False, False]
