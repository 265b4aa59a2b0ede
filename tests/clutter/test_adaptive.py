import jax
import numpy as np
import pytest
import reference as ref
from scipy import optimize, special, stats

import mtjax as mt
from mtjax._models.clutter.laws import law_of_largest

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
A, JAMMER, GOAL = ref.STEERING, ref.ula(-0.3), mt.NeymanPearson(0.05)
N, TRIALS, SIZE = 32, 3000, 12_000
BANK = ref.ula(np.radians(np.arange(-60, 61, 8)))


def clutter(rng, *shape, jnr_db=30):
    return ref.with_source(rng, ref.k_noise(rng, 1, *shape, 8), jnr_db, JAMMER)


X0, FRESH = clutter(np.random.default_rng(1), SIZE), clutter(np.random.default_rng(2), TRIALS, N)


def fit(x0=X0, x1=None, steering=A, goal=GOAL, *, cfar=False, snr_db=None, **options):
    model = mt.AdaptiveDetection(steering, cfar=cfar, snr_db=snr_db)
    return mt.fit(x0, x1, goal, n=N, model=model, **options)


@pytest.fixture(scope="module")
def rule():
    return fit()


@pytest.fixture(scope="module")
def scan():
    return mt.fit(X0, None, GOAL, n=N, model=mt.Scan(BANK))


def power(rule, x, target):
    return ref.exact_power(rule(x).statistic, rule(target).statistic)


def assert_keeps_its_rate(rule, x=FRESH):
    """The slack is three errors of a threshold from 12000 snapshots."""
    ref.assert_rate(rule(x).reject, 0.05, 3, slack=0.016)


def mixture_lrt(x, snr_db, textures, odds):
    """The likelihood ratio of a Gaussian signal in noise whose power is one of `textures`."""
    along, across = np.abs(x @ A.conj())[..., None] ** 2, ref.residual(x, A)[..., None]

    def log_density(signal):
        terms = -across / textures - along / (textures + signal)
        return special.logsumexp(terms, -1, odds / textures**7 / (textures + signal))

    return (log_density(10 ** (snr_db / 10)) - log_density(0)).sum(-1)


@pytest.mark.parametrize(
    ("textures", "odds", "snr_db"),
    [([1], [1], -5), ([1, 100], [0.75, 0.25], -4), ([0.03, 0.2, 1, 3], [0.1, 0.3, 0.4, 0.2], -11)],
    ids=["Gaussian", "contaminated", "spiky"],
)
def test_it_comes_near_the_lrt_from_noise_alone(rng, textures, odds, snr_db):
    def noise(*shape):
        return ref.normal(rng, *shape, 8) * np.sqrt(rng.choice(textures, (*shape, 1), p=odds))

    mixing = np.eye(8) + 30 * np.outer(JAMMER, JAMMER.conj())
    x = noise(TRIALS, N)
    both = (x, ref.with_source(rng, x, snr_db))
    best = ref.exact_power(*(mixture_lrt(v, snr_db, *np.array([textures, odds])) for v in both))
    rule = fit(noise(SIZE) @ mixing.T, steering=mixing @ A)
    assert 0.3 < best < 0.95
    assert power(rule, *(v @ mixing.T for v in both)) > best - 0.05


def test_it_beats_the_anmf_in_a_slow_texture_or_draws_level(rng):
    def noise(size):
        level = 2**0.5 * ref.autoregressive(rng, size, 1, 0.99).real
        return np.exp(level / 2) * ref.normal(rng, size, 8)

    rule, x = fit(noise(30_000)), noise(TRIALS * N).reshape(-1, N, 8)
    both = (x, ref.with_source(rng, x, -6))
    shares = [np.divide(*ref.whitened_energies(v, np.eye(8), A)[::-1]).sum(1) for v in both]
    assert rule.report.calibration.startswith("blocks")
    assert power(rule, *both) > ref.exact_power(*shares) - 0.02


