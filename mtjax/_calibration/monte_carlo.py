"""The law of any statistic, by simulation."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple, Protocol, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.arrays import as_array
from mtjax._base.digests import follow_changes
from mtjax._base.imports import special
from mtjax._base.options import check_count
from mtjax._base.pytree import Pytree, as_tree, internal, is_traced, replace, static
from mtjax._base.sharding import auto_sharded
from mtjax._base.trials import run_trials
from mtjax._base.types import HostRecording, PerTrial, Trial
from mtjax._calibration.estimates import (
    SimulatedEstimate,
    as_deviates,
    law_of_table,
)
from mtjax._calibration.held_out import HeldOut
from mtjax._calibration.methods import CalibratedLaw, Calibration
from mtjax._calibration.splitting import (
    MOST_ERROR,
    STUCK,
    Latent,
    Strata,
    Stratum,
    check_memory,
    climb,
    latent_of,
)
from mtjax._data.dependence import (
    snapshot_dependence,
)
from mtjax._method.criteria import Criterion, NeymanPearson
from mtjax._method.laws import DEVIATES
from mtjax._method.window_test import Test

Sampler = Callable[[Array, tuple[int, ...]], Array]

NEEDS_INDEPENDENCE = (
    "A rate that is too small to count can only be measured on independent snapshots. Simulate "
    "about 100 trials for each event that you expect, and count them."
)
# Where splitting is stuck, up to so many false alarms are counted in so many random numbers.
_EVENTS, _MOST_COUNTED, _BLOCKS = 100, 2**30, 2**18


class SimulatedTrial(Pytree):
    """Draws n snapshots, and gives each test's statistic on them."""

    sampler: Sampler
    tests: PyTree[Test]
    n: int = static()

    def draw(self, key: PRNGKeyArray) -> Trial:
        """The snapshots, `(n, p)`."""
        x = as_array(self.sampler(key, (self.n,)))
        if x.ndim != 2 or len(x) != self.n:
            raise ValueError(
                f"sampler(key, shape) must give (*shape, p), but gave {x.shape} for ({self.n},)."
            )
        return x

    def __call__(self, key: PRNGKeyArray) -> PyTree[Array]:
        x = self.draw(key)
        return jax.tree.map(
            lambda test: test.evaluate(x)[0],
            self.tests,
            is_leaf=lambda node: isinstance(node, Test),
        )

    def run(
        self, key: PRNGKeyArray, trials: int, *, chunk: int | None = None, mesh: Mesh | None = None
    ) -> PyTree[Array]:
        """The statistics of `trials` trials."""
        elements = trial_type(self.sampler, self.n).size
        return run_trials(
            key, self, check_count("trials", trials), elements=elements, chunk=chunk, mesh=mesh
        )


_draw = jax.jit(auto_sharded(SimulatedTrial.draw))
_KEY_TYPE = functools.cache(lambda: jax.eval_shape(jax.random.key, 0))


def trial_type(sampler: Sampler, n: int) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a trial that the sampler, as it now is, gives."""
    trial = SimulatedTrial(sampler, None, n)
    follow_changes("The sampler", SimulatedTrial.draw, trial, _KEY_TYPE())
    return jax.eval_shape(_draw, trial, _KEY_TYPE())


class Drawn(Stratum):
    """All the trials of a sampler, whose snapshots can only be drawn anew."""

    sampler: Sampler
    test: Test | None

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        draw = SimulatedTrial(self.sampler, None, n).draw
        return Latent(jax.vmap(draw)(jax.random.split(key, trials)))

    def statistics(self, latent: Latent) -> PerTrial:
        return cast(Test, self.test).evaluate(latent.drawn)[0]


def check_independence(sampler: Sampler, n: int, name: str) -> None:
    """Refuse snapshots that depend on each other, whose law the moves of splitting would change."""
    if n == 1 or is_traced(sampler):
        return
    with jax.ensure_compile_time_eval():
        x = latent_of(Drawn(sampler, None), jax.random.key(0), -(-(2**17) // n), n).drawn
    # Independent snapshots pass so many standard errors once in some 10⁸ checks.
    if (dependence := snapshot_dependence(np.concatenate(np.asarray(x)), n, evidence=6.5)).found:
        raise ValueError(f"In {name} {dependence}. {NEEDS_INDEPENDENCE}")


@functools.singledispatch
def strata_of(sampler: Sampler, test: Test, n: int) -> Strata:
    """The sampler's trials as splitting needs them. `sim` registers better forms for its scenes."""
    check_independence(sampler, n, "the sampler")
    return Strata(Drawn(sampler, test))


