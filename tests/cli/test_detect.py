"""`mtjax detect` with its defaults, on made-up scenes and on measured ones."""

import io
import re
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import mtjax as mt
from mtjax._cli.main import main

POSITIONS, SIZE = np.array([[0.0, 0], [50, 0], [0, 50], [40, 30], [-30, -20]]), 60_000
TIMES = np.arange(SIZE) / 100
NOISE = np.random.default_rng(1).normal(size=(SIZE, 5))
BAND = "--band 2 12 --sample-rate 100"
RANGE, SPEED = (f"{BAND} --positions xy.csv --speed {speed}" for speed in ("250 500", "340"))
both_ways = pytest.mark.parametrize("flags", [RANGE, pytest.param(SPEED, marks=pytest.mark.slow)])


def wave(samples, bearing, speed=340):
    delays = -POSITIONS @ [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))] / speed
    turns = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(SIZE, 0.01), delays))
    return np.fft.irfft(np.fft.rfft(samples)[:, None] * turns, SIZE, 0)


def burst(start, end, size, bearing, speed=340):
    band = signal.butter(4, (2, 12), "band", fs=100, output="sos")
    samples = signal.sosfilt(band, np.random.default_rng(bearing).normal(size=SIZE))
    return wave(size * samples * ((start <= TIMES) & (end > TIMES)), bearing, speed)


@pytest.fixture
def detect(tmp_path, monkeypatch, capsys):
    """Gives the table of events, and what was said on standard error."""
    monkeypatch.chdir(tmp_path)
    np.savetxt("xy.csv", POSITIONS)

    def run(x, flags, status=0):
        if not isinstance(x, str):
            np.save("x.npy", x)
        assert main(f"detect {x if isinstance(x, str) else 'x.npy'} {flags}".split()) == status
        out, said = capsys.readouterr()
        return out and pd.read_csv(io.StringIO(out)), said

    return run


@pytest.mark.parametrize(
    "flags", ["--alpha 1e-5", pytest.param("--sample-rate 100", marks=pytest.mark.slow)]
)
def test_told_nothing_it_finds_a_burst_in_one_channel(detect, flags):
    x = NOISE[:20_000, 0] * np.where((TIMES[:20_000] >= 90) & (TIMES[:20_000] < 92), 5, 1)
    found, _ = detect(x, flags)
    assert list(found) == ["start", "end", "peak", "peak_start", "pvalue"]
    assert found.start.tolist() == [pytest.approx(90 if "rate" in flags else 9000, 1e-3)]


@both_ways
def test_a_file_is_judged_from_start_to_end(detect, flags):
    found, said = detect(NOISE + burst(0, 5, 10, 70) + burst(597, 600, 10, 170), flags)
    np.testing.assert_allclose(found[["start", "coordinate"]], [[0, 70], [597, 170]], atol=2)
    assert re.search(r"Decided ([\d,]+) of \1 windows", said)


def test_what_is_not_judged_is_named_in_seconds(detect, monkeypatch):
    x = np.where((TIMES[:, None] >= 100) & (TIMES[:, None] < 130), np.nan, NOISE)
    assert re.search(r"Not judged.*: 100 s to 130 s\.", detect(x, BAND)[1])
    pipe = io.BytesIO(x.tobytes())
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=pipe))
    said = detect("-", f"{BAND} --raw f64 --raw-channels 5")[1]
    assert re.search(r"Not judged.*: 0 s to 51.2 s, 100 s to 130 s\.", said)


@both_ways
def test_a_long_loud_event_and_a_step_hide_nothing_after_them(detect, flags):
    x = NOISE + burst(50, 130, 30, 70) + burst(140, 145, 2, 200) + burst(310, 315, 2, 100)
    found, said = detect(x + np.outer(TIMES > 300, [0, 3000, 0, 0, 0]), flags)
    found = found[abs(found.start - 300) > 1]  # the step itself has some energy in the band
    np.testing.assert_allclose(found.start, [50, 140, 310], atol=0.5)
    np.testing.assert_allclose(found.end, [130, 145, 315], atol=4)
    assert "dropped" not in said