def test_the_statistic_is_the_documented_formula(scan):
    score, x = jax.device_get(scan.score), FRESH[:20]
    y = (x - score.space.center) @ score.space.matrix.T
    energy = (np.abs(y) ** 2).sum(-1)
    expected = np.zeros((20, len(BANK)))
    for k, a in enumerate(BANK):
        share = 1 - ref.residual(y, score.space.matrix @ a) / energy
        for degree, gains in enumerate(score.gains[..., k]):
            gain = np.interp(np.log(energy), score.knots, gains)
            expected[:, k] += (gain * (share - score.chance[k]) ** degree).mean(1)
    np.testing.assert_allclose(scan.scan(FRESH)[:20], expected, atol=2e-3)
    np.testing.assert_allclose(scan(FRESH).statistic[:20], expected.max(1), atol=2e-3)


@pytest.mark.parametrize("calibration", ["auto", "normal", "saddlepoint", "blocks", "simulation"])
@pytest.mark.slow
def test_every_calibration_keeps_the_rate(calibration):
    if calibration == "simulation":
        noise = mt.sim.JammedNoise(mt.sim.KNoise(1), JAMMER, 30.0)
        calibration = mt.MonteCarlo(mt.sim.DetectionScene(A, 0.0, noise).sampler(0), trials=4000)
    assert_keeps_its_rate(fit(calibration=calibration))


def test_a_scan_has_one_rate_and_level_cells(scan):
    assert_keeps_its_rate(scan)
    cells = np.asarray(scan.scan(FRESH))
    np.testing.assert_allclose(cells.mean(0), 0, atol=0.25)
    np.testing.assert_allclose(cells.std(0), 1, atol=0.1)


def test_cfar_ignores_the_level(rng):
    rule = fit(cfar=True)
    assert_keeps_its_rate(rule)
    for gain in (0.1, 10):
        np.testing.assert_allclose(rule(gain * FRESH).statistic, rule(FRESH).statistic, atol=2e-3)
    both, anmf = (FRESH, ref.with_source(rng, FRESH, -8)), mt.baselines.ANMF.fit(X0, A)
    assert power(rule, *both) > ref.exact_power(*map(anmf, both))


@pytest.mark.parametrize("snr_db", [0, 10, 20, 40, 60])
def test_a_loud_signal_is_found_in_its_cell(rule, scan, rng, snr_db):
    assert rule(ref.with_source(rng, FRESH, snr_db)).reject.mean() > 0.99
    cells = scan.scan(ref.with_source(rng, FRESH, snr_db, BANK[11]))
    assert (abs(cells.argmax(1) - 11) <= 1).mean() > 0.95
    assert (cells.max(1) > scan.threshold).mean() > 0.99


def test_mismatch_finds_a_target_off_the_vector_and_keeps_one_on_it(rule, rng):
    across = ref.ula(0.3) - A * (A.conj() @ ref.ula(0.3))
    off = 0.3**0.5 * A + 0.7**0.5 * across / np.linalg.norm(across)
    wide = mt.fit(X0, None, GOAL, n=N, model=mt.AdaptiveDetection(A, mismatch=0.7))
    assert_keeps_its_rate(wide)
    for snr_db in (10, 20, 40):
        assert wide(ref.with_source(rng, FRESH, snr_db, off)).reject.mean() > 0.97
    faint = ref.with_source(rng, FRESH, -9)
    assert power(wide, FRESH, faint) > power(rule, FRESH, faint) - 0.05
    with pytest.raises(ValueError, match="mismatch must be a share"):
        mt.fit(X0, None, GOAL, n=N, model=mt.AdaptiveDetection(A, mismatch=1))


