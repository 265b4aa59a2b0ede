"""A shorter window for a file whose events follow each other closely, as heartbeats do."""

from collections.abc import Callable

import numpy as np

from mtjax._base.arrays import working_dtype
from mtjax._base.warn import collected_warnings, warn
from mtjax._data.gaps import finite_rows
from mtjax._data.segments import Segments
from mtjax._method.criteria import NeymanPearson
from mtjax._models.clutter.budget import Budget
from mtjax._models.clutter.novelty import Novelty
from mtjax._models.model import make_request

# Events are crowded if there are so many, and nearly all their pauses are under so many windows,
# across which they would be merged.
_FEWEST, _JOINED = 8, 4
# The share of the time that they must fill, by how much finer the window is that sees them. The
# spikes of mere noise fill less.
_FILLED = {4: 0.1, 16: 0.25}
# The windows that are looked at, and the shortest that `Novelty` takes.
_WINDOWS, _SHORTEST = 256, 8


def _are_crowded(model: Novelty, x: np.ndarray, n: int, factor: int) -> bool:
    """Whether windows of n would run together the events that one so many times finer sees."""
    with collected_warnings(), np.errstate(all="ignore"):
        try:
            request, _ = make_request(
                model, x, None, NeymanPearson(0.01), n=n // factor, guess_gaps=False
            )
            is_loud = model.targets_in(request, Budget.for_refits(len(x)))
        except ValueError:  # the run itself will say why
            return False
    runs = Segments.between(is_loud)
    pauses = runs.lengths[~is_loud[runs.edges[:-1]]]
    quiet = pauses[pauses > _JOINED * n].sum() / len(x)
    return bool(len(pauses) > _FEWEST and is_loud.mean() > _FILLED[factor] and quiet < 0.1)


def uncrowded_window(
    model: Novelty, rows: Callable[[int, int], np.ndarray], size: int, usual: int
) -> int:
    """The usual window, quartered while the middle of the file is too crowded for it."""
    n = usual
    while n >= 4 * _SHORTEST and size >= 24 * n:
        first = max(size - _WINDOWS * n, 0) // 2
        x = rows(first, min(first + _WINDOWS * n, size))
        x = x[:, np.isfinite(x).any(0) & (x != x[:1]).any(0)]
        with np.errstate(over="ignore"):
            x = np.asarray(x[finite_rows(x)], working_dtype(x.dtype))
        factors = (own for own in _FILLED if n // own >= _SHORTEST)
        if not x.size or not any(_are_crowded(model, x, n, own) for own in factors):
            break
        n //= 4
    if n < usual:
        warn(
            f"The events follow each other too closely for windows of {usual}, so windows of {n} "
            "are used. To choose, pass -n."
        )
    return n
