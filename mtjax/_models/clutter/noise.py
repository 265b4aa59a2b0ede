"""The whitening of a clutter detector: which scatter, and the jammers in it."""

from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.backend import branch, constant, map_over, namespace
from mtjax._base.pytree import is_traced
from mtjax._base.rows import excerpt, thin, widened
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds
from mtjax._models.clutter.cells import (
    Injection,
    WhitenedNoise,
    check_cells,
    gaussian_draws,
    orthonormal_rows,
)
from mtjax._models.clutter.interference import Jammers, find_jammers
from mtjax._models.clutter.task import Task
from mtjax._models.clutter.tryout import REACHES, Tryout, best_reach, level_gains
from mtjax._models.clutter.whitening import (
    Whitening,
    learn_whitening,
    refine,
    reweighted,
    share_at_rest,
)

# Budgets of time: the rows and the cells on which the scatters are compared.
_ROWS, _CELLS = 2**14, 3
# A scatter whose power is within this factor of Tyler's in every direction is not worth a try.
_ALIKE = 2.0


def _best_reach(task: Task, x: AnyArray, tyler: Whitening) -> AnyArray:
    """The reach under which the ANMF needs the least signal, on blocks that it has not seen."""
    xp, x = namespace(x), widened(excerpt(x, _ROWS))
    halves = [x[Folds(2, 16).rows(len(x), k)[: len(x) // 2]] for k in (0, 1)]
    spans = orthonormal_rows(thin(task.spans, _CELLS))
    draws = gaussian_draws(task.key, len(halves[1]), spans.shape[1], np.dtype(tyler(x[:1]).dtype))

    def gain(reach: AnyArray) -> AnyArray:
        found = []
        for seen, unseen in (halves, halves[::-1]):
            whitening, tryout = (
                reweighted(seen, tyler, reach),
                Tryout.of(task.n, task.alpha, len(unseen)),
            )
            noise = WhitenedNoise.of(unseen, whitening, spans)
            own, usual = (energies(spans @ w.matrix.T[None]).sum(1) for w in (whitening, tyler))
            found += [
                level_gains(
                    Injection.into(noise, k, draws), tryout, 10 * xp.log10(own[k] / usual[k])
                )
                for k in range(len(spans))
            ]
        return xp.stack(found).mean()

    change = reweighted(x, tyler, REACHES[-1]).matrix @ xp.linalg.pinv(tyler.matrix)
    values = xp.linalg.svd(change, compute_uv=False)
    differs = values[0] ** 2 > _ALIKE * values[tyler.live.sum() - 1] ** 2
    return branch(differs, lambda: best_reach(map_over(gain, REACHES)), lambda: REACHES[0])


class NoiseModel(NamedTuple):
    """The whitening of the noise, and the jammers in it.

    Attributes:
        tyler: the whitening by Tyler's scatter.
        reach: how far `chosen` has moved from that towards the sample covariance.
    """

    tyler: Whitening
    reach: AnyArray
    chosen: Whitening
    jammers: Jammers

    @classmethod
    def of(cls, x: AnyArray, spans: AnyArray, task: Task | None = None) -> "NoiseModel":
        """For a recording of the noise, which must let the signals be seen. Without a task, or
        with too few rows to judge on, the scatter is Tyler's."""
        tyler, reach = learn_whitening(x), REACHES[0]
        check_cells(spans, tyler)
        if task and not is_traced(task.n) and len(x) >= max(16 * x.shape[1], 256):
            reach = _best_reach(
                task._replace(spans=constant(task.spans), alpha=constant(task.alpha)),
                *constant((x, tyler)),
            )
        chosen = reweighted(widened(x), tyler, reach)
        return cls(tyler, reach, chosen, find_jammers(x, chosen))

    def refitted(self, x: AnyArray) -> "NoiseModel":
        """The same for a part of that recording, with the same live directions and jammers."""
        x, center = widened(x), self.tyler.center
        tyler = refine(x, self.tyler, centre=center.any() & (share_at_rest(x, center) == 0))
        return self._replace(tyler=tyler, chosen=reweighted(x, tyler, self.reach))

    def whitening(self) -> Whitening:
        """What the detector applies."""
        return self.jammers.attenuate(self.chosen)