class ExactTail(Protocol):
    """A statistic's law from a formula."""

    @property
    def has_hidden_outliers(self) -> bool:
        """Whether its far tail may come from outliers that splitting would miss."""

    def thresholds(self, rates: np.ndarray) -> np.ndarray:
        """Those that are exceeded at about these rates."""

    def rates(self, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """P(T > t), its error, and whether it is within the formula's range."""


HIDDEN_OUTLIERS = (
    "Splitting stands in, and can miss the rare outlier along the signal that decides for this "
    "test, so the true rate may be higher than it finds."
)


@functools.singledispatch
def exact_tail_of(sampler: Sampler, test: Test, n: int) -> ExactTail | None:
    """The exact law, if there is one. `sim` registers that of its scenes."""
    return None


UNSEEN_OUTLIERS = (
    "Textures that are louder than any that your noise's draws or quadrature show could decide at "
    "so small a rate, and make it far higher. Write a quadrature() that reaches further."
)


@functools.singledispatch
def louder_than_known(sampler: Sampler) -> Sampler | None:
    """The sampler with the rare outliers that it may have unnoticed, if it may have any."""
    return None


def _sorted(statistics: Array) -> np.ndarray:
    values = np.sort(statistics)
    if np.isnan(values[-1]):
        raise ValueError(
            f"The statistic is NaN in {np.isnan(values).sum()} of {len(values)} simulated "
            "trials. Check that the sampler gives finite snapshots."
        )
    return values


class MonteCarlo(Calibration):
    """Calibration on simulated trials, for any statistic. P-values are (k + 1)/(m + 1).

    Args:
        sampler: `sampler(key, shape)` gives snapshots, `(*shape, p)`, using `jax.random`. Each
            trial is one call, so its snapshots may depend on each other. A scene's is
            `scene.sampler(hypothesis)`.
        trials: m. The realised rate has a relative error of about 1/√(m·α). If m·α is under 1,
            the law is measured as by `sim.tail_rate`, which needs independent snapshots.
    """

    sampler: Sampler
    _: KW_ONLY
    trials: int = static(default=100_000)

    def __post_init__(self) -> None:
        if not callable(self.sampler):
            raise TypeError("MonteCarlo needs sampler(key, shape), such as scene.sampler(0).")
        vars(self)["sampler"] = as_tree(self.sampler)

    def check(self, x0: HostRecording, n: int) -> None:
        drawn = trial_type(self.sampler, n)
        if drawn.shape[1] != x0.shape[1] or drawn.dtype.kind != x0.dtype.kind:
            raise ValueError(
                f"The sampler gives {drawn.shape[1]} channels of {drawn.dtype}, but the recordings "
                f"have {x0.shape[1]} of {x0.dtype}. It must simulate the same snapshots."
            )

    @internal
    def for_goal(self, criterion: Criterion, confidence: float | None) -> "MonteCarlo":
        """Itself, or splitting if its trials are so few that no p-value could be as small as α."""
        if not isinstance(criterion, NeymanPearson):
            return self
        alpha, trials = float(np.asarray(criterion.alpha)), check_count("trials", self.trials)
        least = 1 - (1 - confidence) ** (1 / trials) if confidence else 1 / (trials + 1)
        return _Splitting(self.sampler, alpha, trials=trials) if least > alpha * 1.000001 else self

    def estimate(self, test: Test, data: HeldOut) -> CalibratedLaw:
        return self.simulate(test, data.n, data.key)

    @internal
    def simulate(self, test: Test, n: int, key: PRNGKeyArray) -> CalibratedLaw:
        """The law of the test's statistic on trials of n snapshots."""
        values = _sorted(SimulatedTrial(self.sampler, test, n).run(key, self.trials))
        levels = (np.arange(len(values) + 1) + 1) / (len(values) + 1)
        estimate = SimulatedEstimate(values, levels.astype(values.dtype))  # type: ignore[arg-type]
        return CalibratedLaw(estimate, f"Monte Carlo, {self.trials} trials", self.trials, "trials")


class _Table(NamedTuple):
    """P(T ≥ t) at increasing thresholds, and its relative error."""

    thresholds: np.ndarray
    rates: np.ndarray
    errors: np.ndarray

    def shows(self, alpha: float) -> bool:
        return bool(np.r_[self.errors, 1][np.count_nonzero(self.rates > alpha)] <= MOST_ERROR)

    def where(self, is_kept: np.ndarray) -> "_Table":
        return _Table(*(column[is_kept] for column in self))


def _exact_table(tail: ExactTail) -> _Table:
    knots = np.linspace(-4, 7.3, 12)
    rough = tail.thresholds(special.ndtr(-knots))
    # On this scale, light and heavy tails are both nearly straight.
    middle, unit = rough[4], rough[5] - rough[4]
    places = np.interp(
        DEVIATES[(knots[0] < DEVIATES) & (knots[-1] > DEVIATES)],
        knots,
        np.arcsinh((rough - middle) / unit),
    )
    thresholds = middle + unit * np.sinh(places)
    rates, errors, is_resolved = tail.rates(thresholds)
    return _Table(thresholds, rates, errors / rates).where(is_resolved)


class _Highest(Pytree):
    """The highest statistic in so many trials."""

    drawn: Drawn
    n: int = static()
    trials: int = static()

    def __call__(self, key: PRNGKeyArray) -> Array:
        return self.drawn.statistics(self.drawn.latent(key, self.trials, self.n)).max()


def _counted_table(key: PRNGKeyArray, drawn: Drawn, n: int, trials: float) -> _Table:
    """The far tail of so many trials, of which only the highest in each block is kept."""
    each = math.ceil(trials / _BLOCKS)
    elements = each * trial_type(drawn.sampler, n).size
    highest = _sorted(run_trials(key, _Highest(drawn, n, each), _BLOCKS, elements=elements))
    thresholds, places = np.unique(highest, return_index=True)
    counts = _BLOCKS - places
    rates = -np.expm1(np.log1p(-counts / (_BLOCKS + 1)) / each)
    return _Table(thresholds, rates, counts**-0.5).where(counts < 0.9 * _BLOCKS)


class _Splitting(MonteCarlo):
    """The law out to a thousandth of α: exactly, by multilevel splitting, or by a long count."""

    alpha: float = static()

    def simulate(self, test: Test, n: int, key: PRNGKeyArray) -> CalibratedLaw:
        table, name, warnings = self.measured(test, n, key)
        dtype = np.finfo(trial_type(self.sampler, n).dtype).dtype
        estimate = law_of_table(table.thresholds, *as_deviates(table.rates, table.errors), dtype)
        if (louder := louder_than_known(self.sampler)) is not None:
            other = replace(self, sampler=louder).measured(test, n, key)[0]
            threshold = float(estimate.isf(self.alpha))
            if np.interp(threshold, other.thresholds, other.rates) > 2 * self.alpha:
                warnings.append(UNSEEN_OUTLIERS)
        name = f"{name}, because {self.trials} trials cannot show alpha"
        return CalibratedLaw(estimate, name, 0, "trials", warnings)  # more would change nothing

    def measured(self, test: Test, n: int, key: PRNGKeyArray) -> tuple[_Table, str, list[str]]:
        """The tail, the name of the method that gave it, and any warnings."""
        trial = trial_type(self.sampler, n)
        exact = exact_tail_of(self.sampler, test, n)
        if exact is not None and (table := _exact_table(exact)).shows(self.alpha):
            return table, "the exact law", []
        warnings = []
        if exact is not None and exact.has_hidden_outliers:
            warnings.append(
                f"The exact law does not reach alpha = {self.alpha:.3g}. {HIDDEN_OUTLIERS}"
            )
        table, name = self._split(test, trial, key), "multilevel splitting"
        trials = min(_EVENTS / self.alpha, _MOST_COUNTED / trial.size)
        if not table.shows(self.alpha) and trials * self.alpha >= 1:
            far = _counted_table(jax.random.fold_in(key, 2), Drawn(self.sampler, test), n, trials)
            is_lower = table.thresholds < far.thresholds.min(initial=np.inf)
            near = table.where(is_lower & (table.rates > far.rates.max(initial=0)))
            table = _Table(*map(np.concatenate, zip(near, far, strict=True)))
            name = f"a count of {trials:.2g} trials"
        if not table.shows(self.alpha):
            warnings.append(
                "The moves of the splitting stopped mixing, so the false-alarm rate may be far "
                f"from alpha = {self.alpha:.3g}. {STUCK} Choose a larger alpha, or take the "
                "sampler from a scene in a CompoundNoise, whose snapshots can move in small steps."
            )
        return table, name, warnings

    def _split(self, test: Test, trial: jax.ShapeDtypeStruct, key: PRNGKeyArray) -> _Table:
        check_memory(trial, None)
        try:
            strata = strata_of(self.sampler, test, trial.shape[0])
        except ValueError as error:
            raise ValueError(
                f"{self.trials:,} trials cannot show a rate as small as alpha = {self.alpha:.3g}. "
                f"{error} Here that is MonteCarlo(sampler, trials={round(100 / self.alpha)})."
            ) from error
        ascent = climb(key, strata, trial.shape[0], least=self.alpha / 1000)
        ascent.check_finite()
        seen = np.unique(ascent.thresholds(16))
        # P(T ≥ t), so that a threshold between two values of a discrete statistic is safe.
        parts = np.array_split(np.nextafter(seen, -np.inf, dtype=seen.dtype), len(seen) // 512 + 1)
        return _Table(seen, *map(np.concatenate, zip(*map(ascent.estimate, parts), strict=True)))
