"""From two recordings and any family to a tuned `StudentScore`, and data to calibrate it on."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import fetch, map_over, namespace, select, take
from mtjax._base.compiling import padded, padded_length, quick_jit
from mtjax._base.pytree import as_tree
from mtjax._base.rows import channel_scales, column_medians, quantile_where, thin
from mtjax._base.types import AnyArray, AnyBool, Index, Series
from mtjax._calibration.held_out import HeldOut
from mtjax._data.dependence import IN_ORDER, serial_dependence
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.statistic import MTTest
from mtjax._method.weighted import Pairs
from mtjax._models.discriminant.adam import no_steps, take_steps
from mtjax._models.discriminant.lags import Stacks, are_epochs, choose_lags, past_of, spectra_differ
from mtjax._models.discriminant.statistic import LaggedTest
from mtjax._models.discriminant.student_fit import Weighted
from mtjax._models.discriminant.validation import BLOCKS, FOLDS, Validation, pooled
from mtjax._tuning.cross_fit import cross_fit
from mtjax._tuning.iterative import GradientAscent
from mtjax._tuning.line_search import LineSearch
from mtjax._tuning.loss import SnapshotProblem
from mtjax._tuning.parameters import parameter_count
from mtjax._tuning.samples import Sample, Samples, as_sample, at_each_row
from mtjax._tuning.search import Search, SearchSummary, checked_pairs
from mtjax._tuning.start import HasWidth, Start, at_width, has_width, range_of_distances, with_width
from mtjax._tuning.tuning import Design, Tuning, held_out_pairs, run_search

# A budget of time. So many rows give each entry of a scatter to 0.4%.
_MOST_ROWS = 2**16
# The folds' scores differ by their Adam runs too, so aligning them takes more rows than usual.
_ANCHORS = 4096
# A width over the root of the median distance. Less wastes Gaussian data, and more lets spikes in.
# Where the noise's level varies, the quiet snapshots say most, and a narrow u finds them.
_MODERATE, _NARROW = 3.5, 1.0


@quick_jit
def _log_weight(u: MTFunction, sample: Sample) -> AnyArray:
    return sample.weighted(u).log_weight


def _is_dependent(x: AnyArray, n: int) -> AnyBool:
    """Whether the snapshots' sizes or a few channels depend on their past, whatever u is."""
    centre = column_medians(thin(x, 256))[None]
    sizes = (namespace(x).abs(x - centre) / channel_scales(thin(x, 256) - centre)[None]).sum(1)
    return serial_dependence([sizes, *thin(x.real.T, 4)], n).found


def _widths(u: HasWidth, recordings: Sequence[AnyArray]) -> AnyArray:
    """A moderate width, one that leaves both classes their own tails, and a narrow one, `(3,)`.

    The first suits outliers that both classes have. The second is for a class that its outliers
    mark, and the third for spiky noise. Each shuts out what lies far beyond.
    """
    distances = [at_each_row("The distance", as_tree(u.distance), x) for x in recordings]
    range_of_distances(distances)  # refuses data without any noise
    xp, distances = namespace(distances), [thin(d, _MOST_ROWS) for d in distances]
    middle, high = (
        xp.stack([quantile_where(d, d > 0, level, empty=1) for d in distances])
        for level in (0.5, 0.85)
    )
    usual, tails = middle.max(), (high * xp.clip(high / middle, 2, 10) ** 2).max()
    wide = xp.minimum(3 * tails, 1e8 * usual)
    return xp.sqrt(xp.stack([_MODERATE**2 * usual, wide, _NARROW**2 * usual]))


def _log_weights(u: MTFunction, samples: Samples) -> list[AnyArray]:
    return [sample.unpadded(_log_weight(u, sample)) for sample in samples]


def best_lags(problem: SnapshotProblem, u: MTFunction) -> tuple[int, float]:
    """`choose_lags` for these recordings, or one lag if their samples are white."""
    samples, n = problem.samples, problem.n
    recordings, segments = [s.unpadded(s.x) for s in samples], [s.segments() for s in samples]
    is_dependent = any(_is_dependent(x, n) for x in recordings)
    is_white = not (is_dependent or spectra_differ(recordings, segments))
    if is_white and not are_epochs(segments, n):
        return 1, 0.0
    if has_width(u):
        u = with_width(u, _widths(u, recordings)[1])
    log_weights = [np.asarray(own) for own in _log_weights(u, samples)]
    return choose_lags(recordings, log_weights, segments, n, is_white=is_white)


