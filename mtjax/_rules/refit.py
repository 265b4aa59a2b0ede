"""One fit of a `Rolling`: from noise that has gaps and events in it, to a rule."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mtjax._base.backend import blas_threads_for
from mtjax._base.types import HostRecording
from mtjax._base.warn import FitWarning, collected_warnings, warn
from mtjax._calibration.methods import Automatic, Calibration
from mtjax._data.gaps import Gaps, finite_rows
from mtjax._data.recording import Names, described
from mtjax._data.segments import Segments
from mtjax._live.background import Extrapolated, OverBackground
from mtjax._method.criteria import Criterion
from mtjax._models.clutter.budget import Budget
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.clutter.novelty import Novelty
from mtjax._models.model import make_request
from mtjax._rules.bad_channels import GoodChannels
from mtjax._rules.fit import rule_for
from mtjax._rules.rule import Rule

# The fewest windows that a rule is fitted on. More would give a surer first threshold, later.
WARM_UP_WINDOWS = 8


class Fitted(NamedTuple):
    """A rule, the noise that it has learned, for `Novelty` that noise's held-out statistics, and
    the places of the channels that it takes."""

    rule: Rule
    noise: HostRecording
    quiet: list[float]
    channels: list[int]


class Refit(NamedTuple):
    """The settings of each fit, and what is known of the recording.

    Attributes:
        zero_is_data: the channels whose zeros are no gap, or None if no gap is guessed at.
        told: the warnings that were raised already, by their first words.
        is_hourly: whether α comes from a rate an hour, which is far beyond what a memory shows.
    """

    criterion: Criterion
    model: NoiseOnlyModel
    n: int
    memory: int
    zero_is_data: np.ndarray | None
    told: set[str]
    good: GoodChannels
    names: Names | None = None
    sample_rate: float | None = None
    is_hourly: bool = False

    def on_channels(
        self, x: HostRecording, cuts: np.ndarray, in_event: np.ndarray | None, places: list[int]
    ) -> Fitted | None:
        """`on`, for the channels at these places alone."""
        model = GoodChannels.at(places, x.shape[1]).of_model(self.good.of_model(self.model))
        zeros, names = self.zero_is_data, self.names and tuple(self.names[k] for k in places)
        zeros = zeros[places] if zeros is not None and zeros.ndim else zeros
        own = self._replace(model=model, zero_is_data=zeros, names=names, good=GoodChannels())
        fitted = (self if len(places) == x.shape[1] else own).on(x[:, places], cuts, in_event)
        return fitted and fitted._replace(channels=places)

    def on(self, x: HostRecording, cuts: np.ndarray, in_event: np.ndarray | None) -> Fitted | None:
        """Fit on this noise, whose time is cut at these rows, unless there is too little of it.

        `in_event` marks the rows to leave out, or is None if no rule has judged them.

        Raises:
            ValueError: if it gives no rule, as the zeros of a receiver that is starting do not.
        """
        x = np.where(np.isfinite(x), x, np.nan)
        is_usable = finite_rows(x) if in_event is None else finite_rows(x) & ~in_event
        if self.zero_is_data is not None:
            is_usable &= ~Gaps.of([x], self.zero_is_data).rows(x, 0, len(x))
        if is_usable.sum() < max(WARM_UP_WINDOWS * self.n, 4 * x.shape[1]):
            return None
        whole = Segments.between(np.searchsorted(cuts, np.arange(len(x)), "right"))
        is_cut = self.model.coverage().band is not None
        edges = whole.among(np.flatnonzero(is_usable), is_cut=is_cut).edges[1:-1]
        noise = described(x[is_usable], None, None, [(int(row), 0.0) for row in edges])
        with collected_warnings(), blas_threads_for(x.shape[1]):  # the record has those that matter
            fitted = self._fit(noise, is_judged=in_event is not None)
        self.tell(fitted.rule.record().warnings)
        return fitted

    def _fit(self, x: HostRecording, *, is_judged: bool) -> Fitted:
        model, guess_gaps = self.good.of_model(self.model), self.zero_is_data is not None
        request, data = make_request(
            model, x, None, self.criterion, n=self.n, guess_gaps=guess_gaps
        )
        budget, coverage = Budget.for_refits(self.memory), model.coverage()
        is_target, quiet = model.targets_in(request, budget), list[float]()
        method: Calibration = Extrapolated() if coverage.band or self.is_hourly else Automatic()
        if isinstance(model, Novelty):
            method = OverBackground(quiet)
        elif coverage.band and not is_judged:  # by its direction, a long wave passes for noise
            is_target |= Novelty(sample_rate=coverage.sample_rate, band=coverage.band).targets_in(
                request, budget
            )
        labels = (self.names, self.sample_rate)
        rule = rule_for(
            model,
            request,
            data,
            method,
            None,
            *labels,
            is_target=is_target,
            drop_targets=True,
            good=self.good,
            budget=budget,
        )
        return Fitted(rule, request.on_host[0][~is_target], quiet, list(range(x.shape[1])))

    def tell(self, texts: Iterable[str]) -> None:
        """Raise those of these warnings that are new."""
        for text in texts:
            if text[:30] not in self.told:
                self.told.add(text[:30])  # its figures differ from one fit to the next
                warn(text, FitWarning)
