"""From two recordings and any family to a tuned `StudentScore`, and data to calibrate it on."""

from jaxtyping import PRNGKeyArray

from mtjax._base.backend import branch, fetch, take
from mtjax._base.pytree import as_tree, is_traced
from mtjax._base.recordings import channel_scales, column_medians, thin
from mtjax._base.running.quick_jit import quick_jit
from mtjax._base.types import AnyArray, Index
from mtjax._base.windows import Windows
from mtjax._calibration.dependence import serial_dependence
from mtjax._discriminant.adam import take_steps
from mtjax._discriminant.start import choose_pooling, choose_width
from mtjax._discriminant.student_fit import Weighted
from mtjax._discriminant.timeline import BLOCKS, FOLDS, Timeline
from mtjax._discriminant.validation import Validation, windows_for
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs
from mtjax._search.base import Search, SearchSummary
from mtjax._search.cross_fitting.cross_fit import cross_fit
from mtjax._search.design import Design, Tuning
from mtjax._search.guarded_loss import TuningProblem
from mtjax._search.line_search import LineSearch
from mtjax._search.probes import checked_pairs, parameter_count
from mtjax._search.samples import Sample, at_each_row
from mtjax._search.start import Start
from mtjax._search.tuning import held_out_pairs, run_search
from mtjax._search.width import has_width, range_of_distances, with_width
from mtjax._statistics.statistic import MTTest

# A budget of time. So many rows give each entry of a scatter to 0.4%.
_MOST_ROWS = 2**16
# The folds' scores differ by their Adam runs too, so aligning them takes more rows than usual.
_ANCHORS = 4096


@quick_jit
def _log_weight(u: MTFunction, sample: Sample) -> AnyArray:
    return sample.weighted(u).log_weight


def _is_dependent(x: AnyArray, n: int) -> AnyArray:
    """Judged on each snapshot's size and on a few channels, so that every family agrees."""
    centre = column_medians(thin(x, 256))[None]
    sizes = (abs(x - centre) / channel_scales(thin(x, 256) - centre)[None]).sum(1)
    return serial_dependence([sizes, *thin(x.real.T, 4)], n).found


def tune_discriminant(
    problem: TuningProblem, start: Start, search: Search | None, key: PRNGKeyArray
) -> Tuning:
    """Choose u's width, then its other parameters, then the pooling, and then Adam's steps."""
    samples, n = problem.samples, problem.n
    recordings = [sample.unpadded(sample.x) for sample in samples]
    joins = [sample.joins() for sample in samples]
    rows, timelines = zip(
        *(Timeline.of(own).excerpt(max(_MOST_ROWS, 64 * n)) for own in joins), strict=True
    )
    dependent = _is_dependent(recordings[0], n) | _is_dependent(recordings[1], n)

    def weighted(u: MTFunction) -> list[Weighted]:
        return [
            Weighted.of(x[used], fetch(_log_weight(u, sample))[used])
            for x, sample, used in zip(recordings, samples, rows, strict=True)
        ]

    def with_best_width(validation: Validation) -> Start:
        if not has_width(u := start.u) or isinstance(search, LineSearch):
            return start
        distances = [
            at_each_row("The distance", as_tree(u.distance), x)[used]
            for x, used in zip(recordings, rows, strict=True)
        ]
        range_of_distances(distances)  # refuses data without any noise
        width = choose_width(lambda w: weighted(with_width(u, w)), distances, n, validation)
        return Start(with_width(u, width), is_given=False, has_best_width=True)

    def tune(windows: Windows) -> Tuning:
        validation = Validation(windows, dependent, timelines)
        chosen = with_best_width(validation)
        is_done = search is None and parameter_count(chosen.u) == chosen.has_best_width
        found = None if is_done else run_search(problem, chosen, search, key)
        u = found.u if found else chosen.u
        last, pooling = choose_pooling(weighted(u), validation)
        steps = take_steps(last, pooling, validation)

        def design() -> Design:
            # Each block is a fold of its own for the t fits, and in one of four for Adam.
            def learn(block: Index) -> Score:
                fit = last.maximised(pooling, [own.block != block for own in timelines])
                return fit.score().with_params(take(steps.by_fold, block % FOLDS.number))

            log_weights = [fetch(_log_weight(u, sample)) for sample in samples]
            pairs = cross_fit(
                learn, steps.score, samples, log_weights, BLOCKS, anchors=_ANCHORS, rescale=True
            )
            seen = [Pairs(log_weights[k], samples[k].scores_of(steps.score)) for k in (0, 1)]
            pairs, seen = ([samples[k].unpadded(both[k]) for k in (0, 1)] for both in (pairs, seen))
            unseen = found.unseen if found else None
            held_out = held_out_pairs(
                pairs, checked_pairs(seen), joins, unseen, n, cross_fitted=True
            )
            text = f"t fits and {steps.number} steps of Adam, which held-out windows chose"
            summary = found.summary() if found else SearchSummary("")
            text = f"{summary.description}; then {text}" if found else text
            return Design(
                held_out, SearchSummary(text, steps.path.tolist(), None, summary.converged)
            )

        return Tuning(MTTest(u, steps.score), steps.path, design)

    long, short = (windows_for(n, timelines, dependent=case) for case in (True, False))
    if long == short or not is_traced(dependent):
        return tune(long if long == short or dependent else short)
    return Tuning(*branch(dependent, lambda: tune(long)[:2], lambda: tune(short)[:2]))
