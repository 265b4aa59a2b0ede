"""Making a rule, saving it and printing its report."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

import mtjax as mt


def reported(
    make: Callable[[], mt.Rule], output: str, verb: str, data: Sequence[list[np.ndarray]]
) -> None:
    """Make a rule from these recordings of each class. Warnings that its report repeats are
    muted."""
    with warnings.catch_warnings(record=True) as caught:
        rule = make()
    for warning in caught:
        if str(warning.message) not in rule.report.warnings:
            warnings.warn(warning.message, stacklevel=1)
    mt.save(output, rule)
    sizes = " and ".join(f"{sum(part[..., 0].size for part in x):,}" for x in data)
    report = str(rule).replace("drop_targets=True", "--drop-targets")
    print(f"{report}\n{verb} on {sizes} snapshots. Saved to {output}.")
