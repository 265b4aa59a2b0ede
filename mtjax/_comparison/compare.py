"""Trying each test on data that it has not seen."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.options import check_count
from mtjax._base.rows import at_windows
from mtjax._base.types import RecordingLike
from mtjax._base.warn import FitWarning, progress, warn, without_warnings
from mtjax._comparison.candidates import Recordings, Trainer, Training, own_trainers, user_trainers
from mtjax._comparison.injection import OTHER_SIGNALS, signal_for
from mtjax._comparison.result import Comparison, Outcome, summarise
from mtjax._data.recording import by_name, names_of, rate_of, unwrapped, warn_of_rates
from mtjax._data.segments import Folds
from mtjax._data.training import TrainingData, as_recordings, as_training_data
from mtjax._method.criteria import Criterion, check_criterion
from mtjax._method.laws import placements
from mtjax._rules.advice import on_kept_zeros
from mtjax._rules.rule import Rule

# The intervals rest on the spread between a fold's blocks, so each needs two or more.
_FOLDS, _BLOCKS_A_FOLD = 4, (4, 3, 2)


def _judged(rule: Rule, classes: Sequence[Recordings], blocks: int) -> Outcome:
    """The rule on the windows of each hypothesis's held-out data, in so many blocks."""
    statistics, rejects, block_of = [], [], []
    for x, joins in classes:
        starts = joins.starts(rule.n, max(1, rule.n // 4))
        decision = at_windows(rule, x, starts, rule.n)
        statistics.append(np.nan_to_num(decision.statistic, nan=-np.inf))
        rejects.append(decision.reject)
        block_of.append(Folds.contiguous(blocks).of_rows(len(starts)))
    t0, *signals = statistics
    places = [1 - placements(signals[0], t0), *(placements(t0, t1) for t1 in signals)]
    return Outcome(places, rejects[:2], block_of[:2])


def _cross_validate(
    train: Trainer, data: Training, judged: Sequence[Recordings], blocks: int
) -> list[Outcome]:
    """The outcome on each quarter of the time, after training on the other three."""
    folds, found = Folds.contiguous(_FOLDS), []
    for fold in range(_FOLDS):
        rest = [k for k in range(_FOLDS) if k != fold]
        x0, x1 = (own.take(folds.rows(own.joins, *rest)) for own in (data.x0, data.x1))
        held_out = [own.take(folds.rows(own.joins, fold)) for own in judged]
        found.append(_judged(train(data._replace(x0=x0, x1=x1)), held_out, blocks))
    return found


def _as_later(later: Any, x0: RecordingLike, earlier: TrainingData, n: int) -> list[Recordings]:
    """The later recordings, with their channels as in x0, and what is data as in the earlier."""
    has_h1, zeros = len(earlier.recordings) > 1, earlier.zero_is_data
    if not isinstance(later, tuple | list) or len(later) != 2 or (later[1] is not None) != has_h1:
        raise ValueError(f"later must be the pair (later_x0, {'later_x1' if has_h1 else None}).")
    found, channels = [], earlier.recordings[0].shape[1]
    for k, x in enumerate(map(unwrapped, later[: 1 + has_h1])):
        name = f"later[{k}]"
        warn_of_rates(rate_of(x), rate_of(x0), name, "x0")
        given = {name: by_name(x, names_of(x0), name, "x0")}
        data = as_recordings(given, n, guess_gaps=zeros is not None, zero_is_data=zeros)
        found.append(Recordings(data.recordings[0], data.joins[0]))
        if (own := found[-1].x.shape[1]) != channels:
            raise ValueError(f"{name} has {own} channels and x0 has {channels}; they must match.")
    return found


def compare(
    x0: RecordingLike,
    x1: RecordingLike | None,
    criterion: Criterion,
    *,
    n: int,
    later: tuple[RecordingLike, RecordingLike | None] | None = None,
    steering: ArrayLike | None = None,
    snr_db: float | None = None,
    tests: Mapping[str, object] | None = None,
    guess_gaps: bool = True,
    key: PRNGKeyArray | None = None,
) -> Comparison:
    """Which test suits this data? Each is fitted, and then tried on data that it has not seen.

    Two recordings try `Discriminant`, also with `lags="auto"` and with `adam=False`, `Learned` and
    the GQLRT. A steering vector tries `AdaptiveDetection`, also with `cfar=True` and with
    `mismatch=0.7`, `Detection`, the ANMF and the AMF.

    Args:
        x0: snapshots under H0, in time order: one recording or several, as for `fit`.
        x1: snapshots under H1, or None to add a Gaussian signal along `steering` to x0.
        criterion: sets the thresholds at which false alarms and power are counted.
        n: the number of snapshots in a decision.
        later: a later x0 and x1 to try the tests on. Without it, each is fitted on three quarters
            of the time and tried on the fourth, four times over, which often flatters them.
        steering: as for `AdaptiveDetection`.
        snr_db: the added signal's level, after whitening. By default it gives the ANMF an AUC
            of 0.8.
        tests: more candidates, by name. Each is a model; a dict of options for `fit`; or a
            baseline, a `Rule` or a JAX function of one trial, which gets its threshold anew.
        guess_gaps: as in `fit`.
        key: for the signal and the fits. Without one the result is the same each time.

    Returns:
        A result that prints as a table with a verdict. A test that fails gets a row that says why.
    """
    check_criterion(criterion)
    n, key = check_count("n", n), jax.random.key(0) if key is None else key
    if x1 is None and steering is None:
        raise ValueError("Give a recording of H1 as x1, or steering= to inject a signal into x0.")
    if x1 is not None and snr_db is not None:
        raise ValueError(
            "snr_db is the level of an injected signal. Leave it out, or pass x1=None."
        )
    trainers = own_trainers(steering, has_h1=x1 is not None) | user_trainers(tests)
    x0 = unwrapped(x0)
    checked = as_training_data(x0, x1, n, guess_gaps=guess_gaps)
    earlier = list(map(Recordings, checked.recordings, checked.joins))
    judged = earlier if later is None else _as_later(later, x0, checked, n)
    for text in on_kept_zeros(checked):
        warn(text, FitWarning)
    counts = [own.joins.window_count(n) for own in judged]
    count = next((k for k in _BLOCKS_A_FOLD if min(counts) >= k * _FOLDS), None)
    if count is None:
        raise ValueError(
            f"Comparing needs {_BLOCKS_A_FOLD[-1] * _FOLDS} windows of n = {n} in each recording, "
            f"but one has {min(counts)}. Record more, or choose a smaller n."
        )
    method = (
        f"Fitted on the first recordings, and tried on the later recordings, in windows of {n}."
    )
    if later is None:
        method = (
            f"Cross-validated on the four quarters of the data, in windows of {n}. There was no "
            "later recording to judge on, so expect worse figures on one."
        )
    if x1 is None:
        with_signals, snr_db = signal_for(earlier[0].x, steering, n, snr_db, key)
        earlier, judged = (
            [own, *(own._replace(x=x) for x in with_signals(own.x))] for (own,) in (earlier, judged)
        )
        method += f" H1 is x0 plus a Gaussian signal at {snr_db:.1f} dB after whitening."
        method += (
            " The last columns are the power for signals that are "
            + "; and ".join(
                f"{db:g} dB louder" + f", with {share:.0%} off the vector" * bool(share)
                for db, share in OTHER_SIGNALS.values()
            )
            + ", at a threshold that gives exactly alpha."
        )
    data = Training(earlier[0], earlier[1], x1 is None, criterion, n, guess_gaps, key)
    outcomes: dict[str, list[Outcome] | str] = {}
    # The table shows what the fits' warnings predict.
    with progress("Comparing", len(trainers), "tests") as show, without_warnings(FitWarning):
        for name, train in trainers.items():
            try:
                if later is None:
                    outcomes[name] = _cross_validate(train, data, judged, count)
                else:
                    outcomes[name] = [_judged(train(data), judged, count * _FOLDS)]
            except Exception as error:  # a user's test may raise anything
                outcomes[name] = str(error).partition("\n")[0] or type(error).__name__
            show(len(outcomes))
    return summarise(outcomes, counts, getattr(criterion, "alpha", None), method)