def test_an_interferer_that_is_often_silent_is_nulled(rng):
    def noise(size):
        is_on = np.repeat(rng.random(size // 200) < 0.08, 200)[:, None]
        return ref.normal(rng, size, 8) + 30 * is_on * ref.normal(rng, size, 1) * JAMMER

    rule, x = fit(noise(SIZE)), ref.with_source(rng, ref.normal(rng, TRIALS, N, 8), 30, JAMMER)
    assert "weighted covariance" in rule.report.search
    assert rule(x).reject.mean() < 0.1
    assert rule(ref.with_source(rng, x, 3)).reject.mean() > 0.9


def test_very_spiky_noise_keeps_tylers_scatter(rng):
    x0 = ref.with_source(rng, ref.student(rng, 1, SIZE, 8), 30, JAMMER)
    assert "Tyler's" in fit(x0).report.search


def test_a_steady_jammer_does_not_hide_the_quiet_snapshots(rule, rng):
    """Whitening alone leaves it one dimension at the noise's usual level."""
    x0, fresh = (ref.k_noise(rng, 1, *shape, 8) for shape in ((SIZE,), (TRIALS, N)))
    unjammed = power(fit(x0), fresh, ref.with_source(rng, fresh, -9))
    assert power(rule, FRESH, ref.with_source(rng, FRESH, -9)) > unjammed - 0.07


def test_a_vector_along_the_offset_is_noted(rng):
    background = 100 + 20 * np.arange(8)
    x0, change = background + rng.normal(size=(SIZE, 8)), 5 * rng.normal(size=8)
    right, wrong = (fit(x0, steering=a).report.notes for a in (change, background + change))
    assert ["offset" in str(notes) for notes in (right, wrong)] == [False, True]


@pytest.mark.slow
def test_real_aircraft_are_found_as_documented(measured, documented):
    data = np.load(measured / "abu.npz")
    x0, a = data["train0"], data["train1"].mean(0) - data["train0"].mean(0)

    def found(test):
        h0, h1 = (np.asarray(test(data[key][:, None])) for key in ("test0", "test1"))
        return np.mean(h1 > np.quantile(h0, 0.99))

    def ours(**options):
        model = mt.AdaptiveDetection(a, **options)
        return found(mt.fit(x0, None, mt.NeymanPearson(0.01), n=1, model=model).test)

    anmf = found(mt.baselines.ANMF.fit(x0, a))
    assert [ours(), anmf] == pytest.approx(documented("aircraft"), abs=0.015)
    assert ours(mismatch=0.7) > 0.6


@pytest.mark.parametrize(("n", "off", "amplitude"), [(1, 0.7, 7), (4, 0.85, 30), (16, 0.85, 30)])
def test_mismatch_finds_a_loud_target_off_the_vector_in_few_snapshots(rng, n, off, amplitude):
    def noise(*shape):
        return ref.normal(rng, *shape, 8) * rng.gamma(1.0, size=(*shape, 1)) ** 0.5

    x0, target = noise(8000), np.sqrt([1 - off, off, 0, 0, 0, 0, 0, 0])
    x = noise(1000, n) + amplitude * ref.normal(rng, 1000, n, 1) * target
    models = (mt.AdaptiveDetection(np.eye(8)[0], mismatch=share) for share in (0, 0.9))
    rules = (mt.fit(x0, None, mt.NeymanPearson(0.01), n=n, model=model) for model in models)
    without, with_it = (rule(x).reject.mean() for rule in rules)
    assert with_it > max(without + 0.15, 0.4)


def test_a_sidelobe_of_a_large_array_raises_no_alarm(rng):
    x0, x = ref.normal(rng, 4000, 32), ref.normal(rng, 200, N, 32)
    sidelobe = 100 * ref.normal(rng, 200, N, 1) * np.exp(2j * np.pi * np.arange(32) * 1.43 / 32)
    assert not fit(x0, steering=np.ones(32))(x + sidelobe).reject.any()


def test_a_loud_source_off_the_beam_raises_no_alarm(rule, rng):
    assert rule(ref.with_source(rng, FRESH, 40, ref.ula(0.15))).reject.mean() < 0.05


@pytest.mark.parametrize("case", ["offset", "dead channel", "jammer at 60 dB", "tiny units"])
@pytest.mark.slow
def test_hard_recordings_in_float32(rule, rng, case):
    def spoil(x):
        if case == "jammer at 60 dB":
            return ref.with_source(rng, x, 60, JAMMER)
        return {"offset": x + 4000, "dead channel": x * (np.arange(8) != 3)}.get(case, 1e-9 * x)

    hard, target = fit(spoil(X0)), ref.with_source(rng, FRESH, -9)
    assert_keeps_its_rate(hard, spoil(FRESH))
    assert power(hard, spoil(FRESH), spoil(target)) > power(rule, FRESH, target) - 0.1


def test_a_subspace_in_real_data(rng):
    def noise(*shape):
        return rng.standard_t(3, (*shape, 1)) * rng.normal(size=(*shape, 8)) * np.arange(1, 9)

    basis, x = rng.normal(size=(8, 2)), noise(TRIALS, N)
    rule, both = (
        fit(noise(SIZE), steering=basis),
        (x, x + rng.normal(size=(TRIALS, N, 2)) @ basis.T / 5),
    )
    energies = [ref.whitened_energies(v, np.diag(np.arange(1, 9) ** 2), basis) for v in both]
    assert_keeps_its_rate(rule, x)
    assert power(rule, *both) > ref.exact_power(*((b / s).sum(1) for s, b in energies)) + 0.05


def test_the_reported_level_and_power_are_met(rule, rng):
    gain = 10 * np.log10((np.abs(np.asarray(rule.score.space.matrix) @ A) ** 2).sum())
    found = rule(ref.with_source(rng, FRESH, rule.report.detectable_snr_db - gain)).reject
    ref.assert_rate(found, 0.9, slack=0.04)
    designed = fit(snr_db=-6.0)
    found = designed(ref.with_source(rng, FRESH, -6 - gain)).reject
    ref.assert_rate(found, designed.report.power, slack=0.04)


def test_it_learns_from_x1_and_serves_bayes(rng):
    rule = fit(x1=ref.with_source(rng, clutter(rng, SIZE), -9), goal=mt.Bayes())
    errors = np.r_[rule(FRESH).reject, ~rule(ref.with_source(rng, FRESH, -9)).reject]
    assert "from x1" in rule.report.search
    ref.assert_rate(errors, rule.report.risk, slack=0.025)


def test_a_rule_is_pure_and_survives_any_snapshot(rule):
    x = FRESH[:4].astype(np.complex64)
    x[1, 0], x[2, 0], x[3, 0, 0] = 0, 3e38, np.nan
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: rule(x).statistic)))(x)
    assert np.isfinite(values).tolist() == [True, True, True, False]
    assert np.isfinite(slopes[:3]).all()
    nudged = [FRESH + step * A for step in (0.01, -0.01)]
    change = (rule(nudged[0]).statistic - rule(nudged[1]).statistic)[0] / 0.02
    assert (np.asarray(slopes[0]) @ A).sum().real == pytest.approx(
        float(change), rel=0.05, abs=0.05
    )


