import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import mtjax as mt

A = ref.STEERING
X = ref.contaminated(np.random.default_rng(0), 4, 12, 8).astype(np.complex64)
FILLS = [np.nan, np.inf, 0.0, 1e30]


def detector(width, x, where=None):
    return mt.statistic(mt.Gaussian(width, mt.Residual(A)), mt.EnergyScore(A), x, where=where)


@given(st.integers(0, 2**31), st.sampled_from(FILLS))
def test_absent_snapshots_count_for_nothing(seed, fill):
    where = np.random.default_rng(seed).permuted(np.arange(12) < np.c_[[1, 5, 9, 12]], axis=1)
    expected = [ref.detector(x[kept], 9.0) for x, kept in zip(X, where, strict=True)]
    x = np.where(where[..., None], X, fill).astype(X.dtype)
    np.testing.assert_allclose(detector(9.0, x, where), expected, 1e-4)
    np.testing.assert_allclose(jax.vmap(detector, (None, 0, 0))(9.0, x, where), expected, 1e-4)


def test_nor_in_gradients_even_if_a_score_is_undefined_there():
    def total(width, x, where=None):
        u = mt.Gaussian(width, mt.Residual(A))
        return jnp.nansum(mt.statistic(u, lambda x: jnp.log(x[..., 0].real ** 2), x, where=where))

    slopes = jax.jit(jax.grad(total, (0, 1)))
    width, data = slopes(9.0, X[:3, :7])
    where = np.arange(12) < np.c_[[7, 7, 7, 0]]
    for fill in FILLS:
        found = slopes(9.0, np.where(where[..., None], X, fill).astype(X.dtype), where)
        np.testing.assert_allclose(found[0], width, 1e-4)
        np.testing.assert_allclose(found[1], np.pad(data, ((0, 1), (0, 5), (0, 0))), 1e-3, 1e-6)


def test_one_mask_serves_a_batch_and_an_empty_trial_is_nan():
    np.testing.assert_allclose(
        detector(9.0, X, np.arange(12) < 5), ref.detector(X[:, :5], 9.0), 1e-4
    )
    assert np.isnan(detector(9.0, X, np.zeros(12, bool))).all()


@pytest.mark.parametrize("where", [np.ones(4, bool), np.ones((3, 12), bool), np.ones(12), True])
def test_anything_but_a_boolean_for_each_snapshot_is_refused(where):
    with pytest.raises(ValueError, match=r"^where "):
        detector(9.0, X, where)
