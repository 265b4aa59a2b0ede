"""The law of any statistic, by simulation."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np
from jax import Array

from mtjax._base.arrays import as_array
from mtjax._base.options import check_count
from mtjax._base.pytree import Pytree, as_tree, static
from mtjax._base.trials import run_trials
from mtjax._calibration.estimates import Estimate, SimulatedEstimate
from mtjax._statistics.statistic import Test

Sampler = Callable[[Array, tuple[int, ...]], Array]


class Trial(Pytree):
    """Draws n snapshots, and gives each test's statistic on them."""

    sampler: Sampler
    tests: Any
    n: int = static()

    def draw(self, key: Array) -> Array:
        """The snapshots, `(n, p)`."""
        x = as_array(self.sampler(key, (self.n,)))
        if x.ndim != 2 or len(x) != self.n:
            raise ValueError(
                f"sampler(key, shape) must give (*shape, p), but gave {x.shape} for ({self.n},)."
            )
        return x

    def __call__(self, key: Array) -> Any:
        x = self.draw(key)
        return jax.tree.map(
            lambda test: test._batch(x)[0], self.tests, is_leaf=lambda node: isinstance(node, Test)
        )

    def run(self, key: Array, trials: int, **options: Any) -> Any:
        """The statistics of `trials` trials."""
        elements = jax.eval_shape(_draw, self, key).size
        return run_trials(key, self, check_count("trials", trials), elements=elements, **options)


_draw = jax.jit(Trial.draw)


class MonteCarlo(Pytree):
    """Calibration on simulated trials, for any statistic. P-values are (k + 1)/(m + 1).

    Args:
        sampler: `sampler(key, shape)` gives snapshots, `(*shape, p)`, using `jax.random`. Each
            trial is one call, so its snapshots may depend on each other. A scene's is
            `scene.sampler(hypothesis)`.
        trials: m. The realised rate has a relative error of about 1/√(m·α).
    """

    sampler: Sampler
    _: KW_ONLY
    trials: int = static(default=100_000)

    def __post_init__(self) -> None:
        if not callable(self.sampler):
            raise TypeError("MonteCarlo needs sampler(key, shape), such as scene.sampler(0).")
        vars(self)["sampler"] = as_tree(self.sampler)

    def _snapshot(self, n: int) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(_draw, Trial(self.sampler, None, n), jax.random.key(0))

    def _estimate(self, test: Test, n: int, key: Array) -> tuple[Estimate, str]:
        values = np.sort(Trial(self.sampler, test, n).run(key, self.trials))
        if np.isnan(values[-1]):
            raise ValueError(
                f"The statistic is NaN in {np.isnan(values).sum()} of {len(values)} simulated "
                "trials. Check that the sampler gives finite snapshots."
            )
        levels = (np.arange(len(values) + 1) + 1) / (len(values) + 1)
        estimate = SimulatedEstimate(values, levels.astype(values.dtype))  # type: ignore[arg-type]
        return estimate, f"Monte Carlo, {self.trials} trials"