@pytest.mark.slow
def test_a_sound_of_eight_seconds_is_no_lasting_change(detect, rng):
    x = rng.normal(size=(25, 48_000)) * np.where(abs(np.arange(25) - 13.5) < 4, 3, 1)[:, None]
    found, said = detect(x.ravel().astype(np.float32), "--sample-rate 48000 --band 300 8000")
    np.testing.assert_allclose(found[["start", "end"]], [[10, 18]], atol=0.2)
    assert "dropped" not in said


def test_a_lasting_change_is_accepted_in_the_end(detect):
    x = NOISE * np.where(TIMES > 150, 10, 1)[:, None] + burst(550, 555, 20, 200)
    found, said = detect(x, BAND)
    np.testing.assert_allclose(found.start, [150, 550], atol=1)
    assert found.end[0] < 150 + 0.65 * 409.6  # the memory, in seconds
    assert re.search(r"From about 1[45]\d\.?\d* s.*dropped the older noise", said)


@both_ways
def test_pulses_at_1000_times_the_noise(detect, flags):
    times = np.array([33.3, 151.7, 290.1, 404.9, 555.5])
    pulses = np.exp(-(((TIMES[:, None] - times[None]) / 0.2) ** 2)).sum(1) * np.sin(
        12 * np.pi * TIMES
    )
    np.testing.assert_allclose(
        detect(NOISE + wave(1000 * pulses, 70), flags)[0].start, times, atol=0.7
    )


@both_ways
def test_two_sources_in_a_row_or_at_once_are_two_events(detect, flags):
    x = NOISE + burst(100, 110, 10, 70) + burst(110, 120, 4, 200)
    found = detect(x + burst(300, 310, 5, 20) + burst(300, 310, 5, 140), flags)[0]
    found = found.sort_values("coordinate")
    np.testing.assert_allclose(found.coordinate, [20, 70, 140, 200], atol=2)
    np.testing.assert_allclose(found.start, [300, 100, 300, 110], atol=1)


def test_a_louder_arrival_in_a_coda_or_a_swell_is_an_event_of_its_own(detect):
    quakes = sum(
        size * np.exp((t - TIMES) / 30) * (t <= TIMES) for t, size in ((200, 100), (280, 300))
    )
    found, _ = detect(NOISE[:, 2] + quakes * NOISE[:, 3], BAND)
    np.testing.assert_allclose(found.start, [200, 280], atol=0.3)
    swell = np.where((TIMES > 200) & (TIMES < 300), 1.5, 1)[:, None]
    found, _ = detect(NOISE * swell + burst(260, 265, 10, 70), RANGE)
    np.testing.assert_allclose(found.start, [200, 260], atol=1)
    assert found.coordinate[1] == pytest.approx(70, abs=2)


def pulses_every(seconds):
    return NOISE[:20_000, 0] + 30 * (TIMES[:20_000] % seconds > seconds - 0.4) * NOISE[:20_000, 1]


def test_pulses_a_few_windows_apart_are_counted(detect):
    found, _ = detect(pulses_every(6), BAND)
    np.testing.assert_allclose(found.start, np.arange(5.6, 200, 6), atol=0.2)


def test_pulses_that_leave_no_window_of_noise_get_a_shorter_one(detect):
    found, said = detect(pulses_every(3), BAND)
    assert "so windows of 40 are used" in said
    assert len(found) == 66
    assert "Choose a smaller n, such as 40" in detect(pulses_every(3), f"{BAND} -n 160", 1)[1]
    found, _ = detect(pulses_every(3), f"{BAND} -n 40")
    np.testing.assert_allclose(found.start, np.arange(2.6, 200, 3), atol=0.3)


@pytest.mark.parametrize("dtype", [np.int32, np.float64])
def test_an_offset_that_would_drown_the_noise_in_single_precision(detect, dtype):
    x = (1e9 + 5 * (NOISE + burst(100, 110, 5, 70))).astype(dtype)
    x[:5000] = 0 if dtype is np.int32 else np.nan
    found, said = detect(x, BAND)
    assert (found.start.tolist(), "offset" in said) == ([pytest.approx(100, abs=0.5)], False)


