import collections
import json
import re
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from catalogue import linear

import mtjax as mt
from mtjax.io._rules import migrations
from mtjax.io._rules.schema import SCHEMA, SavedType

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
A, NP, HERE = ref.STEERING, mt.NeymanPearson(0.05), Path(__file__).parent
X0, X1 = ref.detection_data(np.random.default_rng(0), 3.0, 400)
TRIALS = X1.reshape(40, 10, 8)
SCENE = mt.sim.DetectionScene(A, 3.0, mt.sim.ContaminatedNoise(0.25, 10))
SIMULATED = mt.MonteCarlo(SCENE.sampler(0), trials=500)
WIDTHS = mt.LineSearch([4.0, 5.0])
Params = collections.namedtuple("Params", "scale")


def formula(params, x):
    return -jnp.abs(x).sum(-1) * jnp.exp(params["nested"][0].scale)


class Cauchy(mt.Radial):
    def profile(self, z):
        return -jnp.log1p(z)


def fit(criterion=NP, **options):
    return mt.fit(X0, X1, criterion, n=10, **{"model": mt.Detection(A), "search": WIDTHS} | options)


RULES = {
    "Constant, normal": lambda: fit(family=mt.Constant, calibration="normal"),
    "Student, blocks": lambda: fit(family=mt.Student, calibration="blocks", confidence=0.9),
    "Spline, simulated": lambda: fit(family=mt.Spline, calibration=SIMULATED),
    "Anisotropic, Bayes": lambda: fit(mt.Bayes(0.3), family=mt.Anisotropic),
    "widely linear Learned": lambda: fit(model=mt.Learned(widely_linear=True)),
    "widely linear Detection": lambda: fit(model=mt.Detection(A, widely_linear=True)),
    "CFAR": lambda: mt.calibrate(mt.CFARDetector(A), NP, n=10, h0=SIMULATED),
    "LRT": lambda: mt.calibrate(mt.baselines.OmniscientLRT(SCENE), NP, n=10, h0=SIMULATED),
}


def assert_same(loaded, rule):
    chex.assert_trees_all_equal(loaded(TRIALS), rule(TRIALS))
    assert str(loaded) == str(rule)


@pytest.mark.parametrize("make", RULES.values(), ids=RULES)
@pytest.mark.slow
def test_a_loaded_rule_is_identical(tmp_path, make):
    rule = make()
    mt.save(tmp_path / "rule", rule)
    assert_same(mt.load(tmp_path / "rule"), rule)


@pytest.mark.parametrize("code", [formula, Cauchy])
@pytest.mark.slow
def test_the_users_code_is_supplied_and_checked(tmp_path, code):
    custom = {"family": mt.Custom(formula, {"nested": [Params(-2.0)]}), "search": None}
    rule, path = fit(**custom if code is formula else {"family": Cauchy}), tmp_path / "rule.npz"
    mt.save(path, rule)
    assert_same(mt.load(path, fn=code), rule)
    with pytest.raises(ValueError, match=f"{code.__name__}.*fn="):
        mt.load(path)
    with pytest.raises(ValueError, match="not what the rule was saved with"):
        mt.load(path, fn=(lambda p, x: 2 * formula(p, x)) if code is formula else mt.Gaussian)


@pytest.mark.parametrize("name", ["detection", "learned"])
def test_version_1_files_load_for_good(name):
    rule, recorded = (
        mt.load(HERE / f"version1_{name}.npz"),
        np.load(HERE / "version1_decisions.npz"),
    )
    out = rule(recorded["x"])
    np.testing.assert_allclose(out.statistic, recorded[f"{name}_statistic"], 1e-4, 1e-5)
    np.testing.assert_allclose(out.pvalue, recorded[f"{name}_pvalue"], 1e-2)
    assert rule.with_criterion(mt.NeymanPearson(0.2)).report.size == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=99), "version 99.*upgrade"),
        (lambda d: d["rule"].update(type="os.system"), "damaged"),
        (lambda d: d["rule"]["fields"].pop("threshold"), "damaged"),
        (lambda d: d["rule"]["fields"].update(channels=3), "damaged"),
    ],
)
def test_a_newer_or_altered_description(tmp_path, change, message):
    arrays = dict(np.load(HERE / "version1_detection.npz"))
    description = json.loads(str(arrays["description"]))
    change(description)
    np.savez(tmp_path / "rule.npz", **arrays | {"description": json.dumps(description)})
    with pytest.raises(ValueError, match=message):
        mt.load(tmp_path / "rule.npz")


