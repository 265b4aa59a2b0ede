"""Making a rule, saving it and printing its report."""

from collections.abc import Callable, Sequence

import numpy as np

import mtjax as mt
from mtjax._base.warn import printable
from mtjax._cli.messages import about_hypotheses


def reported(
    make: Callable[[], mt.Rule], output: str, verb: str, data: Sequence[list[np.ndarray]]
) -> None:
    """Make a rule from these recordings of each class. Warnings that its report repeats are
    muted."""
    with about_hypotheses() as muted:
        rule = make()
        muted.update(rule.report.warnings)
    mt.save(output, rule)
    sizes = " and ".join(f"{sum(part[..., 0].size for part in x):,}" for x in data)
    report = str(rule).replace("drop_targets=True", "--drop-targets")
    print(printable(f"{report}\n{verb} on {sizes} snapshots. Saved to {output}."))
