"""Tests of what a model assumes about the training data."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Inexact

from mtjax._base.rows import channel_scales, thin, widened
from mtjax._base.types import HostRecording
from mtjax._data.segments import Segments
from mtjax._models.clutter.cells import whitened_cells
from mtjax._models.clutter.whitening import rough_whitening
from mtjax._models.discriminant.lags import are_epochs, spectra_differ

# A budget of time. What fewer rows cannot show is too slight to advise on.
_MOST_ROWS = 2**15
# The ratio of powers between two directions from which whitening is worth a note.
_LEAST_COLOUR = 1.5


def _is_improper(x: np.ndarray) -> bool:
    """Whether centred complex snapshots clearly have a pseudo-covariance.

    Blocks of directions are compared with each other, which neither heavy tails nor dependence
    within a block can mislead.
    """
    blocks = 32
    if not len(x := x[: len(x) // blocks * blocks]):
        return False
    x = _directions(x * (1 / channel_scales(thin(x, 256)))).reshape(blocks, -1, x.shape[1])
    pseudo = np.nan_to_num(x.transpose(0, 2, 1) @ x).reshape(blocks, -1).astype(complex)
    agreement = (pseudo @ pseudo.conj().T).real[np.triu_indices(blocks, 1)]
    return bool(agreement.sum() > 7 * np.sqrt((agreement**2).sum()))


def note_if_improper(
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


def _directions(x: HostRecording) -> np.ndarray:
    """Each snapshot over its norm. One that is zero, or too large to square, gives zero."""
    with np.errstate(all="ignore"):
        parts = np.ascontiguousarray(x).view(x.real.dtype)
        energy = np.einsum("np,np->n", parts, parts)
        return (parts * np.where(energy > 0, energy**-0.5, 0)[:, None]).view(x.dtype)


def note_if_coloured(x: HostRecording) -> list[str]:
    """A note if the directions that are strongest and weakest in one half stay so in the other."""
    first, second = np.array_split(_directions(thin(x, 2048)), 2)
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


def warn_if_conjugate(
    vectors: Inexact[np.ndarray, "K q p"],
    recordings: Sequence[HostRecording],
    *,
    whiten: bool = False,
) -> list[str]:
    """A warning if x1 gains far more along the conjugates of the vectors than along them."""
    if len(recordings) < 2 or not np.iscomplexobj(recordings[0]) or not np.iscomplexobj(vectors):
        return []
    both, recordings = (
        np.concatenate([vectors, vectors.conj()]),
        [x[: _MOST_ROWS // 4] for x in recordings],
    )
    if whiten:
        whitening = rough_whitening(widened(recordings[0]), float(np.finfo(np.float32).eps))
        both, recordings = whitened_cells(both, whitening), [whitening(x) for x in recordings]
    rows = both.reshape(-1, both.shape[-1])
    columns = (rows / abs(rows).max(initial=1e-300)).conj().T.astype(recordings[0].dtype)
    shares = [
        (abs(_directions(x) @ columns) ** 2).reshape(len(x), len(both), -1).sum(2).T.copy()
        for x in recordings
    ]
    gaps = shares[1].mean(1) - shares[0].mean(1)
    error = np.sqrt(sum(share.var(1) / share.shape[1] for share in shares)).max()
    given, conjugate = gaps.reshape(2, -1).max(1)
    if not conjugate > max(5 * error, 4 * given):
        return []
    return [
        "The signal in x1 lies along the conjugate of the steering vector, and hardly along the "
        "vector itself. Its sign convention is probably the other one: pass its conjugate, .conj()."
    ]


def note_if_ordered(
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