def _held_out(
    test: MTTest,
    learn: Callable[[Index], Score],
    problem: SnapshotProblem,
    stacks: Sequence[Stacks],
    unseen: Sequence[np.ndarray] | None,
    key: PRNGKeyArray,
) -> tuple[HeldOut, HeldOut]:
    """Each block's stacks, under the score that `learn` gives without that block."""
    n, samples = problem.n - stacks[0].lags + 1, []
    log_weights: list[AnyArray] = []
    for own, sample in zip(stacks, problem.samples, strict=True):
        length, log_weight = padded_length(len(own.first), n), fetch(_log_weight(test.u, sample))
        samples.append(as_sample(own.rows(fetch(sample.x)), own.segments, length))
        log_weights.append(padded(own.samples(log_weight).min(1), length, -np.inf))
    both = (samples[0], samples[1])
    pairs = cross_fit(learn, test.score, both, log_weights, BLOCKS, anchors=_ANCHORS, rescale=True)
    seen = [Pairs(cast(Series, log_weights[k]), samples[k].scores_of(test.score)) for k in (0, 1)]
    pairs, seen = ([samples[k].unpadded(part[k]) for k in (0, 1)] for part in (pairs, seen))
    if unseen is not None:
        unseen = [np.flatnonzero(np.isin(stacks[k].first, unseen[k])) for k in (0, 1)]
    segments = [own.segments for own in stacks]
    h0, h1 = held_out_pairs(pairs, checked_pairs(seen), segments, unseen, n, key, cross_fitted=True)
    if stacks[0].lags > 1 and n > 1:  # stacks that share samples must not be resampled
        return dataclasses.replace(h0, dependence=IN_ORDER), dataclasses.replace(
            h1, dependence=IN_ORDER
        )
    return h0, h1


def tune_discriminant(
    problem: SnapshotProblem,
    start: Start,
    search: Search | None,
    key: PRNGKeyArray,
    *,
    lags: int,
    adam: bool,
) -> Tuning:
    """Choose u's width, then its other parameters, then the pooling, and then Adam's steps."""
    samples, n, channels = problem.samples, problem.n - lags + 1, problem.samples[0].x.shape[1]
    recordings, past = [s.unpadded(s.x) for s in samples], past_of(lags, problem.n, channels)
    stacks = [Stacks.of(sample.segments(), lags, problem.n, channels) for sample in samples]
    used, timelines = zip(*(own.excerpt(max(_MOST_ROWS, 64 * n)) for own in stacks), strict=True)
    validation = Validation.of(n, timelines, past)

    def weighted(u: MTFunction) -> list[Weighted]:
        return list(map(Stacks.weighted, used, recordings, _log_weights(u, samples)))

    first = cast(MTTest, start.test)

    def deflection_at(width: AnyArray) -> AnyArray:
        return validation.best_pooling(weighted(with_width(first.u, width)), may_pool=False)[2]

    if has_width(first.u) and not isinstance(search, LineSearch):
        widths = _widths(first.u, recordings)
        deflections = map_over(deflection_at, widths)
        best = validation.best_or_first(deflections - deflections[0], errors=1)
        width: ArrayLike = take(widths, best)[...]
        if start.is_given:
            is_frozen = (search or GradientAscent()).keeps_width(first)
            width = select(is_frozen, first.u.width, width)
        start = Start(at_width(first, width), is_given=False, has_best_width=True)
    is_done = search is None and parameter_count(start.test) == start.has_best_width
    found = None if is_done else run_search(problem, start, search, key)
    u = cast(MTTest, found.test if found else start.test).u
    fit, pooling, _ = validation.best_pooling(classes := weighted(u))
    last = pooled(fit, classes, pooling)
    steps = (
        take_steps(last, pooling, validation)
        if adam
        else no_steps(last.maximised(pooling).score(past))
    )
    test = MTTest(u, steps.score) if lags == 1 else LaggedTest(u, steps.score, lags)

    def learn(block: Index) -> Score:
        # Each block is a fold of its own for the t fits, and in one of four for Adam.
        kept = [
            own.apart_from(line.block == block) for own, line in zip(used, timelines, strict=True)
        ]
        fit = last.maximised(pooling, kept)
        return fit.score(past).with_params(take(steps.by_fold, block % FOLDS.number))

    def design() -> Design:
        text = "Student t fits to both classes"
        if adam and steps.number:
            text += f", then {steps.number} steps of Adam, as many as helped on later data"
        elif adam:
            text += "; steps of Adam did not help on later data, so none were taken"
        summary = found.summary() if found else SearchSummary("")
        text = f"{summary.description}; then {text}" if found else text
        return Design(
            _held_out(test, learn, problem, stacks, found.unseen if found else None, key),
            SearchSummary(text, steps.path.tolist(), None, summary.converged),
        )

    return Tuning(test, steps.path, design, found.warnings if found else ())
