"""The loss of any test: its true power or risk, by `empirical` on windows of the recordings."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from mtjax._base.backend import as_condition, fails, fetch, namespace, select
from mtjax._base.compiling import quick_jit
from mtjax._base.types import AnyArray, AnyBool, PerTrial, Scalar
from mtjax._base.warn import without_warnings
from mtjax._data.dependence import IN_ORDER, Dependence, snapshot_dependence
from mtjax._method.criteria import Bayes
from mtjax._method.empirical import empirical_law
from mtjax._method.statistic import is_weighted_mean
from mtjax._method.weighted import Pairs, weighted_mean
from mtjax._method.window_test import Test
from mtjax._tuning.loss import LEAST_DEFLECTION, Problem, SnapshotProblem
from mtjax._tuning.parameters import nudged
from mtjax._tuning.samples import Sample, Samples, WindowRows

# Budgets of time: the snapshots in a step's windows under H0, and their number. The power needs
# fewer than the threshold.
_SNAPSHOTS, _FEWEST, _MOST, _MOST_UNDER_H1 = 2**18, 64, 4096, 1024
# The best of some hundred iterates is picked on the same data, which alone gains a standard error.
_EVIDENCE = 2.0
_PROBED = 32


def _statistics(test: Test, sample: Sample, rows: WindowRows) -> PerTrial:
    if not is_weighted_mean(test):
        return test.evaluate(sample.x[rows])[0]
    log_weight, score = sample.pairs(test.u, test.score)
    return weighted_mean(Pairs(log_weight[rows], score[rows]), test.floor_or_none())[0]


class WindowProblem(Problem):
    """Any test, judged on windows that slide along the recordings or are drawn from them."""

    def summary(self, test: Test, judged: Samples, key: PRNGKeyArray) -> Scalar:
        count = int(np.clip(_SNAPSHOTS // self.n, _FEWEST, _MOST))
        counts = count, min(count, _MOST_UNDER_H1)
        if isinstance(self.criterion, Bayes):
            counts = (sum(counts) // 2,) * 2
        # A jackknife's replicates are few, and would magnify the noise of drawing.
        factor = 1 if judged[0].left_out is None else 4
        laws = []
        for sample, count, own in zip(judged, counts, jax.random.split(key), strict=True):
            rows = sample.windows(own, factor * count, self.n, is_dependent=self.is_dependent)
            laws.append(empirical_law(_statistics(test, sample, rows)))
        with without_warnings(UserWarning, containing="windows are too few"):
            return self.criterion.loss(*laws).astype(judged[0].x.real.dtype)

    def loss(self, summary: Scalar, *, discount: float = 0.0) -> Array:
        return summary + discount * LEAST_DEFLECTION

    def by_snapshots(self) -> SnapshotProblem:
        return SnapshotProblem(self.criterion, self.samples, self.n)

    def improves(self, old: Scalar, new: Scalar, least: float) -> AnyBool:
        is_clear = self.gains_share(least, old, new) & (self.gain_beyond(_EVIDENCE, old, new) > 0)
        return is_clear | ~namespace(old).isfinite(old).all()


@quick_jit
def _in_order_and_shuffled(test: Test, sample: Sample, order: AnyArray) -> tuple[Array, Array]:
    """On a few windows. The test is nudged, since its start may be a special case."""
    rows = sample.windows(jax.random.key(0), _PROBED, len(order), is_dependent=as_condition(True))
    both = nudged(test).evaluate(sample.x[jnp.concatenate([rows, rows[:, order]])])[0]
    return both[:_PROBED], both[_PROBED:]


def window_dependence(test: Test, samples: Samples, n: int) -> Dependence:
    """Whether windows must slide: because the snapshots of either recording depend on each other,
    or because the test looks at their order."""
    order = np.random.default_rng(0).permutation(n)
    order = order[::-1] if (order == np.arange(n)).all() else order
    plain, shuffled = fetch(_in_order_and_shuffled(test, samples[1], order))
    xp = namespace(plain)
    if fails(xp.isnan(plain).mean() < 0.5):
        raise ValueError(
            "The test is NaN on windows of x1. Look for a logarithm, a root or a division at zero, "
            "and start its parameters near the data's scale."
        )
    rounding = 1e-3 * xp.median(abs(plain - xp.median(plain))) + 1e-4 * abs(plain)
    uses_order = (abs(plain - shuffled) > rounding).mean() > 0.25
    h0, h1 = (snapshot_dependence(sample.unpadded(sample.x), n) for sample in samples)
    in_data = select(h0.found, h0, h1)
    return select(uses_order | test.traits().uses_order, IN_ORDER, in_data)