def predicted(model):
    return stats.norm.sf(mt.objective(mt.Constant(), X0, None, GOAL, n=N, model=model))


@pytest.mark.slow
def test_the_objective_predicts_the_power_and_a_jammer_hides_the_target():
    on_it, off_it = (predicted(mt.AdaptiveDetection(a, snr_db=-9.0)) for a in (JAMMER, A))
    assert off_it == pytest.approx(fit(snr_db=-9.0).report.power, abs=0.1)
    assert on_it == pytest.approx(0.05, abs=0.01)


@pytest.mark.slow
def test_a_scans_objective_shares_alpha_between_its_cells():
    model = mt.Scan(BANK, snr_db=-9.0)
    rule = mt.fit(X0, None, GOAL, n=N, model=model)
    assert predicted(model) == pytest.approx(rule.report.power, abs=0.1)
    assert rule.report.power < fit(steering=BANK[8], snr_db=-9.0).report.power - 0.2


@pytest.mark.parametrize("correlation", [0.0, 0.9, 1.0])
def test_the_law_of_a_scans_largest_cell(rng, correlation):
    matrix = correlation ** abs(np.subtract.outer(range(16), range(16)))
    largest = rng.multivariate_normal(np.zeros(16), matrix, 200_000).max(1)
    threshold = law_of_largest(mt.Normal(0.0, 1.0), jax.numpy.asarray(matrix)).isf(0.01)
    ref.assert_rate(largest > threshold, 0.01, slack=0.001)  # it is an upper bound


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (mt.Scan(BANK.T), SIZE, "look transposed"),
        (mt.Scan(BANK * (np.arange(16) != 5)[:, None]), SIZE, "Row 5 of the bank is zero"),
        (mt.AdaptiveDetection(np.eye(8)), SIZE, "fills the space"),
        (mt.AdaptiveDetection(A), 12, "too few snapshots for the scatter.*Record more"),
        (mt.AdaptiveDetection(A, snr_db=np.nan), SIZE, "snr_db"),
        (mt.Detection(A), SIZE, "AdaptiveDetection"),
        (mt.Learned(), SIZE, "AdaptiveDetection"),
    ],
)
def test_bad_input_names_its_remedy(model, rows, message):
    with pytest.raises(ValueError, match=message):
        mt.fit(X0[:rows], None, GOAL, n=N, model=model)


