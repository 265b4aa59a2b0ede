"""A wideband test with its held-out windows, and its laws for `objective`."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from mtjax._base.arrays import cast_like
from mtjax._base.backend import is_tracing
from mtjax._base.rows import Windows, at_windows
from mtjax._base.types import AnyArray, HostRecording, Trial
from mtjax._data.segments import Folds, Segments
from mtjax._method.laws import Law
from mtjax._models.clutter.design import FOLDS
from mtjax._models.clutter.laws import laws_of_cells, noise_floor, signal_power
from mtjax._models.clutter.whitening import Whitening
from mtjax._models.clutter.wideband_learning import (
    Recipe,
    Task,
    cell_terms,
    learn_test,
    make_recipe,
)
from mtjax._models.clutter.wideband_statistic import WidebandTest
from mtjax._tuning.held_out import IN_ORDER, HeldOutWindows
from mtjax._tuning.line_search import SearchSummary
from mtjax._tuning.tuning import Design, Tuning

# Windows an eighth of their length apart lose next to nothing, and so many are a budget of time.
_OVERLAP, _MOST_WINDOWS = 8, 2**15


def tune_wideband(
    task: Task, x0: AnyArray, x1: AnyArray | None, segments: Sequence[Segments]
) -> Tuning:
    """The test for the task's delays."""
    recipe, recordings = make_recipe(task, x0), [x for x in (x0, x1) if x is not None]
    test, no_path = learn_test(task, recipe, x0, x1)[0], np.empty(0, np.float32)
    return Tuning(
        test, no_path, None if is_tracing() else lambda: _design(task, recipe, recordings, segments)
    )


def _with_signal(task: Task, recipe: Recipe, test: WidebandTest, x: HostRecording) -> np.ndarray:
    """The statistic in one cell, on windows of x to which the signal of the design is added."""
    spectra, cell = task.frames.spectra(x, test.unit), task.prototypes[0]
    noise = task.whitened(spectra, test.matrices, test.unit)._replace(null_share=test.chance)
    seen = noise.injection(cell, task.draws(spectra)).at(recipe.snr_db[0])
    windows = Windows(len(spectra), task.frames.count(task.n), 1)
    values = windows.means(cell_terms(recipe.basis, test.profile, seen)[:, 0])
    return (values - test.mean[cell]) / test.std[cell]


def _design(
    task: Task, recipe: Recipe, recordings: Sequence[HostRecording], segments: Sequence[Segments]
) -> Design:
    """Each fold's windows, under the test that was learned without any of their samples."""
    n = task.n
    found: list[list[np.ndarray]] = [[], []]
    starts = [own.starts(n, max(n // _OVERLAP, own.size // _MOST_WINDOWS, 1)) for own in segments]
    folds = Folds.contiguous(min(FOLDS, *map(len, starts)))
    for fold in range(folds.number):
        own = [every[folds.rows(len(every), fold)] for every in starts]
        spans = [slice(some[0], some[-1] + n) for some in own]
        rest = [np.delete(x, span, 0) for x, span in zip(recordings, spans, strict=True)]
        test = learn_test(task, recipe, rest[0], rest[1] if rest[1:] else None)[0]
        for values, x, some in zip(found, recordings, own, strict=False):
            values.append(at_windows(test, x, some, n))
        if len(recordings) == 1:
            in_cell = _with_signal(task, recipe, test, recordings[0][spans[0]][: 256 * n])
            others = np.resize(found[0][-1], len(in_cell)) if len(task.delays) > 1 else in_cell
            found[1].append(np.maximum(in_cell, others))
    h0 = HeldOutWindows(
        name="x0",
        recorded=segments[0].size,
        n=n,
        segments=segments[0],
        dependence=IN_ORDER,
        values=np.concatenate(found[0]),
    )
    h1 = dataclasses.replace(
        h0,
        name="x1",
        recorded=segments[-1].size,
        segments=segments[-1],
        values=np.concatenate(found[1]),
    )
    source = f"a simulated wave at {recipe.snr_db[0]:.1f} dB (power is predicted for that level)"
    scatter = "a weighted covariance" if recipe.reach else "Tyler's robust covariance"
    text = f"whitened by {scatter} of x0; score learned from {'x1' if recordings[1:] else source}"
    return Design((h0, h1), SearchSummary(text))


def wideband_laws(task: Task, x0: Trial, x1: Trial | None) -> tuple[Law, Law]:
    """The statistic's law under H0, over all the cells, and under H1 in the signal's cell."""
    recipe = make_recipe(task, x0)
    (test, noise), averaging = learn_test(task, recipe, x0, x1), task.averaging
    quiet, cell = noise.observed(), jnp.asarray(len(task.delays) // 2)
    if x1 is None:
        floors = jnp.stack([noise_floor(Whitening(0, matrix)) for matrix in test.matrices])
        powers = floors * noise.gains[:, cell] / x0.shape[1]
        powers *= cast_like(signal_power(task.snr_db, averaging.n), x0)
        seen = noise.injection(cell, task.draws(noise.y), powers).antithetic().at(0.0)
    else:
        signal = task.whitened(task.spectra(x1, test.unit), test.matrices, test.unit)
        seen = signal._replace(null_share=test.chance).observed()
        cell = (seen.excess.mean(0) / test.std).argmax()
        seen = seen.in_cell(cell)
    h0, h1 = (cell_terms(recipe.basis, test.profile, own) for own in (quiet, seen))
    return laws_of_cells(averaging, (h0, jnp.ones(len(h0))), (h1, jnp.ones(len(h1))), cell)
