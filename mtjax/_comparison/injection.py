"""A recording of H1 that is the noise plus a simulated signal."""

from typing import Any

import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.recordings import excerpt, widened
from mtjax._base.types import HostRecording
from mtjax._base.windows import Windows
from mtjax._clutter.cells import amplitudes, check_cells, observe, signal_spans
from mtjax._clutter.interference import find_jammers
from mtjax._clutter.learning import in_single_precision
from mtjax._method.ranks import placements
from mtjax._method.whitening import learn_whitening
from mtjax._models.adaptive import AdaptiveDetection

# By default the signal gives the ANMF this AUC, which leaves room above and below.
_ANMF_AUC = 0.8


def with_signal(
    x0: HostRecording, steering: Any, n: int, snr_db: float | None, rng: np.random.Generator
) -> tuple[HostRecording, float]:
    """x0 plus a Gaussian signal, and its level after whitening."""
    model = AdaptiveDetection(steering, snr_db=snr_db)
    model.check(x0)
    whitening = learn_whitening(excerpt(x0, 2**16))
    spans = signal_spans(widened(np.asarray(model.cell_vectors())), np.iscomplexobj(x0))
    check_cells(spans, whitening)
    subdued = find_jammers(x0, whitening).subdued(whitening)
    signal = amplitudes(rng, len(x0), spans.shape[1], x0.dtype) @ spans[0]
    signal /= np.sqrt(energies(spans[0] @ subdued.matrix.T).sum())
    if snr_db is None:
        rows = excerpt(np.arange(len(x0)), max(2**15, 64 * n))
        noise, cells, chance = in_single_precision(x0[rows], whitening, spans)
        white = signal[rows] @ whitening.matrix.T

        def anmf(amplitude: float) -> np.ndarray:
            shares = observe(noise + amplitude * white, cells, chance).excess
            return Windows.by_quarters(n).means(shares[:, 0])

        quiet, low, snr_db = anmf(0.0), -60.0, 40.0
        for _ in range(10):
            middle = (low + snr_db) / 2
            is_weak = placements(quiet, anmf(10 ** (middle / 20))).mean() < _ANMF_AUC
            low, snr_db = (middle, snr_db) if is_weak else (low, middle)
    return (x0 + 10 ** (snr_db / 20) * signal).astype(x0.dtype), float(snr_db)