def test_each_event_has_its_own_speed(detect):
    found, said = detect(
        NOISE + burst(100, 110, 5, 70, 280) + burst(200, 210, 5, 300, 450), f"{RANGE} --plot a.png"
    )
    assert list(found)[-3:] == ["cell", "coordinate", "speed"]
    np.testing.assert_allclose(found[["coordinate", "speed"]], [[70, 280], [300, 450]], 0.03)
    assert "poorly" not in said


@both_ways
def test_an_event_that_is_no_such_wave_is_named(detect, flags):
    gust = np.outer((TIMES > 100) & (TIMES < 110), [9, 0, 0, 0, 0]) * NOISE[::-1]
    x = NOISE + (burst(100, 110, 10, 70, 900) if flags == SPEED else gust)
    said = detect(x, flags)[1]
    assert re.search(r"The event at (99|100)\.?\d* s fits its direction poorly", said)
    assert ("2.8 times the speed" in said) == (flags == SPEED)


@pytest.mark.slow
@pytest.mark.parametrize("dof", [3, 1000])
def test_false_events_an_hour(detect, rng, dof):
    """Two hours at 30 an hour give 60 ± 8."""
    count = len(detect(rng.standard_t(dof, (720_000, 3)), f"{BAND} --false-per-hour 30")[0])
    assert 60 - 3 * 8 < count < 1.3 * 60 + 8


def test_one_speed_may_stand_before_the_file(detect):
    np.save("x.npy", NOISE)
    assert "needs --steering" in detect("--speed 340 x.npy", BAND, 1)[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--band 2 12", "needs --sample-rate"),
        ("--false-per-hour 2", "needs a sample rate"),
        (f"{BAND} --false-per-hour 2 --alpha 0.1", "replaces --alpha"),
        (f"{RANGE} --bearing 10", "--bearing needs"),
        ("--cfar", "--cfar needs"),
    ],
)
def test_options_that_do_not_go_together(detect, flags, message):
    assert message in detect(NOISE, flags, 1)[1]


def test_rolling_with_novelty_is_causal_whatever_the_blocks():
    x = (NOISE + burst(80, 90, 10, 70))[:12_000]
    model = mt.Novelty(sample_rate=100, band=(2, 12))
    rolling = mt.Rolling(mt.NeymanPearson(1e-3), n=160, model=model, memory=8000)
    whole, early = rolling.slide(x, hop=40), rolling.slide(np.split(x[:8500], [7, 3000]), hop=40)
    np.testing.assert_array_equal(early.pvalue, whole.pvalue[: len(early.pvalue)])
    assert not whole.valid[:50].any()
    assert any(abs(event.start - 80) < 0.3 for event in rolling.events(x, hop=40, sample_rate=100))


@pytest.fixture
def recorded(measured, detect):
    def run(name, speeds=None, variable="x"):
        data, file = np.load(measured / f"{name}.npz"), measured / f"{name}.npz"
        flags = "--band {} {}".format(*data.get("band", (1, 5)))
        key = "positions" if "positions" in data else "east_north_m"
        flags += f" --positions {file}:{key} --speed {speeds}" * bool(speeds)
        return *detect(f"{file}:{variable}", flags), data

    return run


def turn(found, expected):
    return abs((np.asarray(found) - expected + 180) % 360 - 180)


@pytest.mark.slow
def test_the_blast_and_the_eruption(recorded):
    found, _, _ = recorded("events/agfa", "200 3000")
    assert (len(found), turn(found.coordinate[0], 277) < 8) == (1, True)
    found, said, _ = recorded("events/bogoslof", "280 450")
    covered = (found.end.clip(400, 720) - found.start.clip(400, 720)).to_numpy()
    assert covered.sum() > 0.8 * 320
    assert (covered == 0).sum() <= 2
    assert "Channel 1 (from 0) seems to be wired in reverse" in said


@pytest.mark.slow
def test_the_p_wave(recorded):
    found, _, data = recorded("events/yka", "3000 30000")
    first = found.iloc[abs(found.start - 2270).argmin()]
    assert abs(first.start - data["event_times"][0]) < 5
    assert turn(first.coordinate, data["event_bearings"][0]) < 5
    assert first.speed == pytest.approx(data["event_speeds"][0], 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["x", "uh3_zne"])
def test_three_small_earthquakes_without_a_geometry(recorded, variable):
    found, _, data = recorded("events/uh", None, variable)
    assert all(abs(found.start - time).min() < 2 for time in data["event_times"])
    assert len(found) <= 3 + 2


