"""A recording of H1 that is the noise plus a simulated signal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import energies
from mtjax._base.rows import Windows, excerpt, excerpt_rows
from mtjax._base.types import HostRecording
from mtjax._method.laws import placements
from mtjax._models.clutter.cells import (
    WhitenedNoise,
    gaussian_draws,
    gaussian_signal,
    level_reaching,
    orthonormal_rows,
    whitened_cells,
)
from mtjax._models.clutter.narrowband import AdaptiveDetection
from mtjax._models.clutter.noise import NoiseModel

# By default the signal gives the ANMF this AUC, which leaves room above and below.
_ANMF_AUC = 0.8
# Real targets are often louder, and off the vector: so many dB, and this share of the whitened
# energy.
OTHER_SIGNALS = {"loud": (12.0, 0.0), "loud, off the vector": (18.0, 0.6)}


def signal_for(
    x0: HostRecording, steering: Any, n: int, snr_db: float | None, key: PRNGKeyArray
) -> tuple[Callable[[HostRecording], list[HostRecording]], float]:
    """What adds a faint Gaussian signal to noise like x0, and then each of `OTHER_SIGNALS`; and the
    level of the faint one after whitening."""
    model = AdaptiveDetection(steering, snr_db=snr_db)
    model.check(x0)
    spans = model.spans_for(x0)
    noise = NoiseModel.of(excerpt(x0, 2**16), spans)
    basis = orthonormal_rows(spans)[0]
    gain = energies(basis @ noise.whitening().matrix.T).sum() / energies(basis).sum()

    def signal(size: int) -> np.ndarray:
        return gaussian_signal(gaussian_draws(key, size, len(basis), x0.dtype), basis) / gain**0.5

    if snr_db is None:
        rows = excerpt_rows(len(x0), max(2**15, 64 * n))
        white, added = (
            WhitenedNoise.of(x0[rows], noise.tyler, spans),
            signal(len(rows)) @ noise.tyler.matrix.T,
        )

        def anmf(snr_db: float) -> np.ndarray:
            shares = white.observed(white.y + 10 ** (snr_db / 20) * added).excess
            return Windows.by_quarters(n).means(shares[:, 0])

        quiet = anmf(-np.inf)
        snr_db = float(level_reaching(_ANMF_AUC, lambda db: placements(quiet, anmf(db)).mean()))
    whitening, cell = noise.tyler, whitened_cells(spans, noise.tyler)[0]
    outside = np.diag(whitening.live) - cell.conj().T @ cell
    colour = outside @ np.linalg.pinv(whitening.matrix).T / np.trace(outside).real ** 0.5

    def with_signals(x: HostRecording) -> list[HostRecording]:
        on, off = signal(len(x)), gaussian_draws(key, len(x), x.shape[1], x.dtype)[::-1] @ colour
        return [
            (x + 10 ** ((snr_db + db) / 20) * ((1 - share) ** 0.5 * on + share**0.5 * off)).astype(
                x.dtype
            )
            for db, share in [(0.0, 0.0), *OTHER_SIGNALS.values()]
        ]

    return with_signals, float(snr_db)
