"""`mtjax reproduce`."""

import time
from argparse import Namespace
from pathlib import Path

import jax

from mtjax._base.imports import require
from mtjax._paper import output, panels, settings


def reproduce(options: Namespace) -> None:
    """Compute the panels that are not finished, and draw those that have no figure."""
    chosen = panels.select(options.figures)
    require("matplotlib.figure", "plot")
    if any(panel.x_label not in (panels.WIDTH, panels.NOISE_POWER) for panel in chosen):
        require("sklearn.svm", "svm")
    effort, folder = settings.QUICK if options.quick else settings.FULL, Path(options.out)
    folder.mkdir(parents=True, exist_ok=True)
    for done, panel in enumerate(chosen, 1):
        if done > 1 and panel.problem != chosen[done - 2].problem:
            jax.clear_caches()  # the other problem's programs hold about a gigabyte
        table, image = (folder / f"fig{panel.name}.{kind}" for kind in ("csv", "png"))
        started = time.monotonic()
        finished = output.read_rows(table)[1] >= effort.trials
        if not finished:
            rows = panel.rows(effort)
            image.unlink(missing_ok=True)
            output.write_rows(table, rows, effort)
        if not image.exists():
            output.draw(image, panel, output.read_rows(table)[0])
        took = "already finished" if finished else f"{time.monotonic() - started:.0f} s"
        print(f"[{done}/{len(chosen)}] {image} ({took})", flush=True)
