"""The law of any statistic, by simulation."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from mtjax._base.arrays import as_array
from mtjax._base.digests import follow_changes
from mtjax._base.options import check_count
from mtjax._base.pytree import Pytree, as_tree, internal, is_traced, static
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
from mtjax._calibration.splitting import MOST_ERROR, STUCK, Latent, Stratum, climb, latent_of
from mtjax._data.dependence import (
    snapshot_dependence,
)
from mtjax._method.criteria import Criterion, NeymanPearson
from mtjax._method.window_test import Test

Sampler = Callable[[Array, tuple[int, ...]], Array]

NEEDS_INDEPENDENCE = (
    "A rate that is too small to count can only be measured on independent snapshots. Simulate "
    "about 100 trials for each event that you expect, and count them."
)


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
def strata_of(sampler: Sampler, test: Test, n: int) -> list[Stratum]:
    """The sampler's trials as splitting needs them. `sim` registers better forms for its scenes."""
    check_independence(sampler, n, "the sampler")
    return [Drawn(sampler, test)]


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
        values = np.sort(SimulatedTrial(self.sampler, test, n).run(key, self.trials))
        if np.isnan(values[-1]):
            raise ValueError(
                f"The statistic is NaN in {np.isnan(values).sum()} of {len(values)} simulated "
                "trials. Check that the sampler gives finite snapshots."
            )
        levels = (np.arange(len(values) + 1) + 1) / (len(values) + 1)
        estimate = SimulatedEstimate(values, levels.astype(values.dtype))  # type: ignore[arg-type]
        return CalibratedLaw(estimate, f"Monte Carlo, {self.trials} trials", self.trials, "trials")


class _Splitting(MonteCarlo):
    """The law out to a thousandth of α, by multilevel splitting."""

    alpha: float = static()

    def simulate(self, test: Test, n: int, key: PRNGKeyArray) -> CalibratedLaw:
        try:
            strata = strata_of(self.sampler, test, n)
        except ValueError as error:
            raise ValueError(
                f"{self.trials:,} trials cannot show a rate as small as alpha = {self.alpha:.3g}. "
                f"{error} Here that is MonteCarlo(sampler, trials={round(100 / self.alpha)})."
            ) from error
        ladder = climb(key, strata, n, least=self.alpha / 1000)
        ladder.check_finite()
        seen = np.unique(ladder.values[:, 0, :, ::16])
        # P(T ≥ t), so that a threshold between two values of a discrete statistic is safe.
        rates, errors = ladder.estimate(np.nextafter(seen, -np.inf, dtype=seen.dtype))
        at_alpha = np.r_[errors, 1][np.count_nonzero(rates > self.alpha)]
        stuck = (
            "The moves of the splitting stopped mixing, so the false-alarm rate may be far from "
            f"alpha = {self.alpha:.3g}. {STUCK} Choose a larger alpha."
        )
        trials = ladder.values[0, :, 0].size
        return CalibratedLaw(
            law_of_table(seen, *as_deviates(rates, errors), seen.dtype),
            f"multilevel splitting, because {self.trials} trials cannot show alpha",
            trials,
            "trials",
            [stuck] * bool(at_alpha > MOST_ERROR),
        )
