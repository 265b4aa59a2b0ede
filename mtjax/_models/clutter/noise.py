"""What a detector is asked to do, and the scatter that whitens the noise best for that."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import branch, constant, map_over, namespace, take
from mtjax._base.pytree import is_traced
from mtjax._base.rows import Windows, excerpt_rows, widened
from mtjax._base.types import AnyArray, AnyNumber
from mtjax._data.segments import Folds
from mtjax._models.clutter.budget import Budget
from mtjax._models.clutter.cells import (
    Injection,
    WhitenedNoise,
    gaussian_draws,
    orthonormal_rows,
    whitened_power,
)
from mtjax._models.clutter.jammers import Jammers, find_jammers
from mtjax._models.clutter.whitening import Whitening, each_bin, refine, reweighted, share_at_rest

# The weights of a scatter are (1 + s/(cutoff·p))⁻². Zero stands for Tyler's, 1/s, which very spiky
# noise needs. The other is the sample covariance, but for glitches more than 35 dB up, which nulls
# an interferer that is often silent.
_CUTOFFS: np.ndarray = np.array([0, 3000], np.float32)
# Budgets of time: the snapshots of a bin, and the cells, on which the scatters are compared.
_COMPARED_ROWS, _COMPARED_CELLS = 2**14, 4
# A scatter whose power is within this factor of Tyler's in every direction is not worth a try.
_ALIKE = 2.0
# A threshold needs so many windows above it, and a recording is cut into at least so many.
_FEWEST_ALARMS, _FEWEST_WINDOWS = 5, 32
# The whitened levels over which power is added up, and the gain for which Tyler's scatter is left.
_STEP_DB, _LEAST_GAIN_DB = 4, 0.5
_LEVELS_DB = np.arange(-24, 45, _STEP_DB, dtype=np.float32)


class Task(NamedTuple):
    """What a detector is to be learned for.

    Attributes:
        spans: the signal subspaces in the data's coordinates, `(K, q, p)`, or `(B, K, q, p)` for B
            frequency bins.
        n: the snapshots that a decision averages, in all the bins.
        snr_db: the whitened level to design for, or None for where the ANMF begins to detect.
        mismatch: the share of a target's whitened energy that may lie outside its cell.
    """

    spans: AnyArray
    n: int
    cfar: bool
    snr_db: AnyNumber | None
    mismatch: AnyNumber
    alpha: AnyNumber
    key: PRNGKeyArray
    budget: Budget

    @property
    def cells(self) -> int:
        """The number of cells, K."""
        return self.spans.shape[-3]

    def some_cells(self, most: int) -> np.ndarray:
        """At most so many cells, evenly spread. The ends, which meet on a circle, are left out."""
        count = min(most, self.cells)
        return (2 * np.arange(count) + 1) * self.cells // (2 * count)

    def some_spans(self, most: int) -> AnyArray:
        """The spans of `some_cells`."""
        return self.spans[..., self.some_cells(most), :, :]


def _area_under_power(task: Task, noise: Injection) -> AnyArray:
    """The area under the ANMF's power against the signal's level, in dB. That is a constant less
    the mean level that a window needs, at α or at the least rate that these rows can show."""
    xp, size = namespace(noise, task.alpha), len(noise.across)
    windows = Windows.by_quarters(min(task.n, size // _FEWEST_WINDOWS))
    rate = xp.maximum(task.alpha, min(_FEWEST_ALARMS * windows.rows / size, 0.2))
    threshold = xp.quantile(windows.means(noise.at(-np.inf).excess), 1 - rate)

    def power(snr_db: AnyArray) -> AnyArray:
        return (windows.means(noise.at(snr_db).excess) > threshold).astype(np.float32).mean()

    return _STEP_DB * map_over(power, _LEVELS_DB).sum()


def _reweighted(x: AnyArray, tyler: Whitening, cutoff: AnyArray) -> Whitening:
    def moved() -> Whitening:
        return each_bin(lambda x, start: reweighted(widened(x), start, cutoff), x, tyler)

    return branch(cutoff > 0, moved, lambda: tyler)


def _best_cutoff(task: Task, x: AnyArray, tyler: Whitening) -> AnyArray:
    """The cutoff under which the ANMF needs the least signal, on blocks that it has not seen."""
    xp, x = namespace(x), x[..., excerpt_rows(x.shape[-2], _COMPARED_ROWS), :]
    folds = [Folds(2, 16).rows(x.shape[-2], k) for k in (0, 1)]
    halves = xp.stack([x[..., rows[: min(map(len, folds))], :] for rows in folds])
    spans = orthonormal_rows(task.some_spans(_COMPARED_CELLS))
    dtype = tyler(x[..., :1, :]).dtype
    draws = gaussian_draws(task.key, halves[0][..., 0].size, spans.shape[-2], dtype)

    def on_unseen(seen: AnyArray, unseen: AnyArray, cutoff: AnyArray) -> AnyNumber:
        whitening = _reweighted(seen, tyler, cutoff)
        noise = WhitenedNoise.of(unseen, whitening, spans)
        powers = whitened_power(spans, whitening) / whitened_power(spans, tyler)
        powers = powers.reshape(len(noise.y), -1)
        return map_over(
            lambda k: _area_under_power(task, Injection.into(noise, k, draws, powers[:, k])),
            np.arange(powers.shape[1]),
        ).mean()

    def gain(cutoff: AnyArray) -> AnyNumber:
        return xp.mean(
            map_over(lambda k: on_unseen(halves[k], halves[1 - k], cutoff), np.arange(2))
        )

    def best() -> AnyArray:
        gains = xp.asarray(map_over(gain, _CUTOFFS))
        return take(_CUTOFFS, (gains >= gains.max() - _LEAST_GAIN_DB).argmax())

    change = _reweighted(x, tyler, _CUTOFFS[-1]).matrix @ xp.linalg.pinv(tyler.matrix)
    values = xp.linalg.svd(change, compute_uv=False)
    least = xp.take_along_axis(values, tyler.live.sum(-1, keepdims=True) - 1, -1)
    return branch((values[..., :1] ** 2 > _ALIKE * least**2).any(), best, lambda: _CUTOFFS[0])


class NoiseModel(NamedTuple):
    """The whitening of the noise, and the jammers in it.

    Attributes:
        tyler: the whitening by Tyler's scatter.
        cutoff: how far `chosen` has moved from that towards the sample covariance.
        jammers: those of narrowband noise. None are looked for in several bins.
    """

    tyler: Whitening
    cutoff: AnyArray
    chosen: Whitening
    jammers: Jammers | None

    @classmethod
    def of(cls, x: AnyArray, tyler: Whitening, task: Task | None = None) -> "NoiseModel":
        """Choose the scatter of noise `(N, p)` or `(B, N, p)`, and find its jammers. Without a
        task, or with too few rows to judge on, the scatter stays Tyler's."""
        cutoff, (size, channels) = _CUTOFFS[0], x.shape[-2:]
        has_enough = size >= max(16 * channels, 64) and x.size >= 256 * channels
        if task and not is_traced(task.n) and has_enough:
            known = task._replace(spans=constant(task.spans), alpha=constant(task.alpha))
            cutoff = _best_cutoff(known, *constant((x, tyler)))
        chosen = _reweighted(x, tyler, cutoff)
        return cls(tyler, cutoff, chosen, find_jammers(x, chosen) if x.ndim == 2 else None)

    def refitted(self, x: AnyArray) -> "NoiseModel":
        """The model for a part of that recording, with the same live directions and jammers."""

        def refined(x: AnyArray, start: Whitening) -> Whitening:
            moves = start.center.any() and share_at_rest(x, start.center) == 0
            return refine(widened(x), start, centre=moves)

        tyler = each_bin(refined, x, self.tyler)
        return self._replace(tyler=tyler, chosen=_reweighted(x, tyler, self.cutoff))

    def whitening(self) -> Whitening:
        """What the detector applies."""
        return self.jammers.attenuate(self.chosen) if self.jammers else self.chosen

    def describe(self) -> str:
        """The whitening in a few words."""
        return "whitened by " + (
            "a weighted covariance" if self.cutoff else "Tyler's robust covariance"
        )
