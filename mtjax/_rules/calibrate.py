"""A rule from any statistic, without a search."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import is_tracing
from mtjax._base.options import check_count
from mtjax._base.pytree import is_traced
from mtjax._base.types import HostRecording, RecordingLike
from mtjax._calibration.estimates import moved_with
from mtjax._calibration.methods import CalibratedLaw
from mtjax._calibration.monte_carlo import MonteCarlo, trial_type
from mtjax._calibration.recording import law_on_recording
from mtjax._data.gaps import Gaps
from mtjax._data.recording import (
    by_name,
    names_of,
    rate_of,
    unwrapped,
    warn_of_bad_channels,
    warn_of_rates,
)
from mtjax._data.segments import Segments
from mtjax._data.training import as_recordings
from mtjax._live.noise_summary import noise_record
from mtjax._method.criteria import Bayes, Criterion, check_goal
from mtjax._method.window_test import Test, as_test
from mtjax._rules.advice import on_kept_zeros
from mtjax._rules.report import FitRecord
from mtjax._rules.rule import Rule, estimated_laws, set_threshold, unset_rule

_MOVED_H1 = (
    "There is no new recording of H1, so its law from training was moved along with that of H0. "
    "The Bayes threshold and the predicted power rest on that guess. Pass h1 if you can record it."
)


def _recorded(sources: Mapping[str, object]) -> dict[str, RecordingLike]:
    """The sources that are data, and no `MonteCarlo`."""
    found = {k: x for k, x in sources.items() if not isinstance(x, MonteCarlo | None)}
    for name, x in found.items():
        if callable(x) or (hasattr(x, "sample") and not hasattr(x, "shape")):
            raise TypeError(
                f"To simulate {name}, pass MonteCarlo(sampler), such as scene.sampler(0)."
            )
    return cast(dict[str, RecordingLike], found)


def _estimate(
    test: Test,
    name: str,
    source: MonteCarlo | tuple[HostRecording, Segments],
    n: int,
    key: PRNGKeyArray,
    criterion: Criterion,
) -> tuple[CalibratedLaw, jax.ShapeDtypeStruct]:
    """The law, and the shape and dtype of a trial."""
    if isinstance(source, MonteCarlo):
        trial = trial_type(source.sampler, n)
        test.follow_own_code(trial)
        return source.simulate(test, n, key), trial
    x, segments = source
    trial = jax.ShapeDtypeStruct((n, x.shape[1]), x.dtype)
    test.follow_own_code(trial)
    return law_on_recording(test, name, x, segments, n, key, criterion), trial


def calibrate(
    test: Callable[..., object],
    criterion: Criterion | None = None,
    *,
    n: int | None = None,
    h0: MonteCarlo | RecordingLike,
    h1: MonteCarlo | RecordingLike | None = None,
    confidence: float | None = None,
    guess_gaps: bool | None = None,
    key: PRNGKeyArray | None = None,
) -> Rule:
    """Give any statistic a threshold and p-values. Neyman–Pearson needs nothing of H1.

    Args:
        test: a training-free test, a baseline, a `Rule` to calibrate anew, or a JAX function of
            one trial `(n, p)` that is large under H1.
        criterion: `NeymanPearson` or `Bayes`. By default the rule's own, if `test` is one.
        n: the number of snapshots in a decision, likewise.
        h0: a `MonteCarlo`, or data that the test was not tuned on: a recording `(N, p)`, a list
            of them, or `(trials, N, p)`. The method is chosen as by `fit`'s "auto".
        h1: the same for H1, for a Bayes threshold or a predicted power. Without it, a Bayes
            rule moves its law under H1 along with that under H0, and warns.
        confidence: as in `fit`.
        guess_gaps: as in `fit`. By default True, unless `test` is a rule that has it off.
        key: for the simulation. Without one the result is the same each time.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, 0.0, mt.sim.StudentNoise(3.0))
        >>> h0 = mt.MonteCarlo(scene.sampler(0), trials=2000)
        >>> rule = mt.calibrate(mt.CFARDetector(a), mt.NeymanPearson(0.01), n=100, h0=h0)
        >>> bool(rule(1e6 * scene.sample(jax.random.key(1), 1, (100,))).reject)
        True
    """
    if is_tracing() or is_traced((test, criterion)):
        raise TypeError(
            "calibrate looks at values, and cannot run under jit, vmap or grad. Use saddlepoint "
            "for a threshold there."
        )
    if isinstance(test, Rule):
        if criterion is None and confidence is None and test.confidence is not None:
            confidence = float(test.confidence)
        criterion, n = (
            test.criterion if criterion is None else criterion,
            test.n if n is None else n,
        )
    if criterion is None or n is None:
        raise TypeError("Only a Rule brings its own criterion and n. Pass both for any other test.")
    # A Bayes threshold needs a law under H1, and a rule has one for its own n.
    keeps_h1 = (
        h1 is None and isinstance(criterion, Bayes) and isinstance(test, Rule) and test.n == n
    )
    old_h0, old_h1 = estimated_laws(cast(Rule, test)) if keeps_h1 else (None, None)
    check_goal(criterion, confidence, has_h1=h1 is not None or old_h1 is not None)
    if isinstance(h0, MonteCarlo):
        h0 = h0.for_goal(criterion, confidence)
    h0, h1 = unwrapped(h0), unwrapped(h1)
    if isinstance(test, Rule):
        h0, h1 = (test.expected().with_its_columns(x) for x in (h0, h1))
    names, known = names_of(test) or names_of(h0), getattr(test, "sample_rate", None)
    for name, x in (("h0", h0), ("h1", h1)):
        warn_of_bad_channels(x, names)
        warn_of_rates(rate_of(x), known or rate_of(h0), name, "the rule" if known else "h0")
    sample_rate = rate_of(h0) or known
    h0, h1 = (by_name(x, names, name, "the test") for name, x in (("h0", h0), ("h1", h1)))
    axis, recorded = (
        (test.axis(), test.record().recorded_names) if isinstance(test, Rule) else (None, ())
    )
    if guess_gaps is None:
        guess_gaps = not isinstance(test, Rule) or test.guesses_gaps()
    # A rule has seen H1, whose zeros a new recording of H0 cannot show.
    zeros = np.asarray(test.gaps().zero_is_data) if isinstance(test, Rule) else None
    test, n = as_test(test), check_count("n", n)
    sources: dict[str, Any] = {"h0": h0, "h1": h1}
    recordings: Sequence[HostRecording] = ()
    gaps, warnings = Gaps.unknown() if guess_gaps else None, []
    if given := _recorded(sources):
        data = as_recordings(given, n, guess_gaps=guess_gaps, zero_is_data=zeros, whole=True)
        sources |= zip(given, zip(data.recordings, data.segments, strict=True), strict=True)
        if "h0" in given:
            recordings, gaps, warnings = data.recordings, data.gaps(), on_kept_zeros(data)
    keys = jax.random.split(jax.random.key(0) if key is None else key)
    law0, trial = _estimate(test, "h0", sources["h0"], n, keys[0], criterion)
    law1, other = (
        (None, trial) if h1 is None else _estimate(test, "h1", sources["h1"], n, keys[1], criterion)
    )
    if other.shape[1] != trial.shape[1]:
        raise ValueError(
            f"h0 has {trial.shape[1]} channels and h1 has {other.shape[1]}; they must match."
        )
    guessed = moved_with(old_h1, old_h0, law0.law) if old_h0 and old_h1 else None
    alike = [x for x in recordings if x.dtype == trial.dtype]
    record = FitRecord(
        calibration=law0.method,
        amount=law0.amount,
        unit=law0.unit,
        warnings=[*warnings, *law0.warnings, *[_MOVED_H1] * (old_h1 is not None)],
        channel_names=names,
        recorded_names=recorded,
        sample_rate=sample_rate,
        axis=axis,
        noise=noise_record(alike, test) if alike else None,
    )
    rule = unset_rule(test, (law0.law, law1.law if law1 else guessed), record, trial, gaps)
    return set_threshold(rule, criterion, confidence)
