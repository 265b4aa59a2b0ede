"""The 27 panels: what each shows, and which experiment gives its rows."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from mtjax._paper import classification, detection
from mtjax._paper.settings import Effort, Point, Row

_SAMPLE_SIZES = (100, 200, 300, 400, 500, 700, 1000)
_DETECTION_SNRS = {300: (-16, -14, -12, -10, -8, -6, -4), 20: (-8, -6, -4, -2, 0, 2, 4)}
_CLASSIFICATION_SNRS = {
    300: (-28, -26, -24, -22, -20, -18, -16),
    20: (-18, -16, -14, -12, -10, -8, -6),
}
SNR, SAMPLE_SIZE, SIZE = "SNR (dB)", "sample size N", "false-alarm rate α"
WIDTH, NOISE_POWER = "width ω", "noise power"
POWER, ERROR, REALISED = "power", "probability of error", "realised false-alarm rate"


class Panel(NamedTuple):
    """One plot."""

    name: str
    title: str
    x_label: str
    y_label: str
    rows: Callable[[Effort], list[Row]]

    @property
    def problem(self) -> str:
        """Detection or classification. Panels of one problem share their compiled programs."""
        return self.title.partition(",")[0]


def _sweep(run: Any, noise: str, points: Sequence[Point], hide: str, effort: Effort) -> list[Row]:
    """Rows against whichever of N and the SNR varies, at the paper's α."""
    along = 1 if points[0].n == points[1].n else 0
    return [
        row._replace(x=point[along])
        for point, rows in run(noise, tuple(points[:: effort.stride]), effort).items()
        for row in rows
        if row.x <= detection.ALPHA and row.curve != hide
    ]


def _roc(noise: str, points: Sequence[Point], at: Point, hide: str, effort: Effort) -> list[Row]:
    """The ROC curves at one point, from the run of a sweep if that includes it."""
    swept = tuple(points[:: effort.stride])
    rows = detection.powers(noise, swept if at in swept else (at,), effort)[at]
    return [row for row in rows if row.curve != hide]


def _detection(noise: str, n: int, names: Sequence[str], hide: str) -> Iterator[Panel]:
    """Power against the SNR; then, for N = 300, against N; then the ROC."""
    title, run = f"Detection, {noise} noise", detection.powers
    by_snr, at = [Point(n, snr) for snr in _DETECTION_SNRS[n]], Point(n, -10 if n == 300 else -5)
    rows = functools.partial(_sweep, run, noise, by_snr, hide)
    yield Panel(names[0], f"{title}, N = {n}, α = 0.001", SNR, POWER, rows)
    if n == 300:
        snr = -10 if noise == "Gaussian" else -9
        rows = functools.partial(_sweep, run, noise, [Point(k, snr) for k in _SAMPLE_SIZES], hide)
        yield Panel(names[1], f"{title}, {snr} dB, α = 0.001", SAMPLE_SIZE, POWER, rows)
    rows = functools.partial(_roc, noise, by_snr, at, hide)
    yield Panel(names[-1], f"{title}, N = {n}, {at.snr_db} dB", SIZE, POWER, rows)


def _classification(noise: str, figure: int, short: str) -> Iterator[Panel]:
    title = f"Classification, {noise} noise"
    rows = functools.partial(classification.against_width, noise)
    yield Panel(f"{figure}a", f"{title}, N = 300, -18 dB", WIDTH, ERROR, rows)
    sweep = functools.partial(_sweep, classification.errors, noise)
    for name, n in ((f"{figure}b", 300), (short, 20)):
        rows = functools.partial(sweep, [Point(n, snr) for snr in _CLASSIFICATION_SNRS[n]], "")
        yield Panel(name, f"{title}, N = {n}", SNR, ERROR, rows)
    rows = functools.partial(sweep, [Point(n, -22) for n in _SAMPLE_SIZES], "")
    yield Panel(f"{figure}c", f"{title}, -22 dB", SAMPLE_SIZE, ERROR, rows)


def _all() -> Iterator[Panel]:
    for k, noise in enumerate(detection.NOISES):
        rows = functools.partial(detection.against_width, noise)
        yield Panel(f"{k + 1}a", f"Detection, {noise} noise, N = 300, -5 dB", WIDTH, POWER, rows)
        yield from _detection(noise, 300, [f"{k + 1}{c}" for c in "bcd"], "MT-GQLRT_mod")
        yield from _detection(noise, 300, [f"S{k + 3}{c}" for c in "abc"], "MT-GQLRT_sub")
        yield from _detection(noise, 20, [f"S1{c}" for c in ("ab", "cd")[k]], "MT-GQLRT_mod")
    title = "Detection, thresholds set at noise power 1"
    yield Panel("S5", title, NOISE_POWER, REALISED, detection.against_noise_power)
    for k, noise in enumerate(classification.NOISES):
        yield from _classification(noise, k + 3, f"S2{'ab'[k]}")


def select(figures: Sequence[str]) -> list[Panel]:
    """The panels of these figures, such as "2" or "S4a"; all of them if none is named."""
    panels = list(_all())
    wanted = [figure.lower() for figure in figures]
    keys = {panel.name: {panel.name.lower(), panel.name.lower().rstrip("abcd")} for panel in panels}
    for figure, key in zip(figures, wanted, strict=True):
        if not any(key in names for names in keys.values()):
            raise ValueError(
                f"There is no figure {figure!r}. Choose 1 to 4, S1 to S5, or 2b, S1a, …"
            )
    return [panel for panel in panels if not wanted or keys[panel.name].intersection(wanted)]
