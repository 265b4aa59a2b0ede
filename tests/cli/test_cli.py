import io
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mtjax as mt
from mtjax._cli import cache
from mtjax._cli.main import main
from mtjax._comparison import compare
from mtjax._live import slider

pytestmark = pytest.mark.filterwarnings("ignore::mtjax.FitWarning")
INPUTS = Path(__file__).parents[1] / "io/recordings/inputs/declared"


@pytest.fixture
def files(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.chdir(tmp_path)
    x0, x1 = rng.normal(size=(1000, 3)), rng.normal(0.5, 1.5, (1000, 3))
    np.save("h0.npy", x0)
    np.save("h1.npy", x1)
    np.savetxt("a.csv", np.ones(3))
    np.savetxt("zero.csv", np.zeros(3))
    table = pd.DataFrame(np.vstack([x0, x1]), columns=list("abc"))
    table.assign(eyes=np.repeat(["open", "shut"], 1000)).to_csv("both.csv", index=False)
    return x0, x1


def run(line):
    return main(line.split())


@pytest.mark.parametrize(
    ("line", "criterion", "options"),
    [
        ("h0.npy h1.npy --alpha 0.1 --confidence 0.8", mt.NeymanPearson(0.1), {"confidence": 0.8}),
        ("both.csv --label eyes --h1-label shut --prior0 0.7", mt.Bayes(0.7), {}),
        (
            "h0.npy h1.npy --steering a.csv",
            mt.NeymanPearson(0.05),
            {"model": mt.Detection(np.ones(3))},
        ),
        (
            "h0.npy h1.npy --signals zero.csv a.csv --loss10 2 --family constant",
            mt.Bayes(loss10=2),
            {"model": mt.Classification(np.zeros(3), np.ones(3)), "family": mt.Constant},
        ),
    ],
)
def test_fit_gives_the_librarys_rule(files, capsys, line, criterion, options):
    assert run(f"fit {line} -n 10 -o rule.npz") == 0
    expected = mt.fit(*files, criterion, n=10, **options)
    assert str(expected) in capsys.readouterr().out
    assert mt.load("rule.npz").threshold == expected.threshold


@pytest.mark.parametrize(
    ("line", "model"),
    [
        ("--steering a.csv --cfar", mt.AdaptiveDetection(np.ones(3), cfar=True)),
        ("--bank bank.csv --snr-db 3", mt.Scan([[1, 1, 1], [1, -1, 0]], snr_db=3)),
    ],
)
def test_fit_takes_noise_alone(files, capsys, line, model):
    np.savetxt("bank.csv", [[1, 1, 1], [1, -1, 0]])
    assert run(f"fit h0.npy {line} -n 10 -o rule.npz") == 0
    expected = mt.fit(files[0], None, mt.NeymanPearson(0.05), n=10, model=model)
    assert str(expected) in capsys.readouterr().out
    assert str(mt.load("rule.npz")) == str(expected)


def test_detect_writes_events_from_a_file_and_from_standard_input(files, capsys, monkeypatch):
    x = np.random.default_rng(1).normal(size=(1500, 3)).astype(np.float32)
    x[1000:1030] += 20 * x[:30, :1]
    np.save("x.npy", x)
    line = "--steering a.csv -n 20 --memory 800 --alpha 1e-4"
    assert run(f"detect x.npy {line} -o events.csv --plot events.png") == 0
    found = pd.read_csv("events.csv")
    assert found.start[found.peak.idxmax()] < 1000 < 1030 < found.end[found.peak.idxmax()]

    class Pipe:
        """Gives odd pieces, and notes what has been written by the time of each."""

        def __init__(self):
            self.buffer, self.rest, self.written = self, x.tobytes(), []

        def read1(self, size):
            self.written.append(capsys.readouterr().out)
            piece, self.rest = self.rest[:1001], self.rest[1001:]
            return piece

    monkeypatch.setattr(sys, "stdin", pipe := Pipe())
    assert run(f"detect - --raw rf32 --raw-channels 3 {line}") == 0
    assert "".join(pipe.written[:-2]) == Path("events.csv").read_text()


LIVE = "detect - --raw rf32 --raw-channels 3 --steering a.csv -n 20 --memory 800 --alpha 1e-4"


def two_events():
    """Samples that hold one event, and end within a second."""
    x = np.random.default_rng(1).normal(size=(1500, 3)).astype(np.float32)
    for rows in (slice(1000, 1030), slice(1470, 1500)):
        x[rows] += 20 * x[:30, :1]
    return x.tobytes()


class Interrupted:
    """Standard input that gives this data, and then calls `end`."""

    def __init__(self, data, end):
        self.buffer, self.pieces, self.end = self, [data] * bool(data), end

    def read1(self, size):
        return self.pieces.pop() if self.pieces else self.end()


@pytest.mark.parametrize(("number", "name"), [(signal.SIGINT, "e.csv"), (signal.SIGTERM, "e.json")])
def test_a_signal_ends_a_live_stream_and_keeps_its_events(files, monkeypatch, number, name):
    so_far, before = [], signal.getsignal(number)

    def stop():
        so_far.append(Path(name).read_text())
        signal.raise_signal(number)
        raise AssertionError("the signal did not end the read")

    monkeypatch.setattr(sys, "stdin", Interrupted(two_events(), stop))
    assert run(f"{LIVE} -o {name}") == 0
    found = (pd.read_csv if name.endswith("csv") else pd.read_json)(name)
    assert found.start[0] < 1000 < 1030 < found.end[0] < found.start[1] < 1470
    assert found.end[1] == 1500
    assert str(found.start[0]) in so_far[0]
    assert str(found.start[1]) not in so_far[0]
    assert so_far[0].endswith("\n")
    assert signal.getsignal(number) == before


def test_a_live_stream_that_fails_keeps_its_events_or_the_old_table(files, monkeypatch, capsys):
    def fail():
        raise ValueError("the device has gone")

    Path("e.json").write_text("old")
    monkeypatch.setattr(sys, "stdin", Interrupted(two_events()[:1200], fail))
    assert (run(f"{LIVE} -o e.json"), Path("e.json").read_text()) == (1, "old")
    monkeypatch.setattr(sys, "stdin", Interrupted(two_events(), fail))
    assert (run(f"{LIVE} -o e.json"), len(pd.read_json("e.json"))) == (1, 2)
    early = Interrupted(two_events()[:600], lambda: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(sys, "stdin", early)
    assert (run(f"{LIVE} -o e.json"), Path("e.json").read_text()) == (0, "[]\n")
    assert "Nothing was decided" in capsys.readouterr().err


@pytest.mark.slow
def test_a_process_that_waits_on_its_pipe_is_stopped_by_sigterm(files):
    command = [sys.executable, "-m", "mtjax", *LIVE.split(), "-o", "e.csv", "--no-cache"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        process.stdin.write(two_events())
        process.stdin.flush()
        while process.poll() is None and not (
            Path("e.csv").exists() and "\n9" in Path("e.csv").read_text()
        ):
            time.sleep(0.1)
        process.terminate()
        process.terminate()  # as a wrapper that passes on a group's signal would
        assert process.wait(60) == 0
    assert len(pd.read_csv("e.csv")) == 2


@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning")
@pytest.mark.slow
def test_the_guessing_of_gaps_can_be_turned_off(files, capsys):
    x = files[1].copy()
    x[500:600] = x[499]
    np.save("held.npy", x)

    def invalid(line):
        assert run(f"apply {line} held.npy -o out.csv") == 0
        return (pd.read_csv("out.csv").valid == 0).sum()

    assert run("fit h0.npy h1.npy -n 10 -o on.npz") == 0
    assert run("fit h0.npy held.npy -n 10 -o off.npz --no-guess-gaps") == 0
    assert run("calibrate on.npz h0.npy -o new.npz --no-guess-gaps --no") == 0
    lines = ("on.npz", "on.npz --no-guess-gaps", "off.npz", "new.npz")
    assert list(map(invalid, lines)) == [11, 0, 0, 0]
    for flag in ("", "--no-guess-gaps"):
        assert run(f"detect held.npy --steering a.csv -n 10 --hop 10 --memory 1600 {flag}") == 0
        assert ("Decided 100 of 100" in capsys.readouterr().err) == bool(flag)


@pytest.mark.parametrize(("packet", "rows"), [(64, 10), (256, 7)])
def test_stamps_in_packets_cannot_take_all_the_windows(files, capsys, packet, rows):
    count = np.arange(1000)
    stamps = count // packet * packet / 1000 + count % packet * 2e-6
    pd.DataFrame(files[0], stamps, list("abc")).to_csv("x.csv", index_label="time")
    assert run("fit h0.npy h1.npy -n 100 -o rule.npz") == 0
    with warnings.catch_warnings(action="ignore"):
        assert mt.load("rule.npz").slide(mt.io.read("x.csv")).valid.sum() == rows
        assert mt.io.read("x.csv", breaks=False).breaks == ()
    for flag, expected in (("", rows), ("--no-breaks", 10)):
        assert run(f"apply rule.npz x.csv -o out.csv {flag}") == 0
        assert len(pd.read_csv("out.csv")) == expected
    assert ("so they are ignored" in capsys.readouterr().err) == (packet < 100)


def test_calibrate_gives_a_saved_rule_a_new_threshold(files):
    rule = mt.fit(*files, mt.NeymanPearson(0.05), n=10, confidence=0.8)
    mt.save("rule.npz", rule)
    assert run("calibrate rule.npz h1.npy -o new.npz") == 0
    expected = mt.calibrate(rule.test, rule.criterion, n=10, h0=files[1], confidence=0.8)
    assert mt.load("new.npz").threshold == expected.threshold > rule.threshold


def test_fit_takes_several_files_and_trials(files, capsys):
    trials = files[1].reshape(20, 50, 3)
    np.savez("epochs.npz", mne=trials.swapaxes(1, 2), ours=trials, fs=250)
    for name, part in (("run1", files[0][:600]), ("run2", files[0][600:])):
        np.save(name, part)
    model, parts = mt.Discriminant(lags=2, adam=False), np.split(files[0], [600])
    expected = mt.fit(parts, trials, mt.NeymanPearson(0.05), n=10, model=model)
    for h0 in ("run1.npy,run2.npy", "run*.npy"):
        assert run(f"fit {h0} epochs.npz:ours -n 10 --lags 2 --untuned -o rule.npz") == 0
        assert mt.load("rule.npz").threshold == expected.threshold
    capsys.readouterr()
    assert run("apply rule.npz epochs.npz:ours --hop 15") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found.start.tolist() == [50 * k + t for k in range(20) for t in (0, 15, 30)]
    windows = np.stack([files[1][start : start + 10] for start in found.start])
    np.testing.assert_allclose(found.statistic, expected(windows).statistic, atol=1e-4)
    assert run("fit run*.npy h1.npy -n 10 -o run2.npy") == 1
    assert run("fit epochs.npz:mne epochs.npz:mne -n 10 -o rule.npz") == 1
    assert "pass --channels-as-rows" in capsys.readouterr().err
    assert run("fit epochs.npz:mne epochs.npz:mne -n 10 --channels-as-rows -o rule.npz") == 0
    assert (mt.load("rule.npz").channels, mt.load("rule.npz").sample_rate) == (3, 250)


@pytest.mark.slow
def test_compare_prints_the_librarys_table(files, capsys, monkeypatch):
    every = compare.own_trainers
    monkeypatch.setattr(compare, "own_trainers", lambda *a, **k: {"ANMF": every(*a, **k)["ANMF"]})
    assert run("compare h0.npy --steering a.csv -n 10 --snr-db 0 --plot roc.png") == 0
    goal = mt.NeymanPearson(0.05)
    expected = mt.compare(files[0], None, goal, n=10, steering=np.ones(3), snr_db=0)
    assert str(expected) in capsys.readouterr().out
    assert Path("roc.png").read_bytes()[:4] == b"\x89PNG"


def test_apply_writes_each_window(files, capsys, monkeypatch):
    rule, x = mt.fit(*files, mt.NeymanPearson(0.05), n=10), np.vstack(files)[900:1105]
    x[0, 0] = np.nan
    mt.save("rule.npz", rule)
    np.save("x.npy", x)
    monkeypatch.setattr(slider, "_RESULTS", 160)
    with pytest.warns(RuntimeWarning):
        expected = rule(np.stack([x[i : i + 10] for i in range(0, 196, 4)]))
    assert run("apply rule.npz x.npy --hop 4 --plot t.png") == 0
    printed = capsys.readouterr()
    assert "49 windows" in printed.err
    assert "1 not valid" in printed.err
    assert "remainder of 3" in printed.err
    assert run("apply rule.npz x.npy --hop 4 -o out.json") == 0
    with open("out.json") as file, open("t.png", "rb") as image:
        records = json.load(file, parse_constant=pytest.fail)
        assert image.read(4) == b"\x89PNG"
    for table in (pd.read_csv(io.StringIO(printed.out)), pd.DataFrame(records)):
        assert table.start.tolist() == list(range(0, 196, 4))
        for name, values in vars(expected).items():
            np.testing.assert_allclose(table[name].astype(float), values, 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit h0.npy absent.npy -n 10 -o out", "no file absent.npy"),
        ("fit h0.npy h1.npy -n 10 --alpha 2 -o out", "alpha"),
        ("fit h0.npy h1.npy -n 10 --alpha 0.1 --prior0 0.5 -o out", "Drop one"),
        ("fit h0.npy h1.npy -n 10 --model detection -o out", "--steering"),
        ("fit h0.npy h1.npy -n 10 --channels-as-rows -o out", "transposed"),
        ("fit h0.npy -n 10 -o out", "--label"),
        ("fit both.csv --label eyes -n 10 -o out", "--h1-label: 'open', 'shut'"),
        ("fit h0.npy h1.npy -n 10 -o h0.npy", "overwritten"),
        ("fit h0.npy h1.npy -n 10 -o nowhere/out", "folder"),
        ("apply h0.npy h1.npy -o out", "cannot be read as a saved rule"),
        ("compare h0.npy -n 10 --plot out", "--steering"),
        ("reproduce 9 --out out", "no figure"),
    ],
)
def test_an_error_is_one_line_and_harms_nothing(files, tmp_path, capsys, line, message):
    (tmp_path / "out").write_text("old")
    assert run(line) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert (tmp_path / "out").read_text() == "old"


@pytest.mark.parametrize(
    "option", ["-n 1000000000", "--dopplers 10000000", "--columns 0-1000000000"]
)
def test_an_absurd_size_is_refused_before_any_file_is_read(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        run(f"fit absent.npy -n 10 -o out {option}")
    (error,) = capsys.readouterr().err.splitlines()
    assert "at most" in error


@pytest.mark.parametrize(
    "command", ["", "demo", "detect", "fit", "apply", "calibrate", "compare", "reproduce"]
)
def test_help_has_examples_and_does_not_import_jax(command):
    line = [sys.executable, "-X", "importtime", "-m", "mtjax", *command.split(), "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning")
def test_apply_matches_names_and_writes_events(files, capsys):
    assert run("fit both.csv --label eyes --h1-label shut -n 10 --alpha 1e-3 -o rule.npz") == 0
    x = np.vstack([files[0][:300], 2 * files[1][:50], files[0][300:]])
    pd.DataFrame(x[:, ::-1], columns=list("cba")).to_csv("x.csv", index=False)
    capsys.readouterr()
    assert run("apply rule.npz x.csv --hop 5 --events --sample-rate 50") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = pd.DataFrame(mt.load("rule.npz").events(x, hop=5, sample_rate=50))
    np.testing.assert_allclose(found, expected.drop(columns="cell"), 1e-5)
    assert ((found.start <= 6) & (found.end >= 7)).any()


@pytest.mark.parametrize(("name", "seconds"), [("gap.csv", 66.0), ("gap.sigmf-meta", 61.5)])
@pytest.mark.filterwarnings("ignore::mtjax.DriftWarning", "ignore:Left out")
def test_events_carry_the_files_time_and_no_window_crosses_a_break(files, capsys, name, seconds):
    x = mt.io.read(INPUTS / name)
    noise = x[:1400]
    loud = 3 * np.asarray(noise)
    rule = mt.fit(noise, loud, mt.NeymanPearson(1e-4), n=30, family=mt.Constant)
    mt.save("rule.npz", rule)
    with pytest.warns(RuntimeWarning, match="2 of 198 trials"):
        (event,) = rule.events(x, hop=10)
    assert event.start == pytest.approx(seconds, abs=30 / x.sample_rate)
    with warnings.catch_warnings(action="ignore"), pytest.warns(UserWarning, match="last 20 snap"):
        rule.events([x[:1000], x[1000:]])
    assert run(f"apply rule.npz {INPUTS / name} --hop 10 --events") == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).start.tolist() == [event.start]
    assert run(f"apply rule.npz {INPUTS / name} --hop 10") == 0
    starts = pd.read_csv(io.StringIO(capsys.readouterr().out)).start
    assert {*range(0, 1971, 10)} - {*starts} == {980, 990}


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.filterwarnings("ignore:Left out")
def test_a_rule_that_was_fitted_with_a_trigger_keeps_working(files, capsys, is_named):
    frames = [pd.DataFrame(x.round(3), columns=["a", "Marker", "c"]) for x in files]
    frames = [frame.assign(Marker=1.0 * (np.arange(1000) % 2)) for frame in frames]
    frames[0].to_csv("x.csv", index=False)
    rule = mt.fit(*(x if is_named else x.to_numpy() for x in frames), mt.NeymanPearson(0.05), n=10)
    mt.save("rule.npz", rule)
    x, expected = mt.io.read("x.csv"), rule.slide(frames[0]).statistic
    assert x.shape == (1000, 2)
    np.testing.assert_allclose(rule.slide(x).statistic, expected, 1e-6)
    np.testing.assert_allclose(rule(x[10:20]).statistic, expected[1], 1e-4)
    assert mt.calibrate(rule, h0=x).channels == 3
    assert run("apply rule.npz x.csv") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).statistic
    np.testing.assert_allclose(found, expected, 1e-4)


def test_a_merged_label_names_all_its_rows(files, capsys):
    assert run(f"fit {INPUTS}/merged.xlsx --label class --h1-label rest -n 10 -o rule.npz") == 0
    assert "Fitted on 100 and 100 snapshots" in capsys.readouterr().out


def test_the_users_text_stays_text(files, capsys):
    np.savez("x.npz", **{"x0": files[0], "x1": files[1], "\x1b[31m": files[1]})
    for name, header in (("p", "x0,x1,raw="), ("q", "x0,\x1b[31m,c")):
        np.savetxt(f"{name}.csv", files[0][:3], delimiter=",", header=header, comments="")
    for line, expected in [
        ("x.npz x.npz", r"x0 (1000, 3), x1 (1000, 3), \x1b[31m (1000, 3). Choose with FILE:NAME"),
        ("p.csv p.csv --columns z", "'x0', 'x1', 'raw='"),
        ("p.csv q.csv", r"H1 have other names than those of H0"),
        ("p.csv q.csv", r"'\x1b[31m' for 'x1'"),
    ]:
        assert run(f"fit {line} -n 10 -o out") == 1
        assert expected in capsys.readouterr().err


def test_a_rule_that_was_fitted_with_a_clock_still_applies(files, capsys):
    x = np.c_[np.arange(1000) / 1000, files[0][:, :2]]
    np.savetxt("x.csv", x, delimiter=",")
    rule = mt.fit(x, files[1], mt.NeymanPearson(0.05), n=10)
    mt.save("rule.npz", rule)
    assert run("apply rule.npz x.csv") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out)).statistic
    np.testing.assert_allclose(found, rule(x.reshape(-1, 10, 3)).statistic, 1e-4)