@pytest.mark.slow
def test_eight_utterances_and_three_infrasound_arrivals(recorded):
    found, _, data = recorded("events/room", "300 400")
    for time, bearing in zip(data["event_times"], data["event_bearings"], strict=True):
        assert turn(found.coordinate[abs(found.start - time) < 1], bearing).min() < 10
    assert len(found) <= 8 + 2
    found, said, _ = recorded("brp", "280 450")
    for time, bearing in ((430, 318), (700, 250), (830, 321)):
        assert turn(found.coordinate[(found.start < time) & (time < found.end)], bearing).min() < 5
    assert (len(found) <= 3 + 2, "Not judged" in said) == (True, False)


@pytest.mark.parametrize("speed", [120, 2000, None], ids=["slow", "fast", "wind"])
def test_what_fits_no_wave_in_the_range_is_not_parted_into_several(detect, speed):
    wind = 4 * NOISE[::-1] * ((TIMES > 100) & (TIMES < 110))[:, None]
    found, said = detect(NOISE + (burst(100, 110, 10, 70, speed) if speed else wind), RANGE)
    assert found.start.tolist() == [pytest.approx(100, abs=1)]
    assert "fits its direction poorly" in said
    assert ("times the speed" in said) == (speed == 2000)


def test_what_gives_no_noise_to_learn_is_named(detect):
    assert (
        "is constant"
        in detect(NOISE[:20_000, 0] * (TIMES[:20_000] > 120), f"{BAND} --no-guess-gaps", 1)[1]
    )


def test_the_latest_rule_of_novelty_holds_on_its_own(rng):
    rolling = mt.Rolling(mt.NeymanPearson(0.05), n=64, model=mt.Novelty(), memory=32_000)
    rolling.slide(rng.normal(size=(40_000, 4)))
    pvalues = rolling.rule(rng.normal(size=(4000, 64, 4))).pvalue
    # The 500 windows of a memory give a median to ±0.03, and a rate of 0.05 to ±0.01.
    assert np.median(pvalues) == pytest.approx(0.5, abs=0.1)
    assert (pvalues < 0.05).mean() == pytest.approx(0.05, abs=0.035)


STARTS, BEARINGS = [100, 220, 300, 380, 500], [10, 80, 150, 220, 290]


def five_waves(size=3):
    return NOISE + sum(burst(t, t + 5, size, b) for t, b in zip(STARTS, BEARINGS, strict=True))


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize(
    ("rows", "value", "when"),
    [
        (slice(26_000, None), 0, "from 260 s to the end"),
        (slice(0, 26_000), 7, "from 0 s to 260 s"),
        (slice(15_000, 45_000), np.nan, "from 150 s to 450 s"),
        (slice(None), np.nan, "from 0 s to the end"),
    ],
)
def test_the_other_sensors_go_on_where_one_is_flat_or_nan(detect, flags, rows, value, when):
    x = five_waves()
    x[rows, 2] = value
    found, said = detect(x, flags)
    np.testing.assert_allclose(found.start, STARTS, atol=1)
    np.testing.assert_allclose(found.coordinate, BEARINGS, atol=7)
    assert said.count("warning") == 1
    assert f"Channel 2 (from 0) is flat or NaN {when}" in said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*trials hold a NaN")
def test_a_stream_drops_a_sensor_and_takes_it_back_whatever_its_blocks():
    x = five_waves() + 30 * np.random.default_rng(2).normal(size=(SIZE, 1))
    x[15_013:35_000, 2] = 0
    x[55_000:55_500, 2] += 5 * NOISE[:500, 0]
    model = mt.Novelty(sample_rate=100, band=(2, 12))
    rolling = mt.Rolling(mt.NeymanPearson(1e-5), n=160, model=model, memory=16_000)
    with pytest.warns(UserWarning, match="Channel 2 .* from 150.13 s") as caught:
        whole, cut = (
            rolling.events(own, hop=40, sample_rate=100) for own in (x, iter(np.array_split(x, 77)))
        )
    assert sum("flat or NaN" in str(own.message) for own in caught) == 2
    np.testing.assert_allclose([event.start for event in whole], [*STARTS, 550], atol=1)
    assert [event.start for event in cut] == [event.start for event in whole]


