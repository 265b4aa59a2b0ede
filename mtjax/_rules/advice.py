"""What `fit` tells the user about the training data."""

from typing import Any

import numpy as np

from mtjax._calibration.methods import Evidence
from mtjax._models.base import Model
from mtjax._models.diagnostics import is_improper
from mtjax._search.guarded_loss import least_effective_size

_MOST_ROWS = 2**15


def warnings_on(data: list[Evidence], calibration: Any) -> list[str]:
    """Warnings that hold whatever the criterion."""
    found, means, errors = [], [], []
    for part in data:
        size = len(part.pairs.score)
        law, effective = part.normal_law(), size * part.effective_share
        means.append(float(law.mean))
        errors.append(float(law.std) * part.mean_error)
        if effective < least_effective_size(size, part.n) / 4:
            found.append(
                f"The weights collapse: {size} snapshots of {part.name} count as {effective:.0f}, "
                "so the predicted rates are unreliable. Use a wider u, or the default search."
            )
    if not means[1] - means[0] > 2.5 * np.hypot(errors[0], errors[1]):
        found.append(
            "The training data cannot tell the hypotheses apart: they look identical to this "
            "test, or H1 scores lower. Check that x0 and x1 differ and are in this order, try "
            "another model, or record more."
        )
    if calibration in ("normal", "saddlepoint") and data[0].dependence.found:
        found.append(
            f"The {calibration} calibration assumes independence, but {data[0].dependence}. "
            'Expect many more false alarms than predicted; use calibration="auto".'
        )
    return found


def notes_on(model: Model, recordings: tuple[np.ndarray, ...], calibration: Any) -> list[str]:
    """Advice that needs no action."""
    notes = []
    if np.iscomplexobj(recordings[0]):
        with np.errstate(all="ignore"):
            views = [model._assumed_proper(x[:_MOST_ROWS]) for x in recordings]
            if any(view is not None and is_improper(view) for view in views):
                notes.append(
                    "The data is clearly improper, as a BPSK signal is. If its phase stays fixed, "
                    "a widely linear score (widely_linear=True) is likely to gain power."
                )
    if calibration == "normal":
        notes.append(
            "The intervals leave out the error of the normal approximation, which often "
            "multiplies a small false-alarm rate several times."
        )
    return notes