@pytest.mark.parametrize("output", ["r.sigmf-data", "r.sigmf-meta", "data.bin", "link"])
def test_no_output_replaces_a_file_of_an_input(files, capsys, output):
    Path("r.sigmf-meta").write_text('{"global": {"core:dataset": "data.bin"}}')
    for name in ("r.sigmf-data", "data.bin"):
        Path(name).write_text("samples")
    Path("link").hardlink_to("data.bin")
    assert run(f"apply rule.npz r.sigmf-meta -o {output}") == 1
    assert "would be overwritten" in capsys.readouterr().err


@pytest.mark.slow
def test_the_program_appends_to_a_log_and_survives_its_cache(files, tmp_path):
    mt.save("rule.npz", mt.fit(*files, mt.NeymanPearson(0.05), n=10))

    def program(folder, *options):
        Path("log").write_text("before\n")
        line = [sys.executable, "-m", "mtjax", "apply", "rule.npz", "h0.npy", "-o", "/dev/stdout"]
        settings = os.environ | {
            "XDG_CACHE_HOME": str(tmp_path / folder),
            "HOME": str(tmp_path / folder),
        }
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        with open("log", "a") as log:
            done = subprocess.run(
                [*line, *options], stdout=log, stderr=subprocess.PIPE, env=settings, check=True
            )
        assert len(done.stderr.splitlines()) == 1
        assert Path("log").read_text().startswith("before\nstart,statistic")
        return list((tmp_path / folder).rglob("*-cache"))

    assert not program("off", "--no-cache")
    assert not program("h0.npy")
    entries = program("on")
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert not program("on")


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
def test_the_cache_is_used_only_where_it_is_wanted_and_private(tmp_path, monkeypatch, variable):
    settings, folder = {}, tmp_path / "mtjax/compiled"
    monkeypatch.setattr("jax.config.update", settings.__setitem__)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv(variable, str(tmp_path if "XDG" in variable else folder))

    def is_on(is_wanted=True):
        cache.open_cache(is_wanted=is_wanted)
        return settings["jax_enable_compilation_cache"]

    assert is_on()
    assert not is_on(False)
    for place, mode in ((folder, 0o770), (folder, 0o1777), (folder.parent, 0o777)):
        place.chmod(mode)
        with pytest.warns(UserWarning, match="others could put code"):
            assert not is_on()
        place.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: 54321)
    with pytest.warns(UserWarning, match="others could put code"):
        assert not is_on()


