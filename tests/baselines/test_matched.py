import numpy as np
import pytest
import reference as ref
from scipy import stats

import mtjax as mt


@pytest.mark.parametrize(
    "basis", [ref.STEERING, ref.ula(np.array([1.0, 0.3])).T], ids=["vector", "plane"]
)
def test_the_matched_filters_follow_their_formulas(rng, basis):
    root = np.linalg.cholesky(ref.covariance(rng, 8))
    x0, x = (ref.student(rng, 3, *shape, 8) @ root.T for shape in [(6000,), (1500, 1)])
    total, along = ref.whitened_energies(x[:, 0], ref.tyler(x0), basis)
    amf, anmf = (test.fit(x0, basis)(x) for test in (mt.baselines.AMF, mt.baselines.ANMF))
    np.testing.assert_allclose(anmf, along / total, atol=1e-3)
    np.testing.assert_allclose(amf / np.median(amf), along / np.median(along), 0.02, 1e-3)
    rank = basis.size // 8
    assert stats.kstest(anmf, stats.beta(rank, 8 - rank).cdf).pvalue > 1e-3
