"""Every measured task and the simulated noises, each beside its field's usual tool, in one table.

Usage: python benchmarks/table.py [--ours] [PART ...]

The parts are classes, sea_clutter, aircraft, arrays, rolling, events and drift, which need
MTJAX_DATA to name the folder of recordings; and noises and simulated_classes. `--ours` leaves out
the rivals that are slow. Earlier data always trains, and later data tests.
"""

import argparse
import warnings

from tables import header, row
from tasks.arrays import arrays
from tasks.classes import classes
from tasks.clutter import aircraft, sea_clutter
from tasks.live import drift, events, rolling
from tasks.simulated import noises, simulated_classes

import mtjax as mt

PARTS = {
    part.__name__: part
    for part in (
        classes,
        sea_clutter,
        aircraft,
        arrays,
        rolling,
        events,
        drift,
        noises,
        simulated_classes,
    )
}
FORMATS = {"AUC": ".3f", "dB": "+.1f", "found": ".0f", "false events": ".0f"}


def print_row(task, measure, ours, rivals, alarms):
    def figure(value):
        return "0" if value == 0 else format(value, FORMATS.get(measure, ".2f")).replace("-", "−")

    names, best = list(rivals), min if measure in ("dB", "false events") else max
    shown = names[:1] + ([best(names[1:], key=rivals.get)] if names[1:] else [])
    cells = [f"{name} {figure(rivals[name])}" for name in shown] + [""] * (2 - len(shown))
    row(task, measure, figure(ours), *cells, "" if alarms is None else f"{alarms:.1f}")


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--ours", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}")
    for category in (mt.FitWarning, mt.DriftWarning):
        warnings.simplefilter("ignore", category)
    header("task", "measure", "mtjax", "usual tool", "best other rival", "false alarms ÷ α")
    for name in options.parts or PARTS:
        for found in PARTS[name](not options.ours):
            print_row(*found)


if __name__ == "__main__":
    main()
