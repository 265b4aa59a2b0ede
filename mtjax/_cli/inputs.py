"""Files named on the command line."""

import os
from argparse import Namespace
from typing import Any

import numpy as np

from mtjax.io._atomic import check_destination
from mtjax.io._recordings.read import read_labelled


def split_name(name: str) -> tuple[str, str | None]:
    """FILE or FILE:VARIABLE as a path and a variable."""
    path, _, variable = name.rpartition(":")
    if os.path.exists(name) or not path.lower().endswith((".npz", ".mat")):
        return name, None
    return path, variable


def read_recording(name: str, options: Namespace, label: Any = None) -> tuple[np.ndarray, Any]:
    """A recording and its labels, with the command's reading options."""
    path, variable = split_name(name)
    layout = (options.columns, options.channels_as_rows, options.iq, options.decimal)
    return read_labelled(path, label, variable, *layout)


def check_output(output: str, inputs: list[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    target = check_destination(output)
    for name in filter(None, inputs):
        if os.path.realpath(split_name(name)[0]) == str(target):
            raise ValueError(
                f"{output} is used twice, and would be overwritten. Name another file."
            )
