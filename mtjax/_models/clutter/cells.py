"""The signal subspaces, or cells, after whitening; and a simulated signal in one of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import abs2, energies
from mtjax._base.backend import constant, fails, fetch, iterate, namespace, select
from mtjax._base.rows import excerpt_rows
from mtjax._base.types import AnyArray, AnyBool, AnyNumber, ArrayT, Index
from mtjax._models.clutter.score import LEAST_ENERGY, Observed, WhitenedSpace
from mtjax._models.clutter.whitening import Whitening

# A row adds no dimension if this little of it is new: a hundred times the rounding of float32.
_RANK_TOLERANCE = 1e-5


def _as_rows(values: AnyArray) -> AnyArray:
    """`(B, N, ...)` → `(N·B, ...)`, frame by frame, so that a window's rows follow each other."""
    return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])


class WhitenedNoise(NamedTuple):
    """A recording and the cells, both whitened in each of B frequency bins. Narrowband has one.

    Attributes:
        y: the snapshots, `(B, N, p)`.
        cells: orthonormal rows that span each, `(B, K, q, p)`.
        null_share: c, the mean of β in each cell under H0, `(K,)`. In spherical noise it is q/p.
    """

    y: AnyArray
    cells: AnyArray
    null_share: AnyArray

    @classmethod
    def of(
        cls, x: AnyArray, whitening: Whitening, spans: AnyArray, null_share: AnyArray | None = None
    ) -> "WhitenedNoise":
        """Whiten snapshots `(N, p)` or `(B, N, p)`. Unless c is given, it is measured on them."""
        y = whitening(x).reshape(-1, *x.shape[-2:])
        cells = whitened_cells(spans, whitening).astype(y.dtype).reshape(len(y), *spans.shape[-3:])
        if null_share is None:
            shares = cls(y, cells, 0 * cells[0, :, 0, 0].real).observed().excess.mean(0)
            null_share = namespace(y).clip(shares, 1e-4, 0.99)  # 1 − c is a divisor
        return cls(y, cells, null_share)

    @property
    def size(self) -> int:
        """The snapshots in all the bins."""
        return self.y.shape[0] * self.y.shape[1]

    def excerpt(self, most: int) -> "WhitenedNoise":
        """With at most so many snapshots in all the bins."""
        return self._replace(y=self.y[:, excerpt_rows(self.y.shape[1], most // len(self.y))])

    def levels(self) -> AnyArray:
        """log s of each snapshot, frame by frame."""
        return namespace(self.y).log(
            namespace(self.y).maximum(_as_rows(energies(self.y)), LEAST_ENERGY)
        )

    def observed(self) -> Observed:
        """What each snapshot shows in every cell, frame by frame."""
        bins, count, rank, channels = self.cells.shape
        parts = _as_rows(
            abs2(self.y @ self.cells.reshape(bins, -1, channels).conj().swapaxes(1, 2))
        )
        along = parts if rank == 1 else parts.reshape(-1, count, rank).sum(2)
        return Observed.of(_as_rows(energies(self.y)), along, self.null_share)


def signal_spans(vectors: ArrayT, is_complex: bool) -> ArrayT:
    """Rows that span each cell, `(K, q, p)`, for the data's kind.

    In real data a complex vector stands for its real and imaginary parts.
    """
    if is_complex or vectors.dtype.kind != "c":
        return vectors
    return namespace(vectors).concatenate([vectors.real, vectors.imag], 1)


def orthonormal_rows(spans: ArrayT) -> ArrayT:
    """Each cell's rows by Gram and Schmidt, `(..., q, p)`. One that adds no dimension becomes zero.

    Unlike an SVD's, these rows move smoothly with the spans.
    """
    xp = namespace(spans)
    peaks = constant(xp.abs(spans)).max(-1, keepdims=True)
    is_used = peaks > _RANK_TOLERANCE / 10 * peaks.max(-2, keepdims=True)
    spans, basis = spans * xp.where(is_used, 1 / xp.where(is_used, peaks, 1), 0), spans[..., :0, :]
    for k in range(spans.shape[-2]):
        row = spans[..., k : k + 1, :]
        for _ in range(2 if k else 0):  # a second pass removes what rounding left
            row = row - row @ basis.conj().swapaxes(-1, -2) @ basis
        size = energies(row)[..., None]
        is_new = size > _RANK_TOLERANCE**2
        row = row * xp.where(is_new, xp.where(is_new, size, 1) ** -0.5, 0)
        basis = xp.concatenate([basis, row], -2)
    return basis


def _whitened_spans(spans: ArrayT, whitening: Whitening) -> ArrayT:
    rows = spans.reshape(*spans.shape[:-3], -1, spans.shape[-1])
    return (rows @ whitening.matrix.swapaxes(-1, -2)).reshape(spans.shape)


def whitened_power(spans: AnyArray, whitening: Whitening) -> AnyArray:
    """The energy of each cell's rows after whitening: `(..., K, q, p)` → `(..., K)`."""
    return energies(_whitened_spans(spans, whitening)).sum(-1)


def whitened_cells(spans: ArrayT, whitening: Whitening) -> ArrayT:
    """Orthonormal rows for each cell after whitening, and zeros past its rank: `(..., K, q, p)`."""
    # The rank is judged before whitening too, which could blow rounding up into a dimension.
    return orthonormal_rows(_whitened_spans(orthonormal_rows(spans), whitening))


def whitened_space(whitening: Whitening, spans: AnyArray, dtype: DTypeLike) -> WhitenedSpace:
    """What a rule keeps of the whitening and the cells, in the data's precision."""
    parts = (*whitening, whitened_cells(spans, whitening))
    return WhitenedSpace(*(namespace(part).asarray(part, dtype) for part in parts))


def check_cells(spans: AnyArray, whitening: Whitening) -> None:
    """Refuse a signal that the live channels cannot see, or cannot tell from the rest."""
    is_seen = ((spans != 0) & (whitening.matrix != 0).any(0)[None, None]).any((1, 2))
    if fails(is_seen.all()):
        raise ValueError(
            f"Steering vector {np.argmin(is_seen)} lies wholly in channels that are constant in "
            "x0. Check the order of the channels, or repair them."
        )
    rank = whitening.live.sum()
    if fails(energies(whitened_cells(spans, whitening)).sum(1).max() < rank - 0.5):
        raise ValueError(
            f"The signal subspace fills the space: it spans all {rank} live channels, and leaves "
            "none to measure the noise by. Use fewer columns or more channels."
        )


# The levels that are searched, in dB. Six halvings leave 1.6 dB, across which a line will do.
_LOWEST_DB, _HIGHEST_DB, _HALVINGS = -60, 40, 6


def _mixed(bits: AnyArray) -> AnyArray:
    """The finaliser of MurmurHash3, on 32-bit words. The constant keeps zero from staying zero."""
    bits = bits + np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def gaussian_draws(key: PRNGKeyArray, size: int, rank: int, dtype: np.dtype) -> AnyArray:
    """Independent Gaussian numbers of unit power, `(size, rank)`, by Box and Muller's method.

    They come from a hash of the key and their place. So they are the same in NumPy and under `jit`,
    and on the host nothing compiles, as `jax.random` would for each size.
    """
    words = fetch(jax.random.key_data(key))
    xp = namespace(words)
    bits = _mixed(xp.arange(2 * size * rank, dtype=np.uint32).reshape(2, size, rank))
    for word in words:
        bits = _mixed(bits ^ word)
    first, second = ((bits >> 9).astype(np.float32) + 0.5) * 2.0**-23
    radius, angle = (-xp.log(first)) ** 0.5, 2 * math.pi * second
    real, imag = radius * xp.cos(angle), radius * xp.sin(angle)
    return (real + 1j * imag if dtype.kind == "c" else 2**0.5 * real).astype(dtype)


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
    def into(
        cls, noise: WhitenedNoise, cell: Index, draws: AnyArray, powers: AnyArray | None = None
    ) -> "Injection":
        """Prepare to add a signal with these draws in that cell, and with these `powers` in the
        bins, `(B,)`, or else with the same in each."""
        xp, basis = namespace(noise, cell), noise.cells[:, cell]
        along = _as_rows(noise.y @ basis.conj().swapaxes(1, 2))
        across = xp.maximum(_as_rows(energies(noise.y)) - energies(along), 0)
        signal = _amplitudes(draws, basis[0], len(along))
        if powers is not None:
            signal = signal * xp.tile(powers**0.5, noise.y.shape[1])[:, None].astype(across.dtype)
        return cls(along, across, signal, noise.null_share[cell][None])

    def antithetic(self, copies: int = 1) -> "Injection":
        """The noise 2·copies times over. Each copy gets other draws, once with either sign, which
        cancels their chance correlation with the noise."""
        xp = namespace(self)
        signals = [sign * xp.roll(self.signal, k, 0) for k in range(copies) for sign in (1, -1)]
        along, across = (xp.concatenate([part] * len(signals)) for part in self[:2])
        return Injection(along, across, xp.concatenate(signals), self.null_share)

    def at(self, snr_db: AnyNumber, mismatch: AnyNumber = 0) -> Observed:
        """The noise plus the signal at this level, with that share of its energy outside the cell.

        Both may have an entry for each row.
        """
        xp, dtype = namespace(self, snr_db, mismatch), self.across.dtype
        power, inside = xp.asarray(10 ** (snr_db / 10), dtype), xp.asarray(1 - mismatch, dtype)
        amplitude = xp.asarray(10 ** (snr_db / 20), dtype) * inside**0.5
        along = energies(self.along + amplitude.reshape(-1, 1) * self.signal)
        across = self.across + power * (1 - inside) * energies(self.signal)
        return Observed.of(across + along, along[:, None], self.null_share)


def level_reaching(wanted: AnyNumber, effect: Callable[[AnyNumber], AnyNumber]) -> AnyArray:
    """The SNR in dB at which a signal's `effect`, which grows with it, is as large as `wanted`."""

    def halve(ends: tuple[AnyNumber, AnyNumber]) -> tuple[tuple[AnyNumber, AnyNumber], AnyBool]:
        middle = (ends[0] + ends[1]) / 2
        return select(effect(middle) < wanted, (middle, ends[1]), (ends[0], middle)), np.False_

    ends: tuple[AnyNumber, AnyNumber] = (np.float32(_LOWEST_DB), np.float32(_HIGHEST_DB))
    low, high = iterate(halve, ends, _HALVINGS)
    xp, least, most = namespace(low, wanted), effect(low), effect(high)
    return low + (high - low) * xp.clip((wanted - least) / xp.maximum(most - least, 1e-12), 0, 1)