def test_the_cache_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (1000 - age, 1000 - age))
    cache.trim(tmp_path, is_damaged=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.heavy
@pytest.mark.slow
def test_the_demo(capsys):
    with warnings.catch_warnings(action="error", category=mt.FitWarning):
        assert run("demo") == 0
    ours, plain = (line.split()[1:] for line in capsys.readouterr().out.splitlines()[-2:])
    assert float(ours[0]) > 0.75
    assert float(ours[1]) < 0.003
    assert float(plain[0]) < 0.01


@pytest.mark.slow
def test_the_measured_files(measured, tmp_path, capsys):
    radar, eeg = measured / "ipix30.npz", measured / "eeg-eye-state.csv"
    data, table = np.load(radar), np.loadtxt(eeg, delimiter=",", skiprows=1)
    cases = [
        (
            [f"{radar}:clutter", f"{radar}:target"],
            (data["clutter"], data["target"]),
            f"{radar}:target",
            data["target"],
        ),
        (
            [str(eeg), "--label", "class"],
            [table[table[:, 14] == k, :14] for k in (0, 1)],
            str(eeg),
            table[:, :14],
        ),
    ]
    for inputs, training, name, x in cases:
        path, out = str(tmp_path / "rule.npz"), str(tmp_path / "out.csv")
        assert main(["fit", *inputs, "-n", "32", "--alpha", "0.05", "-o", path]) == 0
        assert main(["apply", path, name, "-o", out]) == 0
        rule = mt.fit(*training, mt.NeymanPearson(0.05), n=32)
        expected = rule(x[: len(x) // 32 * 32].reshape(-1, 32, x.shape[1]))
        np.testing.assert_allclose(pd.read_csv(out).statistic, expected.statistic, 1e-4, 1e-5)
        np.testing.assert_array_equal(pd.read_csv(out).reject, expected.reject)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["east_north", "north_east", "lat_lon", "sensor_xy"])
def test_a_wave_keeps_its_bearing_however_the_positions_are_written(capsys, name):
    folder = INPUTS.with_name("arrays")
    line = f"detect {folder}/wave318.npy --positions {folder}/{name}.csv --band 1 5 --speed 340"
    assert run(f"{line} --sample-rate 20 --bearings 60 --memory 6000") == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).coordinate.tolist() == [318]
