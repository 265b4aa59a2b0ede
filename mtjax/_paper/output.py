"""A panel as a CSV and a figure."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.imports import require
from mtjax._paper import panels
from mtjax._paper.panels import Panel
from mtjax._paper.settings import Effort, Row
from mtjax.io._atomic import atomic_write

# Colour, marker and line. Each curve keeps its look in every panel, and the order is the legend's.
_STYLES = {
    "omniscient LRT": ("black", "", "-"),
    "theory, best ω": ("black", "", ":"),
    "MT-GQLRT_opt": ("tab:blue", "o", "-"),
    "MT-GQLRT_opt, exact size": ("navy", "o", "-"),
    "MT-GQLRT_sub": ("tab:cyan", "s", "-"),
    "MT-GQLRT_mod": ("tab:cyan", "D", "-"),
    "GQLRT": ("tab:gray", "x", "-"),
    "ZMNL-GQLRT": ("tab:green", "^", "-"),
    "NSDD-GLRT": ("tab:olive", "v", "-"),
    "Median-GQLRT": ("tab:pink", "<", "-"),
    "Tukey-GQLRT_sub": ("tab:olive", "v", "-"),
    "Tukey-GQLRT_opt": ("tab:green", "^", "-"),
    "GGD-QLRT": ("tab:purple", "+", "-"),
    "SVM": ("tab:brown", "d", "-"),
    "ours: Gaussian, guarded": ("navy", ".", "--"),
    "ours: Spline": ("tab:orange", "*", "--"),
    "ours: Student": ("tab:red", "P", "--"),
    "ours: widely linear": ("tab:red", "P", "--"),
}
_FIELDS = (*Row._fields, "trials")


def write_rows(path: Path, rows: list[Row], effort: Effort) -> None:
    """The CSV, with empty cells where a value does not apply."""
    with atomic_write(path, "w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_FIELDS)
        for curve, *numbers in sorted(rows):
            cells = ("" if np.isnan(number) else f"{number:.6g}" for number in numbers)
            writer.writerow([curve, *cells, effort.trials])


def read_rows(path: Path) -> tuple[list[Row], int]:
    """The rows of a finished panel and its trials; nothing, if there is no such CSV."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            lines = list(csv.reader(file))[1:]
        rows = [Row(line[0], *(float(cell or "nan") for cell in line[1:-1])) for line in lines]
        return rows, int(lines[0][-1])
    except (FileNotFoundError, IndexError, TypeError, ValueError):
        return [], 0


def draw(path: Path, panel: Panel, rows: list[Row]) -> None:
    """The figure, with a band for each interval."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 4.4), layout="constrained")
    ax = figure.subplots()
    present = dict.fromkeys(row.curve for row in sorted(rows, reverse=True))
    for index, curve in enumerate([c for c in _STYLES if c in present] or present):
        x, value, low, high = np.array(sorted(row[1:5] for row in rows if row.curve == curve)).T
        colour, marker, line = _STYLES.get(curve, (f"C{index}", "osDv"[index % 4], "-"))
        style: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": line}
        if panel.x_label == panels.WIDTH:
            style |= {"linestyle": "", "marker": "."} if "estimate" in curve else {"marker": ""}
        ax.plot(x, value, label=curve, markersize=5, linewidth=1.2, fillstyle="none", **style)
        ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.set(title=f"Fig. {panel.name}: {panel.title}", xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.x_label in (panels.SIZE, panels.WIDTH, panels.NOISE_POWER):
        ax.set_xscale("log")
    if panel.y_label == panels.REALISED:
        ax.set_yscale("symlog", linthresh=1e-4)
        ax.set_ylim(-1e-5, 2)
    elif panel.y_label == panels.ERROR:
        ax.set_yscale("log")
        for place in (ax.yaxis.set_major_formatter, ax.yaxis.set_minor_formatter):
            place(lambda y, _: f"{y:.2g}" if f"{y:.0e}"[0] in "1235" else "")
    ax.grid(True, which="both" if panel.y_label == panels.ERROR else "major", alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9, frameon=False)
    with atomic_write(path) as image:
        figure.savefig(image, format="png", dpi=100)
