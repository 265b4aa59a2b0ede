"""A score that a subclass or a mixin writes is the one that is tuned, calibrated and used."""

import jax.numpy as jnp
import numpy as np
import pytest

import mtjax as mt

GOAL, N, A = mt.NeymanPearson(0.05), 20, np.array([1.0, 0.0, 0.0])


def shifted_energy(shift, x):
    return x[..., 0] ** 2 + shift


class Learns:
    def fit_score(self, u, h0, h1):
        return mt.CustomScore(shifted_energy, jnp.float32(100))


class Knows:
    def fixed_score(self):
        return mt.LinearScore(0 * A, A)


PARENTS = {
    "Detection": (mt.Detection, (A,)),
    "Classification": (mt.Classification, (A[::-1], A)),
    "Learned": (mt.Learned, ()),
    "Discriminant": (mt.Discriminant, ()),
    "AdaptiveDetection": (mt.AdaptiveDetection, (A,)),
}


@pytest.mark.parametrize("parent", PARENTS)
@pytest.mark.parametrize("mixin", [Learns, Knows])
def test_a_mixin_replaces_the_score_in_the_threshold_too(rng, mixin, parent):
    cls, arguments = PARENTS[parent]
    model = type("Mine", (mixin, cls), {})(*arguments)
    x0, x1 = rng.normal(size=(2, 4000, 3))
    rule = mt.fit(x0, x1 + A, GOAL, n=N, model=model, family=mt.Constant)
    x = rng.normal(size=(4000, N, 3))
    own = x[..., 0] ** 2 + 100 if mixin is Learns else x[..., 0]
    np.testing.assert_allclose(rule(x).statistic, own.mean(1), 1e-4, 1e-5)
    np.testing.assert_allclose(model.score(mt.Constant(), x0, x1)(x[0]), own[0], 1e-4, 1e-5)
    assert rule(x).reject.mean() == pytest.approx(0.05, abs=0.025)  # the threshold's error is 0.007