def test_only_a_scan_has_cells(rule):
    with pytest.raises(ValueError, match="model=Scan"):
        rule.scan(FRESH)


def test_the_report_speaks_of_colour_and_of_a_conjugate(rng):
    def report(x0, x1, model):
        return str(mt.fit(x0, x1, GOAL, n=20, model=model))

    white = ref.detection_data(rng, 0.0, 2000)
    jammed = [ref.with_source(rng, x, 20, JAMMER) for x in white]
    assert "not white" in report(*jammed, mt.Detection(A))
    assert "conj()" in report(*white, mt.Detection(A.conj()))
    assert "conj()" in report(*jammed, mt.AdaptiveDetection(A.conj()))
    sound = report(*white, mt.Detection(A))
    assert "not white" not in sound
    assert "conj()" not in sound


@pytest.mark.slow
def test_later_sea_clutter_gives_the_documented_lead(measured, documented, rng):
    x0, later = np.split(np.load(measured / "ipix30.npz")["clutter"], 2)
    x, scatter, gains, rates = ref.windows(later, N, 8), ref.tyler(x0), [], []

    def level_needed(test, signal):
        def shortfall(db):
            return ref.exact_power(quiet, test(x + 10 ** (db / 20) * signal), 0.02) - 0.7

        quiet = test(x)
        return optimize.bisect(shortfall, -60, 60, xtol=0.05)

    for a in np.exp(2j * np.pi * np.outer([-0.25, -0.06, 0.06, 0.12, 0.4], range(8))):

        def anmf(x, a=a):
            return np.divide(*ref.whitened_energies(x, scatter, a)[::-1]).sum(1)

        rule = fit(x0, steering=a, goal=mt.NeymanPearson(0.02))
        signal = ref.with_source(rng, 0 * x, 0, a)
        gains.append(level_needed(anmf, signal) - level_needed(rule.test, signal))
        rates.append(rule(x).reject.mean())
    assert np.mean(gains) == pytest.approx(documented("sea clutter, n = 32")[1], abs=0.3)
    assert np.mean(rates) < 0.02 + 3 * (0.02 / (5 * len(later) / N)) ** 0.5


@pytest.mark.parametrize("model", [mt.AdaptiveDetection(A), mt.Scan(BANK)], ids=["one", "scan"])
@pytest.mark.slow
def test_targets_in_the_training_noise_are_found_and_can_be_left_out(model, rule, rng):
    x0, faint = X0.copy(), ref.with_source(rng, FRESH, -5)
    x0[5000:5240] = ref.with_source(rng, x0[5000:5240], 15)
    x0[1000:1500] = np.nan
    with pytest.warns(mt.FitWarning, match=r"1 stretch.*rows 4,9\d\d to 5,[23]\d\d.*drop_targets"):
        spoilt = mt.fit(x0, None, GOAL, n=N, model=model)
    clean = mt.fit(x0, None, GOAL, n=N, model=model, drop_targets=True)
    assert not clean.report.warnings
    assert not rule.report.warnings
    assert_keeps_its_rate(clean)
    assert clean(faint).reject.mean() > 0.8 > spoilt(faint).reject.mean()
