"""What `fit` warns of, whatever the model and the criterion."""

from collections.abc import Sequence

import numpy as np

from mtjax._calibration.held_out import HeldOut
from mtjax._search.guarded_loss import least_effective_size


def warnings_on(held_out: Sequence[HeldOut]) -> list[str]:
    """Warnings of weights that collapse, and of hypotheses that the test cannot tell apart."""
    found, means, errors = [], [], []
    for part in held_out:
        mean, std = part.normal_law(long_run=part.dependence.found)
        means.append(float(mean))
        errors.append(float(std) * part.mean_error)
        effective = part.size * part.effective_share
        if effective < least_effective_size(part.size, part.n) / 4:
            found.append(
                f"The weights collapse: {part.size} snapshots of {part.name} count as "
                f"{effective:.0f}, so the predicted rates are unreliable. Use a wider u, or the "
                "default search."
            )
    if not means[1] - means[0] > 2.5 * np.hypot(errors[0], errors[1]):
        found.append(
            "The training data cannot tell the hypotheses apart: they look identical to this "
            "test, or H1 scores lower. Check that x0 and x1 differ and are in this order, try "
            "another model, or record more."
        )
    return found
