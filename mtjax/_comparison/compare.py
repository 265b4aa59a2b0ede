"""Trying each test that applies on data that it has not seen."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import energies
from mtjax._base.options import check_count
from mtjax._base.progress import progress
from mtjax._base.rows import Windows, at_windows, excerpt, excerpt_rows
from mtjax._base.types import AnyArray, AnyNumber, HostRecording, RecordingLike
from mtjax._base.warn import FitWarning, warn, without_warnings
from mtjax._comparison.result import OTHER_SIGNALS, Comparison, Outcome, summarise
from mtjax._data.recording import (
    by_name,
    names_of,
    rate_of,
    unwrapped,
    warn_of_bad_channels,
    warn_of_rates,
)
from mtjax._data.segments import Folds, Segments
from mtjax._data.training import TrainingData, as_recordings, as_training_data
from mtjax._method.criteria import Bayes, Criterion, check_criterion
from mtjax._method.families import Constant
from mtjax._method.laws import placements
from mtjax._models.clutter.cells import (
    WhitenedNoise,
    gaussian_draws,
    gaussian_signal,
    level_reaching,
    orthonormal_rows,
    whitened_cells,
)
from mtjax._models.clutter.narrowband import AdaptiveDetection, ClutterModel
from mtjax._models.clutter.narrowband_learning import noise_model
from mtjax._models.discriminant.model import Discriminant
from mtjax._models.model import Model
from mtjax._models.paper import Detection, Learned
from mtjax._rules.advice import on_kept_zeros
from mtjax._rules.bad_channels import GoodChannels
from mtjax._rules.calibrate import calibrate
from mtjax._rules.fit import fit
from mtjax._rules.rule import Rule
from mtjax.baselines import AMF, ANMF


class Recordings(NamedTuple):
    """One hypothesis's snapshots, and where they were joined."""

    x: HostRecording
    segments: Segments

    def take(self, rows: np.ndarray) -> "Recordings":
        """The recordings with only these rows."""
        return Recordings(self.x[rows], self.segments.among(rows))

    def apart(self) -> list[HostRecording]:
        """A list of the separate recordings, as `fit` takes them."""
        return np.split(self.x, self.segments.edges[1:-1])


class Training(NamedTuple):
    """What a candidate may learn from. If `injected`, x1 is x0 plus a simulated signal."""

    x0: Recordings
    x1: Recordings
    injected: bool
    criterion: Criterion
    n: int
    guess_gaps: bool
    key: PRNGKeyArray


Trainer = Callable[[Training], Rule]


def _fitted(options: Mapping[str, Any]) -> Trainer:
    def train(data: Training) -> Rule:
        # The adaptive models are tried as they will be used: on the noise alone.
        alone = data.injected and isinstance(options.get("model"), ClutterModel)
        alone = alone and not isinstance(data.criterion, Bayes)
        given = {"key": data.key, "guess_gaps": data.guess_gaps, **options}
        return fit(
            data.x0.apart(), None if alone else data.x1.apart(), data.criterion, n=data.n, **given
        )

    return train


def _calibrated(make: Callable[[HostRecording], Any]) -> Trainer:
    def train(data: Training) -> Rule:
        h0, h1 = data.x0.apart(), data.x1.apart() if isinstance(data.criterion, Bayes) else None
        return calibrate(
            make(data.x0.x),
            data.criterion,
            n=data.n,
            h0=h0,
            h1=h1,
            guess_gaps=data.guess_gaps,
            key=data.key,
        )

    return train


def own_trainers(steering: Any, *, has_h1: bool) -> dict[str, Trainer]:
    """The library's tests that apply."""
    found: dict[str, Trainer] = {}
    if steering is not None:
        found["AdaptiveDetection"] = _fitted({"model": AdaptiveDetection(steering)})
        found["AdaptiveDetection, cfar"] = _fitted(
            {"model": AdaptiveDetection(steering, cfar=True)}
        )
        found["AdaptiveDetection, mismatch"] = _fitted(
            {"model": AdaptiveDetection(steering, mismatch=0.7)}
        )
        found["ANMF"] = _calibrated(lambda x0: ANMF.fit(x0, steering, guess_gaps=False))
        found["AMF"] = _calibrated(lambda x0: AMF.fit(x0, steering, guess_gaps=False))
    if np.ndim(steering) == 1:
        found["Detection"] = _fitted({"model": Detection(steering)})
        found["GQLRT"] = _fitted({"model": Detection(steering), "family": Constant})
    if has_h1:
        found["Discriminant"] = _fitted({"model": Discriminant()})
        found["Discriminant, lags"] = _fitted({"model": Discriminant(lags="auto")})
        found["Discriminant, no Adam"] = _fitted({"model": Discriminant(adam=False)})
        found["Learned"] = _fitted({"model": Learned()})
        found["GQLRT"] = _fitted({"family": Constant})
    return found


