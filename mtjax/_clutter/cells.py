"""The signal subspaces, or cells, in whitened coordinates, and what a snapshot shows of each."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from mtjax._base.arrays import abs2, energies, over_rows
from mtjax._base.backend import constant, fails, namespace
from mtjax._base.types import AnyArray
from mtjax._clutter.space import LEAST_ENERGY, WhitenedSpace
from mtjax._clutter.whitening import Whitening

# A row adds no dimension if this little of it is new: a hundred times the rounding of float32.
_RANK_TOLERANCE = 1e-5


class Observed(NamedTuple):
    """All that a clutter test uses of a whitened snapshot.

    Attributes:
        level: the logarithm of its energy s, `(...)`.
        excess: the share β of that energy in each cell, less β's mean c under H0, `(..., K)`.
    """

    level: AnyArray
    excess: AnyArray

    @classmethod
    def of(cls, energy: AnyArray, along: AnyArray, null_share: AnyArray) -> "Observed":
        """From s, `(...)`, the part of it in each cell, `(..., K)`, and c, `(K,)`."""
        xp = namespace(energy, along)
        held, usual = xp.maximum(energy, LEAST_ENERGY), over_rows(null_share, along)
        return cls(xp.log(held), (along - energy[..., None] * usual) * (1 / held[..., None]))

    def in_cell(self, cell: AnyArray) -> "Observed":
        """The same snapshots, `(N,)`, in that one cell."""
        return Observed(self.level, self.excess[:, cell][:, None])


class WhitenedNoise(NamedTuple):
    """A recording of noise, `(N, p)`, and the cells, both whitened; and each cell's c, `(K,)`."""

    y: AnyArray
    cells: AnyArray
    null_share: AnyArray

    @classmethod
    def of(cls, x: AnyArray, whitening: Whitening, spans: AnyArray) -> "WhitenedNoise":
        """c is measured on x. In spherical noise it is q/p."""
        y = whitening(x)
        cells = whitened_cells(spans, whitening).astype(y.dtype)
        shares = cls(y, cells, 0 * cells[:, 0, 0].real).observed().excess.mean(0)
        return cls(y, cells, namespace(y).clip(shares, 1e-4, 0.99))  # 1 − c is a divisor

    def observed(self, y: AnyArray | None = None) -> Observed:
        """What these snapshots, or others that were whitened alike, show in every cell."""
        y = self.y if y is None else y
        parts = abs2(y @ self.cells.reshape(-1, y.shape[1]).conj().T)
        along = parts.reshape(len(y), *self.cells.shape[:2]).sum(2)
        return Observed.of(energies(y), along, self.null_share)


def signal_spans(vectors: AnyArray, is_complex: bool) -> AnyArray:
    """Rows that span each cell, `(K, q, p)`, for the data's kind.

    In real data a complex vector stands for its real and imaginary parts.
    """
    if is_complex or vectors.dtype.kind != "c":
        return vectors
    return namespace(vectors).concatenate([vectors.real, vectors.imag], 1)


def orthonormal_rows(spans: AnyArray) -> AnyArray:
    """Each cell's rows by Gram and Schmidt, `(K, q, p)`. One that adds no dimension becomes zero.

    Unlike an SVD's, these rows move smoothly with the spans.
    """
    xp, peaks = namespace(spans), constant(abs(spans)).max(2, keepdims=True)
    is_used = peaks > _RANK_TOLERANCE / 10 * peaks.max(1, keepdims=True)
    spans, basis = spans * xp.where(is_used, 1 / xp.where(is_used, peaks, 1), 0), spans[:, :0]
    for k in range(spans.shape[1]):
        row = spans[:, k : k + 1]
        for _ in range(2 if k else 0):  # a second pass removes what rounding left
            row = row - row @ basis.conj().swapaxes(1, 2) @ basis
        size = energies(row)[..., None]
        is_new = size > _RANK_TOLERANCE**2
        row = row * xp.where(is_new, xp.where(is_new, size, 1) ** -0.5, 0)
        basis = xp.concatenate([basis, row], 1)
    return basis


def whitened_cells(spans: AnyArray, whitening: Whitening) -> AnyArray:
    """Orthonormal rows for each cell after whitening, and zeros past its rank: `(K, q, p)`."""
    # The rank is judged before whitening too, which could blow rounding up into a dimension.
    return orthonormal_rows(orthonormal_rows(spans) @ whitening.matrix.T[None])


def whitened_space(whitening: Whitening, spans: AnyArray, dtype: DTypeLike) -> WhitenedSpace:
    """What a rule keeps of the whitening and the cells, in the data's precision."""
    parts = (*whitening, whitened_cells(spans, whitening))
    return WhitenedSpace(*(part.astype(dtype) for part in parts))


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
