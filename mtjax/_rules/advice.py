"""What `fit` warns of, whatever the model and the criterion."""

from collections.abc import Sequence

import numpy as np

from mtjax._base.options import most_training_rows
from mtjax._base.rows import thin
from mtjax._base.types import HostRecording
from mtjax._data.converters import clipped_channels, coarse_channels
from mtjax._data.gaps import Gaps
from mtjax._data.training import TrainingData
from mtjax._models.model import FitRequest
from mtjax._tuning.held_out import HeldOut
from mtjax._tuning.loss import least_effective_size


def warnings_of_converter(recordings: Sequence[HostRecording]) -> list[str]:
    """Warnings of recordings that have too much gain for their converter, or too little."""
    clipped = [
        f"x{k} is clipped: channels {channels.tolist()} (from 0) often lie at their limit. That "
        "distorts the noise and hides a loud signal. Record with less gain if you can."
        for k, x in enumerate(recordings)
        if len(channels := clipped_channels(thin(x, 2048)))
    ]
    return clipped + bool(coarse_channels(recordings[0]).mean() >= 0.5) * [
        "The quantisation of x0 is coarse: channels rest at one value most of the time. The "
        "statistic then moves in steps, so the false alarms can be well below alpha. A weak signal "
        "is rounded away, and the power can be less than predicted. Record with more gain."
    ]


def on_kept_zeros(data: TrainingData) -> list[str]:
    """A warning if zeros that look like a gap recur in training, and so count as data."""
    if data.zero_is_data is None or not data.zero_is_data.any():
        return []
    offsets = [Gaps.of([x], data.zero_is_data).has_offset() for x in data.recordings]
    channels = np.flatnonzero(data.zero_is_data & np.any(offsets, 0)).tolist()
    return bool(channels) * [
        f"Zeros recur in channels {channels} (from 0) of the training data, far outside their "
        "noise. This rule takes them for data, and not for gaps. If they mark lost samples, set "
        "them to NaN."
    ]


def warnings_on(held_out: Sequence[HeldOut], *, is_injected: bool) -> list[str]:
    """Warnings of weights that collapse, and of hypotheses that the test cannot tell apart."""
    found, means, errors = [], [], []
    for part in held_out:
        mean, std = part.normal_law(long_run=part.dependence.found)
        means.append(float(mean))
        errors.append(float(std) * part.mean_error)
        effective = part.size * part.effective_share
        if effective < least_effective_size(part.size, part.n) / 4:
            found.append(
                f"The weights collapse: u gives nearly all the weight to about {effective:.0f} of "
                f"the {part.size} snapshots of {part.name}, so the predicted rates are unreliable. "
                "Let u be wider: if you gave its widths or other parameters, leave them out or "
                "widen them."
            )
    if not means[1] - means[0] > 2.5 * np.hypot(errors[0], errors[1]):
        found.append(
            "The signal that was added to x0 is too faint to show in so little noise, so the "
            "predicted power is unreliable. Record more, or design for a higher snr_db."
            if is_injected
            else "The training data cannot tell the hypotheses apart: they look identical to this "
            "test, or H1 scores lower. Check that x0 and x1 differ and are in this order, try "
            "another model, or record more."
        )
    return found


def note_on_excerpt(request: FitRequest) -> list[str]:
    """A note if x0 was cut down, which leaves it as long as an excerpt can be."""
    if len(request.x0) < 0.99 * most_training_rows(request.x0.shape[1], request.n):
        return []
    return [
        f"The rule was fitted on {len(request.x0):,} snapshots of x0, the most that fit uses. For "
        "a very small alpha, calibrate(rule, criterion, n=n, h0=x0) uses them all."
    ]


def on_targets(
    is_target: np.ndarray, rows: Sequence[int] | np.ndarray, *, are_dropped: bool
) -> list[str]:
    """A sentence on the rows of x0 that look like the signal, if any do, by the numbers `rows`."""
    edges = np.flatnonzero(np.diff(is_target, prepend=False, append=False)).reshape(-1, 2)
    places = ", ".join(
        f"{rows[first]:,} to {rows[end - 1]:,}" for first, end in edges[:4]
    ) + ", …" * (len(edges) > 4)
    found = f"{len(edges)} stretch(es) of x0 look like the signal: rows {places}."
    if are_dropped:
        return [f"{found} They were left out."] * bool(len(edges))
    return [
        f"{found} If they are targets, they raise the threshold and can cost all the power: pass "
        "drop_targets=True to leave them out. If they are noise, keep them."
    ] * bool(len(edges))
