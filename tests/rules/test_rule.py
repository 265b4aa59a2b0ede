import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import special

import mtjax as mt
from mtjax._method.window_test import as_test

A = ref.STEERING


def fitted(seed=0, alpha=0.01, a=A):
    x = ref.detection_data(np.random.default_rng(seed), 0.0, 5000)
    return mt.fit(*x, mt.NeymanPearson(alpha), n=20, model=mt.Detection(a))


@pytest.fixture(scope="module")
def rule():
    return fitted()


def test_the_decision(rule, rng):
    x = ref.contaminated(rng, 3, 100, 20, 8) + ref.bpsk(rng, -2.0, 3, 100, 20)
    out, weights = rule(x), special.softmax(-ref.residual(x, A) / float(rule.u.width) ** 2, -1)
    np.testing.assert_allclose(out.statistic, ref.detector(x, float(rule.u.width)), 1e-5)
    np.testing.assert_allclose(out.ess, 1 / (weights**2).sum(-1), 1e-4)
    np.testing.assert_array_equal(out.reject, out.statistic > rule.threshold)
    assert out.valid.all()
    assert 0 < out.reject.mean() < 1


def test_reject_is_pvalue_at_most_alpha_even_at_the_threshold(rule):
    amplitudes = np.sqrt(float(rule.threshold)) * (1 + 3e-8 * np.arange(-200, 200))
    out = rule((amplitudes[:, None, None] * np.resize([1, -1], (20, 1)) * A).astype(np.complex64))
    assert 0 < out.reject.mean() < 1
    np.testing.assert_array_equal(out.reject, np.asarray(out.pvalue, float) <= 0.01)


def test_a_nan_spoils_only_its_own_trial(rule, rng):
    x = ref.contaminated(rng, 5, 20, 8)
    clean = rule(x)
    x[2, 7, 1] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 5 trials"):
        out = rule(x)
    assert out.valid.tolist() == [True, True, False, True, True]
    assert np.isnan([out.statistic[2], out.pvalue[2]]).all()
    assert not out.reject[2]
    np.testing.assert_allclose(out.statistic[out.valid], clean.statistic[out.valid], 1e-5)
    np.testing.assert_array_equal(jax.jit(lambda x: rule(x).valid)(x), out.valid)


@pytest.mark.parametrize("size", [1e6, 1e19, 1e25, 3e38, np.inf])
def test_a_huge_outlier_gets_weight_zero(rule, rng, size):
    x = ref.normal(rng, 20, 8)
    expected = ref.detector(x[1:], float(rule.u.width))
    x[0, :2] = size, -size
    np.testing.assert_allclose(rule(x).statistic, expected, 1e-5)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((21, 8), "n = 20.*n = 21"),
        ((4, 20, 7), "p = 8.*p = 7"),
        ((8, 20), "transposed"),
        ((8,), "one dim"),
    ],
)
def test_a_wrong_shape_is_refused(rule, shape, message):
    with pytest.raises(ValueError, match=message):
        rule(np.ones(shape))


def test_rules_pass_through_jit_and_vmap_without_recompiling(rule, rng, compilations):
    x, other = jnp.asarray(ref.normal(rng, 6, 20, 8)), fitted(1, 0.05, A[::-1].conj())
    decide = jax.jit(lambda rule, x: rule(x).pvalue)
    first = decide(rule, x)
    chex.assert_trees_all_equal_shapes_and_dtypes(rule, other)
    compilations.clear()
    second = decide(other, x)
    assert not compilations
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), rule, other)
    np.testing.assert_allclose(jax.vmap(decide, (0, None))(stacked, x), [first, second], 1e-4)
    assert str(jax.jit(lambda rule: rule)(other)) == str(other)


def test_fit_is_deterministic_and_prints_its_report(rule):
    assert str(rule) == str(fitted())
    for word in ("Gaussian(width=", "alpha=0.01", "saddlepoint", "false alarms", "power"):
        assert word in str(rule)


def test_a_rule_moves_to_another_criterion(rule, rng):
    moved, x = rule.with_criterion(mt.NeymanPearson(0.2)), ref.contaminated(rng, 4000, 20, 8)
    assert moved.u.width == rule.u.width
    np.testing.assert_allclose(moved(x).pvalue, rule(x).pvalue, 1e-5)
    ref.assert_rate(moved(x).reject, 0.2, slack=0.05)  # three training errors of 0.06 deviates
    assert 0 < rule.with_criterion(mt.Bayes()).report.risk < 0.2


def test_a_memory_map_is_streamed(rule, rng, tmp_path):
    np.save(tmp_path / "x.npy", ref.normal(rng, 30_001, 20, 8).astype(np.complex64))
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    np.testing.assert_allclose(rule(x).statistic, ref.detector(x, float(rule.u.width)), 1e-4)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_a_rule_decides_alike_however_it_is_called(self):
        rule, x = fitted(), ref.contaminated(np.random.default_rng(1), 6, 20, 8)
        out = self.variant(lambda rule, x: rule(x))(rule, x.astype(np.complex64))
        chex.assert_tree_shape(out, (6,))
        np.testing.assert_allclose(out.statistic, ref.detector(x, float(rule.u.width)), 1e-5)


def test_new_values_do_not_trace_a_users_formula_again(rng):
    @chex.assert_max_traces(n=1)
    def peak(x):
        return jnp.abs(x).max()

    test = as_test(peak)
    for x in ref.normal(rng, 2, 6, 20, 8):
        np.testing.assert_allclose(test(x), np.abs(x).max((1, 2)), 1e-5)


@pytest.mark.parametrize("offset", [0, 8, 56])
def test_a_host_array_is_read_at_any_alignment(rule, rng, monkeypatch, offset):
    raw = np.full(4001 * 20 * 8 * 8 + 192, 255, np.uint8)  # NaN all around
    x = (
        raw[-raw.ctypes.data % 64 + 64 + offset :][: 4000 * 1280]
        .view(np.complex64)
        .reshape(2, -1, 20, 8)
    )
    x[:] = ref.contaminated(rng, *x.shape)
    for most in (2**28, 2**18):
        monkeypatch.setattr("mtjax._base.batches._IN_PLACE", most)
        np.testing.assert_allclose(rule(x).statistic, ref.detector(x, float(rule.u.width)), 1e-4)