def _trainer(name: str, test: object) -> Trainer:
    if isinstance(test, Model | Mapping):
        return _fitted(test if isinstance(test, Mapping) else {"model": test})
    if not callable(test) or isinstance(test, type):
        raise TypeError(
            f"The test {name!r} must be a model, a dict of fit's options, a Rule, a baseline or a "
            f"function of one trial, not {test!r}."
        )
    return _calibrated(lambda _: test)


def user_trainers(tests: Mapping[str, object] | None) -> dict[str, Trainer]:
    """The tests that the user added."""
    if not isinstance(tests, Mapping | None):
        raise TypeError('tests must map names to tests, as in tests={"mine": model}.')
    return {str(name): _trainer(name, test) for name, test in (tests or {}).items()}


# By default the signal gives the ANMF this AUC, which leaves room above and below.
_ANMF_AUC = 0.8


def signal_for(
    x0: HostRecording, steering: Any, n: int, snr_db: float | None, key: PRNGKeyArray
) -> tuple[Callable[[HostRecording], list[HostRecording]], float]:
    """What adds a faint Gaussian signal to noise like x0, and then each of `OTHER_SIGNALS`; and the
    level of the faint one after whitening."""
    model = AdaptiveDetection(steering, snr_db=snr_db)
    model.check(x0)
    spans = model.spans_for(x0)
    noise = noise_model(excerpt(x0, 2**16), spans)
    basis = orthonormal_rows(spans)[0]
    gain = energies(basis @ noise.whitening().matrix.T).sum() / energies(basis).sum()

    def signal(size: int) -> AnyArray:
        return gaussian_signal(gaussian_draws(key, size, len(basis), x0.dtype), basis) / gain**0.5

    if snr_db is None:
        rows = excerpt_rows(len(x0), max(2**15, 64 * n))
        white, added = (
            WhitenedNoise.of(x0[rows], noise.tyler, spans),
            signal(len(rows)) @ noise.tyler.matrix.T,
        )

        def anmf(snr_db: AnyNumber) -> AnyArray:
            shares = white._replace(y=white.y + 10 ** (snr_db / 20) * added).observed().excess
            return Windows.by_quarters(n).means(shares[:, 0])

        quiet = anmf(-np.inf)
        snr_db = float(level_reaching(_ANMF_AUC, lambda db: placements(quiet, anmf(db)).mean()))
    whitening, cell = noise.tyler, whitened_cells(spans, noise.tyler)[0]
    outside = np.diag(whitening.live) - cell.conj().T @ cell
    colour = outside @ np.linalg.pinv(whitening.matrix).T / np.trace(outside).real ** 0.5

    def with_signals(x: HostRecording) -> list[HostRecording]:
        on, off = signal(len(x)), gaussian_draws(key, len(x), x.shape[1], x.dtype)[::-1] @ colour
        return [
            (x + 10 ** ((snr_db + db) / 20) * ((1 - share) ** 0.5 * on + share**0.5 * off)).astype(
                x.dtype
            )
            for db, share in [(0.0, 0.0), *OTHER_SIGNALS.values()]
        ]

    return with_signals, float(snr_db)


# The intervals rest on the spread between a fold's blocks, so each needs two or more.
_FOLDS, _BLOCKS_A_FOLD = 4, (4, 3, 2)


def _judged(rule: Rule, classes: Sequence[Recordings], blocks: int) -> Outcome:
    """The rule on the windows of each hypothesis's held-out data, in so many blocks."""
    statistics, rejects, block_of = [], [], []
    for x, segments in classes:
        starts = segments.starts(rule.n, max(1, rule.n // 4))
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
        x0, x1 = (own.take(folds.rows(own.segments, *rest)) for own in (data.x0, data.x1))
        held_out = [own.take(folds.rows(own.segments, fold)) for own in judged]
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
        warn_of_bad_channels(x, names_of(x0))
        given = {name: by_name(x, names_of(x0), name, "x0")}
        data = as_recordings(given, n, guess_gaps=zeros is not None, zero_is_data=zeros)
        found.append(Recordings(data.recordings[0], data.segments[0]))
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
    x0, x1 = unwrapped(x0), unwrapped(x1)
    good = GoodChannels.of(x0, x1).unless_built_for_all(None, tests or None)
    x0, x1, steering = good.of_recording(x0), good.of_recording(x1), good.of_vectors(steering)
    trainers = own_trainers(steering, has_h1=x1 is not None) | user_trainers(tests)
    checked = as_training_data(x0, x1, n, guess_gaps=guess_gaps)
    earlier = list(map(Recordings, checked.recordings, checked.segments))
    judged = earlier if later is None else _as_later(later, x0, checked, n)
    for text in on_kept_zeros(checked):
        warn(text, FitWarning)
    counts = [own.segments.window_count(n) for own in judged]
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
    method = " ".join([method, *good.notes()])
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
