"""`mtjax detect` with its defaults, beside ObsPy's STA/LTA trigger followed by its f-k analysis."""

import contextlib
import io
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import obspy
from obspy.signal import array_analysis, filter, trigger
from scipy.signal import windows

from mtjax._cli.main import main
from tasks.common import Row, load


class Scene(NamedTuple):
    """A recording; its events as start, end and bearing; the speeds to look at; and in seconds, a
    quiet stretch and the part of an event of which scaled copies are made."""

    file: str
    events: list
    speeds: tuple | None
    quiet: tuple
    copied: tuple
    coda: float = 0  # for so long after an event, an alarm is neither right nor false


ROOM = zip((10, 17, 24, 31, 38, 45, 52, 52), (30, 120, 300, 75, 160, 255, 0, 100), strict=True)
SCENES = {
    "a blast": Scene("events/agfa", [(25, 42, 277)], (200, 3000), (0, 24), (24.5, 28)),
    "an eruption": Scene("events/bogoslof", [(400, 720, 65)], (280, 450), (770, 1200), (600, 650)),
    "a P wave": Scene(
        "events/yka", [(2269, 2300, 305.6)], (3e3, 3e4), (500, 1200), (2268, 2300), np.inf
    ),
    "three small earthquakes": Scene(
        "events/uh", [(t, t + 5, None) for t in (29.5, 177.6, 206.8)], None, (95, 175), (29, 34)
    ),
    "eight utterances": Scene(
        "events/room", [(t, t + 1.25, b) for t, b in ROOM], (300, 400), (0.1, 9.9), (10, 11.25)
    ),
    "three infrasound arrivals": Scene(
        "brp", [(420, 440, 318), (590, 790, 250), (805, 900, 321)], (280, 450), (0, 350), (420, 435)
    ),
}


def ours(x, rate, band, positions=None, speeds=None):
    """Each event's start, end and bearing."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        np.savez(file := Path(folder, "a.npz"), x=x, fs=rate, xy=positions if speeds else 0)
        line = f"detect {file}:x --band {band[0]} {band[1]} --format json"
        line += f" --positions {file}:xy --speed {speeds[0]} {speeds[1]}" if speeds else ""
        assert main(line.split()) == 0, line
    found = [
        (e["start"], e["end"], e.get("coordinate", np.nan)) for e in json.loads(out.getvalue())
    ]
    return np.reshape(found, (-1, 3))


def f_k(x, rate, band, positions, speeds):
    """The bearing of the most coherent of a few windows of x."""
    stream = obspy.Stream([obspy.Trace(c.copy(), {"sampling_rate": rate}) for c in x.T])
    for trace, (east, north) in zip(stream, positions / 1000, strict=True):
        trace.stats.coordinates = obspy.core.AttribDict(x=east, y=north, elevation=0)
    length, most, stats = (
        min(len(x) / rate / 2, 64 / (band[1] - band[0])),
        1000 / speeds[0],
        stream[0].stats,
    )
    found = array_analysis.array_processing(
        stream,
        length,
        0.5,
        -most,
        most,
        -most,
        most,
        most / 60,
        -1e9,
        -1e9,
        *band,
        stats.starttime,
        stats.endtime,
        0,
        coordsys="xy",
    )
    return found[found[:, 1].argmax(), 3] % 360


def theirs(x, rate, band, positions=None, speeds=None):
    """The recursive trigger on the band's energy, over 8 and 80 cycles of its width."""
    passed = [filter.bandpass(c - c[0], band[0], min(band[1], 0.45 * rate), rate) for c in x.T]
    short = max(round(8 * rate / (band[1] - band[0])), round(0.05 * rate))
    ratio = trigger.recursive_sta_lta(np.linalg.norm(passed, axis=0), short, 10 * short)
    found = []
    for on, off in trigger.trigger_onset(ratio, 3.5, 1.5):
        part = x[max(on - short, 0) : min(off + 2 * short, on + 10 * short)]
        found.append(
            (on / rate, off / rate, f_k(part, rate, band, positions, speeds) if speeds else np.nan)
        )
    return np.reshape(found, (-1, 3))


def overlaps(found, spans, after=0):
    """`(found, spans)`. An alarm that only ends where a span begins does not overlap it."""
    return (found[:, None, 0] < spans[:, 1] + after) & (found[:, None, 1] > spans[:, 0] + 0.1)


def faintest(detector, x, rate, band, scene):
    """The least gain in dB at which a copy of the event is found in the quiet stretch."""
    quiet, event = (x[round(a * rate) : round(b * rate)] for a, b in (scene.quiet, scene.copied))
    event = (event - event.mean(0)) * windows.tukey(len(event), 0.1)[:, None]
    first, low, high = 2 * len(quiet) // 3, -80.0, 16.0
    span = np.array([[first, first + len(event)]]) / rate
    for _ in range(7):
        middle, copy = (low + high) / 2, quiet.copy()
        copy[first : first + len(event)] += 10 ** (middle / 20) * event
        low, high = (
            (low, middle) if overlaps(detector(copy, rate, band), span).any() else (middle, high)
        )
    return high


def events(_):
    """An event is found if an alarm overlaps it. A false one overlaps none."""
    for task, scene in SCENES.items():
        data, wanted = load(scene.file), np.array(scene.events, float)
        x, rate, band = data["x"].astype(float), float(data["fs"]), data.get("band", (1, 5))
        positions, figures = data.get("positions", data.get("east_north_m")), []
        for detector in (ours, theirs):
            found = detector(x, rate, band, positions, scene.speeds)
            hits = overlaps(found, wanted)
            turns = np.where(hits, abs((found[:, None, 2] - wanted[:, 2] + 180) % 360 - 180), 180)
            worst = turns.min(0, initial=180)[hits.any(0)].max(initial=0)
            false = (~overlaps(found, wanted, scene.coda).any(1)).sum()
            figures.append(
                (hits.any(0).sum(), false, worst, faintest(detector, x, rate, band, scene))
            )
        found, false, worst, levels = np.transpose(figures)
        yield Row(task, "found", found[0], {"STA/LTA": found[1]})
        yield Row(task, "false events", false[0], {"STA/LTA": false[1]})
        if scene.speeds:
            yield Row(task, "degrees off", worst[0], {"f-k": worst[1]})
        yield Row(task, "dB", 0.0, {"STA/LTA": levels[1] - levels[0]})
