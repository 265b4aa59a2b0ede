"""What `fit` warns of and advises, from the data and from what the model assumes of it."""

from collections.abc import Callable, Sequence

import numpy as np

from mtjax._base.limits import most_training_rows
from mtjax._base.rows import channel_scales, column_medians, directions, thin
from mtjax._base.types import HostRecording
from mtjax._calibration.held_out import HeldOut, HeldOutPairs
from mtjax._data.clocks import is_time
from mtjax._data.converters import clipped_channels, coarse_channels
from mtjax._data.gaps import Gaps
from mtjax._data.recording import Names
from mtjax._data.segments import Segments
from mtjax._data.training import TrainingData
from mtjax._models.clutter.advice import warn_if_conjugate
from mtjax._models.discriminant.lags import are_epochs, spectra_differ
from mtjax._models.model import FitRequest, ModelTraits
from mtjax._tuning.floors import gain_of_floor
from mtjax._tuning.loss import least_effective_size

# A budget of time. What fewer rows cannot show is too slight to advise on.
_MOST_ROWS = 2**15
# The ratio of powers between two directions from which whitening is worth a note.
_LEAST_COLOUR = 1.5
# In dB. The estimate is the best of several noisy ones, and so a little high.
_LEAST_FLOOR_GAIN = 1.2


def _is_improper(x: np.ndarray) -> bool:
    """Whether centred complex snapshots clearly have a pseudo-covariance.

    Blocks of directions are compared with each other, which neither heavy tails nor dependence
    within a block can mislead.
    """
    blocks = 32
    if not len(x := x[: len(x) // blocks * blocks]):
        return False
    x = directions(x * (1 / channel_scales(thin(x, 256)))).reshape(blocks, -1, x.shape[1])
    pseudo = np.nan_to_num(x.transpose(0, 2, 1) @ x).reshape(blocks, -1).astype(complex)
    agreement = (pseudo @ pseudo.conj().T).real[np.triu_indices(blocks, 1)]
    return bool(agreement.sum() > 7 * np.sqrt((agreement**2).sum()))


def _note_if_improper(
    recordings: Sequence[HostRecording], view: Callable[[HostRecording], np.ndarray]
) -> list[str]:
    """A note if the part of the data that a score takes for proper, `view(x)`, is clearly not."""
    with np.errstate(all="ignore"):
        if not any(np.iscomplexobj(x) and _is_improper(view(x[:_MOST_ROWS])) for x in recordings):
            return []
    return [
        "The data is clearly improper (non-circular), as a BPSK signal is. If its phase stays "
        "fixed, a widely linear score (widely_linear=True) is likely to gain power."
    ]


def _note_if_coloured(x: HostRecording) -> list[str]:
    """A note if the directions that are strongest and weakest in one half stay so in the other."""
    first, second = np.array_split(directions(thin(x, 2048)), 2)
    axes = np.linalg.eigh(first.T @ first.conj())[1][:, [0, -1]]
    weak, strong = (abs(second @ axes.conj()) ** 2).T
    gap = strong - _LEAST_COLOUR * weak
    if not gap.mean() * len(gap) ** 0.5 > 5 * gap.std():
        return []
    spread = 10 * np.log10(strong.mean() / max(weak.mean(), 1e-12))
    return [
        f"The noise is clearly not white: its directions differ by {spread:.0f} dB or more, which "
        "Detection ignores. AdaptiveDetection(steering) whitens it, and needs no H1 recording."
    ]


def _note_if_ordered(
    recordings: Sequence[HostRecording], segments: Sequence[Segments], n: int
) -> list[str]:
    """A note if the order of the samples, which a score of single ones ignores, seems to matter."""
    remedy = 'which this test ignores. model=Discriminant(lags="auto") can use that.'
    if are_epochs(segments, n):
        return [
            f"Each trial is one window, so it may hold a response with a fixed timing, {remedy}"
        ]
    if n >= 4 and spectra_differ(recordings, segments):
        return [f"The classes differ in the shape of their spectrum, {remedy}"]
    return []


def on_assumptions(traits: ModelTraits, request: FitRequest) -> tuple[list[str], list[str]]:
    """The warnings and the notes on what the model assumes, and the data contradicts."""
    recordings, signals = request.on_host, traits.signals
    warnings, notes = [], []
    if "white" in traits.assumptions and signals is not None:
        warnings += warn_if_conjugate(np.asarray(signals).T[None], recordings)
        notes += _note_if_coloured(recordings[0])
    if "proper" in traits.assumptions:
        notes += _note_if_improper(
            recordings, lambda x: x - column_medians(x) if signals is None else x @ signals.conj()
        )
    if "unordered" in traits.assumptions:
        notes += _note_if_ordered(recordings, request.segments, request.n)
    return warnings, notes


def note_on_floor(traits: ModelTraits, noise: HeldOut) -> list[str]:
    """A note if the model has no floor under its weights, and would gain a dB or more by one."""
    if "steady" not in traits.assumptions or not isinstance(noise, HeldOutPairs):
        return []
    with np.errstate(all="ignore"):
        gain = gain_of_floor(noise.pairs, noise.n)
    if gain < _LEAST_FLOOR_GAIN:
        return []
    return [
        "A floor under the weights is likely to gain 1 dB or more. Some windows of x0 have no "
        "snapshot that deserves much weight, and dividing by the sum of the weights makes those "
        "count in full. Use Detection(steering, floor=True)."
    ]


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


def on_clocks(x: HostRecording, names: Names | None) -> list[str]:
    """A warning for each channel that is named as a time, and rises as one does."""
    return [
        f"The channel {name!r} seems to be a clock. Leave it out, or make it the frame's index."
        for k, name in enumerate(names or ())
        if is_time(name) and (np.diff(thin(x[:, k].real, 256)) >= 0).mean() > 0.9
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
        mean, std = part.normal_law(long_run=bool(part.dependence.found))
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
        f"{rows[first]:,} to {rows[end - 1]:,}" for first, end in edges[:4].tolist()
    ) + ", …" * (len(edges) > 4)
    found = f"{len(edges)} stretch(es) of x0 look like the signal: rows {places}."
    if are_dropped:
        return [f"{found} They were left out."] * bool(len(edges))
    return [
        f"{found} If they are targets, they raise the threshold and can cost all the power: pass "
        "drop_targets=True to leave them out. If they are noise, keep them."
    ] * bool(len(edges))
