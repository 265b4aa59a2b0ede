"""Every measured task and the simulated noises, each beside its field's usual tool, in one table.

Usage: python benchmarks/table.py [--ours] [PART ...]

The parts are classes, sea_clutter, aircraft, clicks, arrays, rolling, events and drift, which
need MTJAX_DATA to name the folder of recordings; and noises and simulated_classes. `--ours`
leaves out the rivals that are slow.
"""

import argparse
import functools
import itertools
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

from tables import header, row
from tasks.arrays import arrays
from tasks.classes import classes
from tasks.clutter import aircraft, sea_clutter
from tasks.events import events
from tasks.impulses import clicks
from tasks.live import drift, rolling
from tasks.simulated import noises, simulated_classes

import mtjax as mt

PARTS = {
    part.__name__: part
    for part in (
        classes,
        simulated_classes,
        sea_clutter,
        aircraft,
        clicks,
        noises,
        arrays,
        rolling,
        events,
        drift,
    )
}
FORMATS = {"AUC": ".3f", "dB": "+.1f", "found": ".0f", "false events": ".0f", "degrees off": ".0f"}


def print_row(task, measure, ours, rivals, alarms):
    def figure(value):
        if value == float("inf"):
            return "never"
        return "0" if value == 0 else format(value, FORMATS.get(measure, ".2f")).replace("-", "−")

    names, best = list(rivals), min if measure in ("dB", "false events") else max
    shown = names[:1] + ([best(names[1:], key=rivals.get)] if names[1:] else [])
    cells = [f"{name} {figure(rivals[name])}" for name in shown] + [""] * (2 - len(shown))
    row(task, measure, figure(ours), *cells, "" if alarms is None else f"{alarms:.1f}")


def rows_of(name, with_rivals):
    for category in (mt.FitWarning, mt.DriftWarning):
        warnings.simplefilter("ignore", category)
    return list(PARTS[name](with_rivals))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--ours", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    header("task", "measure", "mtjax", "usual tool", "best other rival", "false alarms ÷ α")
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a part for each core
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        run = functools.partial(rows_of, with_rivals=not options.ours)
        for found in itertools.chain.from_iterable(pool.map(run, options.parts or PARTS)):
            print_row(*found)


if __name__ == "__main__":
    main()
