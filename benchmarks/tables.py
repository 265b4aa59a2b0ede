"""What the benchmarks share: Markdown tables, and the choice of parts."""

import sys
import warnings

import numpy as np

import mtjax as mt


def row(*cells, digits=2):
    texts = (f"{c:.{digits}f}" if isinstance(c, float | np.floating) else str(c) for c in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*names):
    print()
    row(*names)
    print("|---" * len(names) + "|")


def run(usage, *parts):
    """Run the parts that the command line names, or all."""
    chosen = {part.__name__: part for part in parts}
    if not chosen.keys() >= set(sys.argv[1:]):
        sys.exit(usage)
    warnings.simplefilter("ignore", mt.FitWarning)
    for name in sys.argv[1:] or chosen:
        chosen[name]()
