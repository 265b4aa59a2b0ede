"""The scores sᵞ·β, from the ANMF at γ = 0 to the AMF at γ = 1, for decisions on few snapshots.

Deflection measures the bulk of a statistic. With few snapshots the threshold lies in one snapshot's
tail, where learned profiles level off and rank loud targets at random. These do not.
"""

from collections.abc import Callable

import numpy as np

from mtjax._base.backend import map_over, namespace
from mtjax._base.types import AnyArray
from mtjax._clutter.cells import Observed
from mtjax._clutter.injection import Injection
from mtjax._clutter.tryout import Tryout

# Beyond this the statistic is near enough to normal for deflection to serve.
MOST_SNAPSHOTS = 16
# In order of preference. The middle ones are never far behind the better end, should a target be
# louder or fainter than those that were tried. `LEARNED` stands for the learned profiles.
LEARNED = np.float32(-1)
EXPONENTS = np.array([0.5, 0.25, 0, 1, LEARNED], np.float32)
# The signals to try: so many dB above the design level, on the vector and off it. One snapshot of a
# real target is far off. Over n of them that is taken to average out, or the clutter's own gains
# would be given up.
_LOUDER_DB, _MISMATCH_OF_ONE = np.arange(0, 31, 5, dtype=np.float32), 0.6
# A smaller loss of power does not count. The more a target may differ from the model, the less the
# injected ones say, and the more the order of preference counts. Tuned on the ABU airport scenes.
_TOLERANCE, _HEDGE = 0.02, 0.1

# From snapshots in one cell to the terms of each of `EXPONENTS`, `(N, exponents)`.
Candidates = Callable[[Observed], AnyArray]


def power_law_gains(exponent: AnyArray, knots: AnyArray, share: AnyArray, degrees: int) -> AnyArray:
    """The profiles of sᵞ·β, `(D, J, K)`, in cells where β has the mean `share`, `(K,)`."""
    xp = namespace(exponent, knots, share)
    gain = xp.exp(exponent * (knots - knots[len(knots) // 2]))[:, None] * xp.ones_like(share)[None]
    return xp.stack([gain * share[None], gain, 0 * gain][:degrees])


def _first_within(regret: AnyArray, tolerance: AnyArray) -> AnyArray:
    return namespace(regret).asarray(EXPONENTS)[(regret <= regret.min() + tolerance).argmax()]


def best_for_injected(
    terms: Candidates, noise: Injection, tryout: Tryout, snr_db: AnyArray, mismatch: AnyArray
) -> AnyArray:
    """The exponent that is least far behind the best, over a range of levels and of mismatch."""
    xp, thresholds = namespace(noise, mismatch), tryout.thresholds(terms(noise.at(-np.inf)))
    off = xp.maximum(mismatch, _MISMATCH_OF_ONE / tryout.windows.rows)
    shares = off * np.repeat(np.arange(2, dtype=np.float32), len(_LOUDER_DB))
    powers = map_over(
        lambda signal: tryout.powers(terms(noise.at(*signal)), thresholds),
        (snr_db + np.tile(_LOUDER_DB, 2), shares),
    )
    return _first_within(
        (powers.max(1, keepdims=True) - powers).max(0), _TOLERANCE + _HEDGE * mismatch
    )


def best_for_recorded(terms: Candidates, h0: Observed, h1: Observed, tryout: Tryout) -> AnyArray:
    """The first exponent whose power on h1 is within 1.5 standard errors of the best."""
    powers = tryout.powers(terms(h1), tryout.thresholds(terms(h0)))
    return _first_within(
        -powers, max(_TOLERANCE, 0.75 * (tryout.windows.rows / len(h1.level)) ** 0.5)
    )