def test_a_damaged_or_foreign_file(tmp_path):
    whole = (HERE / "version1_detection.npz").read_bytes()
    for content in (b"", whole[:-50], whole[:200] + bytes(20) + whole[220:]):
        (tmp_path / "rule.npz").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            mt.load(tmp_path / "rule.npz")
    with pytest.raises(ValueError, match="not a saved rule"):
        mt.load(HERE / "version1_decisions.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "rule.npz").write_text("old")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        mt.save(tmp_path / "rule.npz", mt.load(HERE / "version1_detection.npz"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def psi(params, x):
    return jnp.tanh(jnp.abs(x) @ params)


def of_network(network, x):
    return jnp.vectorize(network, signature="(p)->()")(jnp.tanh(jnp.abs(x)))


def tapered(taper, window):
    return (taper * jnp.log1p(jnp.abs(window[:, 0]))).sum()


def network():
    return eqx.nn.MLP(8, "scalar", 4, 1, key=jax.random.key(0))


CODE = {
    "custom_score": psi,
    "network": of_network,
    "custom": formula,
    "own_radial": Cauchy,
    "own_model": linear,
    "custom_test": tapered,
    "own_function": lambda x: jnp.abs(x).max(),
}
KEPT = [path.relative_to(HERE).as_posix() for path in sorted(HERE.glob("version?/*.npz"))]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name < "version3" else ())
        for name in KEPT
        if "decisions" not in name
    ],
)
def test_every_kind_of_saved_rule_decides_as_it_did(name):
    path = HERE / name
    rule = mt.load(path, fn=CODE.get(path.stem), like=network() if "network" in name else None)
    recorded = np.load(path.with_stem("decisions"))
    x = recorded["x"].real if "wideband" in name else recorded["x"]
    out, (statistic, pvalue, reject) = rule(x[:, : rule.n, : rule.channels]), recorded[path.stem]
    # A statistic near zero is a difference of larger terms, whose rounding it keeps.
    np.testing.assert_allclose(out.statistic, statistic, 1e-4, 1e-5 * max(1, *abs(statistic)))
    np.testing.assert_allclose(out.pvalue, pvalue, 1e-2, 1e-12)
    np.testing.assert_array_equal(out.reject, reject)


def test_version_2_keeps_names_and_a_summary_of_the_noise():
    rule = mt.load(HERE / "version2" / "named.npz")
    assert rule.channel_names == tuple("abcdefgh")
    x = ref.contaminated(np.random.default_rng(5), 4000, 8)
    assert rule.drift(x) is None
    assert rule.drift(x * np.where(np.arange(8) == 2, 10, 1)).channel_name == "c"


def test_version_3_keeps_the_sample_rate_and_knows_a_gap():
    rule = mt.load(HERE / "version3" / "sampled.npz")
    assert rule.sample_rate == 8000
    with pytest.warns(RuntimeWarning, match="gap"):
        assert not rule(np.ones((32, 8), np.complex64)).valid


def test_version_4_keeps_what_is_no_gap():
    x = np.random.default_rng(0).normal(size=(2, 20, 3)) + np.array([50, 0, 0])
    x[0, 5:9, 0], x[1, 5] = 0, 0
    assert mt.load(HERE / "version4" / "unguessed_gaps.npz")(x).valid.all()
    with pytest.raises(ValueError, match="to calibrate instead"):
        mt.load(HERE / "version4" / "unguessed_gaps.npz", guess_gaps=True)
    with pytest.warns(RuntimeWarning, match="gap"):
        assert mt.load(HERE / "version4" / "recurring_zeros.npz")(x).valid.tolist() == [True, False]


def test_version_5_keeps_a_floor_and_earlier_versions_have_none():
    assert mt.load(HERE / "version5" / "floor.npz").test.floor > 0
    assert mt.load(HERE / "version1" / "gaussian_auto.npz").test.floor == 0


def test_the_schema_holds_every_field_and_the_kept_files_every_type():
    """If this fails after a change to a class, the format needs a new version and a migration."""
    for cls, fields in SCHEMA.values():
        names = getattr(cls, "_fields", None) or cls.__dataclass_fields__
        assert sorted(fields.values()) == sorted(names), cls
    texts = (str(np.load(HERE / name).get("description")) for name in KEPT)
    assert set(re.findall(r'"type": "(\w+)"', "".join(texts))) == SCHEMA.keys()


def test_a_renamed_field_loads_through_a_migration(monkeypatch):
    path = HERE / "version1" / "gaussian_auto.npz"
    expected, (cls, fields) = mt.load(path), SCHEMA["Residual"]
    monkeypatch.setitem(SCHEMA, "Residual", SavedType(cls, {"span": fields["basis"]}))
    with pytest.raises(ValueError, match="damaged"):
        mt.load(path)
    step = {"Residual": lambda old: {"span": old["basis"]}}
    monkeypatch.setattr(migrations, "STEPS", [*migrations.STEPS, step])
    chex.assert_trees_all_equal(mt.load(path), expected)


def test_version_4_keeps_which_channels_were_left_out():
    rule = mt.load(HERE / "version4" / "bad_channel.npz")
    x = np.random.default_rng(0).normal(size=(5, 20, 4))
    assert rule.channel_names == tuple("abc")
    np.testing.assert_array_equal(rule(x).statistic, rule(x[..., :3]).statistic)
