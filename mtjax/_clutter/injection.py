"""Adding a simulated Gaussian signal to recorded noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import energies
from mtjax._base.backend import fetch, iterate, namespace, select
from mtjax._base.types import AnyArray
from mtjax._clutter.cells import Observed, WhitenedNoise, orthonormal_rows

# The levels that are searched, in dB. Six halvings leave 1.6 dB, across which a line will do.
_LOWEST_DB, _HIGHEST_DB, _HALVINGS = -60, 40, 6


def gaussian_draws(key: PRNGKeyArray, size: int, rank: int, dtype: np.dtype) -> AnyArray:
    """Independent Gaussian numbers of unit power, `(size, rank)`.

    The key picks where to start in a fixed sequence. So they are the same in NumPy and under `jit`,
    and on the host nothing compiles.
    """
    parts = np.random.default_rng(0).standard_normal((2, size, rank), np.float32)
    draws = (parts[0] + 1j * parts[1]) * 0.5**0.5 if dtype.kind == "c" else parts[0]
    start = fetch(jax.random.key_data(key)).sum(dtype=np.uint32) % size
    return namespace(start).roll(draws.astype(dtype), start.astype(np.int32), 0)


def _amplitudes(draws: AnyArray, basis: AnyArray, size: int) -> AnyArray:
    """The coordinates of a signal of unit power, shared evenly by the basis's nonzero rows."""
    is_used = (energies(basis) > 0.5).astype(draws.real.dtype)
    return draws[np.arange(size) % len(draws)] * (is_used / is_used.sum() ** 0.5)[None]


def gaussian_signal(draws: AnyArray, span: AnyArray) -> AnyArray:
    """A signal of unit power in the span of the rows `(q, p)`, one snapshot for each draw."""
    basis = orthonormal_rows(span[None])[0]
    return _amplitudes(draws, basis, len(draws)) @ basis


class Injection(NamedTuple):
    """Whitened noise that is split along and across one cell, so that a signal is cheap to add.

    Attributes:
        along: the noise's coordinates in the cell, `(N, q)`.
        across: its energy outside, `(N,)`.
        signal: the coordinates of a signal of unit power, `(N, q)`.
        null_share: the cell's c, `(1,)`.
    """

    along: AnyArray
    across: AnyArray
    signal: AnyArray
    null_share: AnyArray

    @classmethod
    def into(cls, noise: WhitenedNoise, cell: AnyArray, draws: AnyArray) -> "Injection":
        """Prepare to add a signal with these draws in that cell."""
        along = noise.y @ noise.cells[cell].conj().T
        across = namespace(along).maximum(energies(noise.y) - energies(along), 0)
        signal = _amplitudes(draws, noise.cells[cell], len(along))
        return cls(along, across, signal, noise.null_share[cell][None])

    def antithetic(self, copies: int = 1) -> "Injection":
        """The noise 2·copies times over. Each copy gets other draws, once with either sign, which
        cancels their chance correlation with the noise."""
        xp = namespace(self)
        signals = [sign * xp.roll(self.signal, k, 0) for k in range(copies) for sign in (1, -1)]
        along, across = (xp.concatenate([part] * len(signals)) for part in self[:2])
        return Injection(along, across, xp.concatenate(signals), self.null_share)

    def at(self, snr_db: AnyArray, mismatch: AnyArray = 0) -> Observed:
        """The noise plus the signal at this level, with that share of its energy outside the cell.

        Both may have an entry for each row.
        """
        xp, dtype = namespace(self, snr_db, mismatch), self.across.dtype
        power, inside = xp.asarray(10 ** (snr_db / 10), dtype), xp.asarray(1 - mismatch, dtype)
        amplitude = xp.asarray(10 ** (snr_db / 20), dtype) * inside**0.5
        along = energies(self.along + amplitude.reshape(-1, 1) * self.signal)
        across = self.across + power * (1 - inside) * energies(self.signal)
        return Observed.of(across + along, along[:, None], self.null_share)


def level_reaching(wanted: AnyArray, effect: Callable[[AnyArray], AnyArray]) -> AnyArray:
    """The SNR in dB at which a signal's `effect`, which grows with it, is as large as `wanted`."""

    def halve(ends: tuple[AnyArray, AnyArray]) -> tuple[tuple[AnyArray, AnyArray], AnyArray]:
        middle = (ends[0] + ends[1]) / 2
        return select(effect(middle) < wanted, (middle, ends[1]), (ends[0], middle)), np.False_

    low, high = iterate(halve, (np.float32(_LOWEST_DB), np.float32(_HIGHEST_DB)), _HALVINGS)
    xp, least, most = namespace(low, wanted), effect(low), effect(high)
    return low + (high - low) * xp.clip((wanted - least) / xp.maximum(most - least, 1e-12), 0, 1)
