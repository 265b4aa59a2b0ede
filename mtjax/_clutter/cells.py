"""The signal subspaces, or cells, in whitened coordinates, and what a snapshot shows of each."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from mtjax._base.arrays import energies
from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray
from mtjax._clutter.space import LEAST_ENERGY, WhitenedSpace
from mtjax._method.whitening import Whitening


class Observed(NamedTuple):
    """All that a clutter test uses of a whitened snapshot.

    Attributes:
        level: the logarithm of its energy s, `(N,)`.
        excess: the share β of that energy in a cell, less the share c that noise has on
            average, `(N,)`, or `(N, K)` for several cells.
    """

    level: AnyArray
    excess: AnyArray


def signal_spans(vectors: AnyArray, is_complex: bool) -> AnyArray:
    """Rows that span each cell, `(K, q, p)`, for the data's kind.

    In real data a complex vector stands for its real and imaginary parts.
    """
    xp = namespace(vectors)
    if is_complex or not xp.iscomplexobj(vectors):
        return vectors
    return xp.concatenate([vectors.real, vectors.imag], 1)


def whitened_cells(spans: AnyArray, whitening: Whitening) -> AnyArray:
    """Orthonormal rows for each cell after whitening, then zeros past its rank: `(K, q, p)`."""
    xp = namespace(spans, whitening.matrix)
    peaks = abs(spans).max((1, 2), keepdims=True)
    spans = spans / xp.where(peaks > 0, peaks, 1)
    if spans.shape[1] > 1:  # the rank is judged before whitening, which would hide it
        norms = abs(spans).max(2, keepdims=True)
        spans = xp.where(norms > 1e-6, spans / xp.maximum(norms, 1e-6), 0)
        _, values, spans = xp.linalg.svd(spans, full_matrices=False)
        spans = spans * (values > 1e-5 * values[:, :1])[..., None]
    _, values, right = xp.linalg.svd(spans @ whitening.matrix.T[None], full_matrices=False)
    return right * (values > 1e-6 * values[:, :1])[..., None]


def _observed(energy: AnyArray, along: AnyArray, chance: AnyArray) -> Observed:
    xp = namespace(energy)
    held = xp.maximum(energy, LEAST_ENERGY)
    excess = (along - energy[:, None] * chance[None]) / held[:, None]
    return Observed(xp.log(held), excess)


def observe(y: AnyArray, cells: AnyArray, chance: AnyArray) -> Observed:
    """Whitened snapshots, `(N, p)`, in each of the cells."""
    parts = y @ cells.reshape(-1, y.shape[1]).conj().T
    along = (parts.real**2 + parts.imag**2).reshape(len(y), *cells.shape[:2]).sum(2)
    return _observed(energies(y), along, chance)


def chance_shares(y: AnyArray, cells: AnyArray) -> AnyArray:
    """The mean of β in each cell, `(K,)`. In spherical noise it is q/p."""
    shares = observe(y, cells, 0 * cells[:, 0, 0].real).excess.mean(0)
    return namespace(y).clip(shares, 1e-4, 0.99)


def amplitudes(rng: np.random.Generator, size: int, rank: int, dtype: np.dtype) -> np.ndarray:
    """A Gaussian signal's coordinates, `(size, rank)`, of unit power each."""
    draws = rng.standard_normal((2, size, rank), np.float32)
    return ((draws[0] + 1j * draws[1]) * 0.5**0.5 if dtype.kind == "c" else draws[0]).astype(dtype)


class Injection(NamedTuple):
    """Noise that is split along and across one cell, so that a signal can be added there."""

    along: AnyArray  # the noise's coordinates in the cell, (N, q)
    across: AnyArray  # its energy outside, (N,)
    signal: AnyArray  # the coordinates of a signal of unit power, (N, q)
    chance: AnyArray

    def at(self, amplitude: float) -> Observed:
        """The noise plus so many times the signal."""
        along = energies(self.along + amplitude * self.signal)
        level, excess = _observed(self.across + along, along[:, None], self.chance[None])
        return Observed(level, excess[:, 0])


def injection(y: AnyArray, cell: AnyArray, chance: AnyArray, draws: np.ndarray) -> Injection:
    """Prepare to add the signal `draws` to whitened noise, in one cell `(q, p)`."""
    along, used = y @ cell.conj().T, energies(cell)
    across = namespace(y).maximum(energies(y) - energies(along), 0)
    return Injection(
        along,
        across,
        draws[np.arange(len(y)) % len(draws)] * ((used / used.sum()) ** 0.5)[None],
        chance,
    )


def whitened_space(whitening: Whitening, spans: AnyArray, dtype: DTypeLike) -> WhitenedSpace:
    """What a rule keeps of the whitening and the cells, in the data's precision."""
    parts = (*whitening, whitened_cells(spans, whitening))
    return WhitenedSpace(*(part.astype(dtype) for part in parts))


def check_cells(spans: np.ndarray, whitening: Whitening) -> None:
    """Refuse a signal that the live channels cannot see, or cannot tell from the rest."""
    seen = abs(spans[..., abs(whitening.matrix).any(0)]).max((1, 2))
    if not seen.all():
        raise ValueError(
            f"Steering vector {seen.argmin()} lies wholly in channels that are constant in x0. "
            "Check the order of the channels, or repair them."
        )
    rank = int(whitening.live.sum())
    if energies(whitened_cells(spans, whitening)).sum(1).max() > rank - 0.5:
        raise ValueError(
            f"The signal subspace fills the space: it spans all {rank} live channels, and leaves "
            "none to measure the noise by. Use fewer columns or more channels."
        )