@pytest.mark.slow
def test_a_flat_sensor_is_kept_if_the_user_says_so(detect):
    assert "flat or NaN" not in detect(NOISE * [1, 1, 0, 1, 1], f"{BAND} --no-guess-gaps")[1]


@pytest.mark.slow
@pytest.mark.parametrize("period", [20, 4])
def test_a_tone_that_comes_and_goes_is_no_hum(detect, period):
    x = NOISE[:, 0] + 14 * np.sin(2 * np.pi * 7 * TIMES) * (TIMES % period >= period / 2)
    found, _ = detect(x, BAND)
    np.testing.assert_allclose(found.start, np.arange(period / 2, 600, period), atol=0.6)


@pytest.mark.slow
def test_faint_single_waves_have_no_second_source(detect):
    starts = np.arange(20, 590, 14)
    x = NOISE[:, :4] + sum(burst(t, t + 3, 1.5, 37 * t % 360) for t in starts)[:, :4]
    np.savetxt("xy.csv", POSITIONS[:4])
    found, _ = detect(x, RANGE)
    nearest = abs(found.start.to_numpy()[:, None] - starts[None]).argmin(1)
    assert len({*nearest}) == len(found) > 35


@pytest.mark.slow
def test_heartbeats_are_counted(detect, measured):
    found, said = detect(f"{measured}/events/ecg.npz:x", "")
    beats = np.load(measured / "events/ecg.npz")["event_times"]
    np.testing.assert_allclose(found.start, beats, atol=0.15)
    assert "windows of 32 are used" in said


def test_the_default_hop_does_not_warn_of_itself(detect):
    assert "warning" not in detect(NOISE[:-1], BAND)[1]


INPUTS = Path(__file__).parents[1] / "inputs"


@pytest.mark.parametrize(
    ("positions", "notes"), [("stations.xml", 0), ("fdsn_channels.txt", 0), ("extra_column.csv", 1)]
)
@pytest.mark.slow
def test_an_array_as_a_data_centre_delivers_it(detect, positions, notes):
    files = " ".join(f"{INPUTS}/N{k}.mseed" for k in (3, 1, 4, 2))
    found, said = detect(
        files, f"--positions {INPUTS / positions} --band 1 5 --speed 280 450 --utc"
    )
    (event,) = found.itertuples()
    assert event[-1].startswith("2021-03-04T05:06:40.")
    assert event.coordinate == pytest.approx(70, abs=2)
    assert said.count("warning") == said.count("'input_number'") == notes


def test_utc_needs_a_start(detect):
    assert "says when it starts" in detect(NOISE, f"{BAND} --utc", 1)[1]


@pytest.mark.parametrize(
    "flags", ["--dopplers 1000000", "--bearings 1000000", "--sample-rate 1e300"]
)
def test_absurd_numbers_are_refused_at_once(flags, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(f"detect x.npy {flags}".split())
    assert flags.split()[0] in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "left"), [(RANGE, 1), (RANGE, 2), (SPEED, 2)])
def test_too_few_sensors_give_no_bearing(detect, flags, left):
    x = five_waves(6)
    x[26_000:, left:] = 0
    found, _ = detect(x, flags)
    np.testing.assert_allclose(found.start, STARTS, atol=1)
    np.testing.assert_allclose(found.coordinate, BEARINGS[:2] + [np.nan] * 3, atol=7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "start"),
    [(slice(20_000, 40_000), 405), (slice(6000, None), 30), (slice(0, 54_000), 570)],
)
def test_a_sensor_is_heard_whenever_it_works(detect, rows, start):
    x = NOISE.copy()
    x[100 * start :][:400, 2] *= 20
    x[rows, 2] = 0
    np.testing.assert_allclose(detect(x, BAND)[0].start, [start], atol=1)


@pytest.mark.slow
def test_a_sensor_at_its_limit_for_a_while_has_not_failed(detect):
    x = NOISE.copy()
    x[30_000:30_600, 0] = np.repeat([100, -100], 300)
    found, said = detect(x, BAND)
    assert found.start[0] == pytest.approx(300, abs=1)
    assert "flat or NaN" not in said
