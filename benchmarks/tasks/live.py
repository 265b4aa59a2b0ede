"""Without a training recording: `Rolling` on changing seas, `mtjax detect`, and the drift watch."""

import contextlib
import io
import json
import warnings

import numpy as np
from obspy.signal import filter, trigger

import mtjax as mt
from mtjax._cli.main import main
from tasks.common import Row, data_file, gaussian_signal, load, seas, windows

ALPHA, N, MEMORY, HOP, BLOCK = 0.02, 32, 8192, 8, 1024
GOAL, LEVELS = mt.NeymanPearson(ALPHA), np.arange(-30.0, 41, 3)
GAINS = np.float32([0, *10 ** (LEVELS / 20)])[:, None, None, None]


def level_for(powers):
    return np.interp(0.7, np.maximum.accumulate(powers), LEVELS)


def on_changing_seas(a, x, target, size):
    """For each sea's second half, our false alarms over α and the dB more that the ANMF needs.

    It is refitted on the same memory, and set to the false-alarm rate that we had. A target is
    added to one window at a time, so neither learns it.
    """
    rolling, found = mt.Rolling(GOAL, n=N, model=mt.AdaptiveDetection(a), memory=MEMORY), []
    ends = np.arange(BLOCK, len(x), BLOCK)
    # After a window past each end, `rolling.rule` is the rule for the next block.
    for end, _ in zip(ends, rolling.stream(np.split(x, ends + N), hop=HOP), strict=False):
        if end % size < size // 2 or rolling.rule is None:
            continue
        own, past = slice(end, end + BLOCK), x[end - MEMORY : end]
        trials = windows(x[own], N, HOP) + GAINS * windows(target[own], N, HOP)
        anmf = mt.baselines.ANMF.fit(past, a)
        scale = np.quantile(np.asarray(anmf(windows(past, N, HOP))), 1 - ALPHA)
        found.append((end // size, rolling.rule(trials).reject, anmf(trials) / scale))
    for sea in range(len(x) // size):
        ours, theirs = (np.hstack([f[k] for f in found if f[0] == sea]) for k in (1, 2))
        threshold = np.quantile(theirs[0], 1 - max(ours[0].mean(), 0.002))
        gap = level_for((theirs[1:] > threshold).mean(1)) - level_for(ours[1:].mean(1))
        yield ours[0].mean() / ALPHA, gap


def rolling(_):
    parts = list(seas().values())
    x, size = np.concatenate(parts), len(parts[0])
    scale = np.repeat([np.median(abs(p - p.mean())) for p in parts], size)[:, None]
    for doppler in (-0.25, 0.06, 0.4):
        a = np.asarray(mt.sim.doppler_steering(8, doppler))
        target = scale * gaussian_signal((len(x),), a)
        alarms, gaps = np.transpose(list(on_changing_seas(a, x, target, size)))
        task = f"four seas, Doppler {doppler:g}; {alarms.max():.1f} α on the worst"
        yield Row(task.replace("-", "−"), "dB", 0.0, {"ANMF": gaps.mean()}, alarms.mean())


def sta_lta(x, rate, band):
    """ObsPy's recursive trigger on the band's energy, over 8 and 80 cycles of its width."""
    passed = [filter.bandpass(c - c[0], band[0], min(band[1], 0.45 * rate), rate) for c in x.T]
    short = max(round(8 * rate / (band[1] - band[0])), round(0.05 * rate))
    ratio = trigger.recursive_sta_lta(np.linalg.norm(passed, axis=0), short, 10 * short)
    return np.reshape(trigger.trigger_onset(ratio, 3.5, 1.5), (-1, 2)) / rate


def detected(file, data, speed):
    """The spans of what `mtjax detect` finds with its defaults."""
    line = f"detect {file}:x --positions {file}:positions --speed {speed} --format json"
    line += " --band {} {} --sample-rate {}".format(*data["band"], data["fs"])
    line += " -n 1024" * bool(data["fs"] > 1000)  # the default would take minutes on audio
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert main(line.split()) == 0, line
    return np.reshape([(e["start"], e["end"]) for e in json.loads(out.getvalue())], (-1, 2))


def events(_):
    """An event is found if an alarm overlaps it. A false one overlaps none."""
    for name, task in {
        "agfa": "a blast",
        "bogoslof": "an eruption",
        "yka": "an earthquake's P wave",
        "room": "eight utterances",
    }.items():
        data = load(f"events/{name}")
        starts = data["event_times"]
        # The earthquake's later phases and their coda count as neither found nor false.
        ends, known = (
            (starts + 30, starts[0] + [[0, np.inf]])
            if name == "yka"
            else (data["event_ends"], None)
        )
        wanted = np.column_stack([starts, ends])[: 1 if name == "yka" else None]
        known = wanted if known is None else known
        speed = data["event_speeds"][0] if "event_speeds" in data else 343
        spans = (
            detected(data_file(f"events/{name}.npz"), data, speed),
            sta_lta(data["x"].astype(float), float(data["fs"]), data["band"]),
        )

        def overlaps(own, others):
            return (own[:, None, 0] < others[:, 1]) & (own[:, None, 1] > others[:, 0])

        found = [float(overlaps(own, wanted).any(0).sum()) for own in spans]
        false = [float((~overlaps(own, known).any(1)).sum()) for own in spans]
        yield Row(task, "found", found[0], {"STA/LTA": found[1]})
        yield Row(task, "false events", false[0], {"STA/LTA": false[1]})


def drift(_):
    """A rule from the first half of each sea, on the second half of each, at three Dopplers."""
    halves, found = [np.split(x, 2) for x in seas().values()], []
    for doppler in (-0.25, 0.06, 0.4):
        model = mt.AdaptiveDetection(mt.sim.doppler_steering(8, doppler))
        for rule in (mt.fit(first, None, GOAL, n=N, model=model) for first, _ in halves):
            for _, later in halves:
                with warnings.catch_warnings(record=True, action="always") as caught:
                    rate = float(rule.slide(later, hop=HOP).reject.mean()) / ALPHA
                found.append((rate, any(w.category is mt.DriftWarning for w in caught)))
    rates, warned = np.transpose(found)
    for name, low, high in (
        ("over 2.5 α", 2.5, np.inf),
        ("0.25 to 2.5 α", 0.25, 2.5),
        ("under 0.25 α", 0, 0.25),
    ):
        own = warned[(rates >= low) & (rates < high)]
        yield Row(f"{len(own)} runs with false alarms of {name}", "share warned", own.mean())
