"""What makes a test good: power at a given size, or the Bayes risk."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.imports import special
from mtjax._base.options import check_positive, check_probability
from mtjax._base.pytree import Pytree, is_traced
from mtjax._base.warn import collected_warnings
from mtjax._method.laws import DEVIATES, Law, Normal, log_tail, tail


def _standardise(h0: Normal, h1: Normal) -> tuple[Normal, Normal, Array]:
    """Both laws measured from η₀ in a unit of their own, so that no square overflows."""
    unit = lax.stop_gradient(jnp.maximum(h0.std, h1.std))
    gap = jnp.subtract(h1.mean, h0.mean) * (1 / unit)
    return Normal(0 * gap, h0.std * (1 / unit)), Normal(gap, h1.std * (1 / unit)), unit


class NeymanPearson(Pytree):
    """The most power at a false-alarm rate of `alpha`.

    Its methods take the laws of the statistic under H0 and H1, from `asymptotics`,
    `saddlepoint`, `empirical` or `theory.exact_law`.

    Example:
        >>> h0, h1 = mt.Normal(0.0, 1.0), mt.Normal(3.0, 1.0)
        >>> round(float(mt.NeymanPearson(0.05).power(h0, h1)), 3)
        0.912
    """

    alpha: ArrayLike

    def threshold(self, h0: Law, h1: Law | None = None) -> Array:
        """The threshold of size α; (41) for a normal law."""
        return h0.isf(self.alpha)

    def size(self, h0: Law, h1: Law | None = None, *, threshold: ArrayLike | None = None) -> Array:
        """The false-alarm rate (23), at `threshold` or at this criterion's own."""
        return h0.sf(self.threshold(h0) if threshold is None else threshold)

    def power(self, h0: Law, h1: Law, *, threshold: ArrayLike | None = None) -> Array:
        """The detection rate (23), at `threshold` or at this criterion's own."""
        return tail(self.loss(h0, h1, threshold=threshold))

    def loss(self, h0: Law, h1: Law, *, threshold: ArrayLike | None = None) -> Array:
        """Q⁻¹(power), the argument in (27). Lower is better, without bound."""
        if threshold is None and isinstance(h0, Normal) and isinstance(h1, Normal):
            h0, h1, _ = _standardise(h0, h1)
        return h1.deviate(self.threshold(h0) if threshold is None else threshold)


class Bayes(Pytree):
    """The least expected loss, (28).

    Args:
        prior0: the probability of H0.
        loss10: the loss for deciding H1 under H0.
        loss01: the loss for deciding H0 under H1.

    Example:
        >>> h0, h1 = mt.Normal(0.0, 1.0), mt.Normal(2.0, 1.0)
        >>> float(mt.Bayes().threshold(h0, h1)), round(float(mt.Bayes().risk(h0, h1)), 3)
        (1.0, 0.159)
    """

    prior0: ArrayLike = 0.5
    loss10: ArrayLike = 1.0
    loss01: ArrayLike = 1.0

    def _log_costs(self) -> tuple[Array, Array]:
        prior1 = jnp.subtract(1, self.prior0)
        return jnp.log(jnp.multiply(self.loss10, self.prior0)), jnp.log(self.loss01 * prior1)

    def threshold(self, h0: Law, h1: Law) -> Array:
        """The threshold of least risk; (30) for normal laws. ±∞ if a constant decision wins."""
        if isinstance(h0, Normal) and isinstance(h1, Normal):
            standard0, standard1, unit = _standardise(h0, h1)
            return unit * self._normal_threshold(standard0, standard1) + h0.mean
        if hasattr(h0, "least_risk_threshold"):  # a smooth law, too costly for a fine grid
            best = h0.least_risk_threshold(self, h1)
        else:
            best = self._grid_threshold(h0, h1)
        return self._or_constant(best, self._log_risk(h0, h1, best))

    def risk(self, h0: Law, h1: Law, *, threshold: ArrayLike | None = None) -> Array:
        """The Bayes risk (29), at `threshold` or at the best one."""
        return jnp.exp(self.loss(h0, h1, threshold=threshold))

    def loss(self, h0: Law, h1: Law, *, threshold: ArrayLike | None = None) -> Array:
        """The logarithm of the risk. Lower is better, without bound."""
        if threshold is None:
            if isinstance(h0, Normal) and isinstance(h1, Normal):
                h0, h1, _ = _standardise(h0, h1)
            threshold = self.threshold(h0, h1)
        threshold = jnp.asarray(threshold)
        constant = jnp.isinf(threshold)
        log_risk = self._log_risk(h0, h1, jnp.where(constant, 0, threshold))
        always1, always0 = self._log_costs()
        return jnp.where(constant, jnp.where(threshold > 0, always0, always1), log_risk)

    def _log_risk(self, h0: Law, h1: Law, t: Array) -> Array:
        deviates = jnp.stack(jnp.broadcast_arrays(h0.deviate(t), -h1.deviate(t)), -1)
        costs = jnp.stack(jnp.broadcast_arrays(*self._log_costs()), -1)
        terms = jnp.add(*jnp.broadcast_arrays(costs, log_tail(deviates)))
        # Unlike logaddexp, this keeps its gradient accurate when both terms are very negative.
        return jax.nn.logsumexp(terms, -1)

    def _or_constant(self, t: Array, log_risk: Array) -> Array:
        always1, always0 = self._log_costs()
        constant = jnp.where(always0 <= always1, jnp.inf, -jnp.inf)
        return jnp.where(log_risk >= jnp.minimum(always0, always1), constant, t)

    def _normal_threshold(self, h0: Normal, h1: Normal) -> Array:
        """(30) for η₀ = 0, in the form that does not divide by λ₀ − λ₁."""
        gap, s0, s1 = map(jnp.asarray, (h1.mean, h0.std, h1.std))
        cost0, cost1 = self._log_costs()
        log_ratio = cost0 - cost1 + jnp.log(s1 / s0)
        discriminant = gap**2 + 2 * log_ratio * (s1 - s0) * (s1 + s0)
        root = jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1))
        divisor = gap * s0 + s1 * root
        absent = (discriminant <= 0) | (divisor == 0)
        t = s0 * (gap**2 + 2 * log_ratio * s1**2) / jnp.where(absent, 1, divisor)
        return self._or_constant(t, jnp.where(absent, jnp.inf, self._log_risk(h0, h1, t)))

    def _grid_threshold(self, h0: Law, h1: Law) -> Array:
        levels = special.ndtr(-np.append(0, np.linspace(-5, DEVIATES[-1], 1024)))
        with collected_warnings():  # the grid may reach past what a law has seen
            quantiles0, quantiles1 = h0.isf(levels), h1.isf(np.append(levels, 1 - levels))
        between = jnp.linspace(quantiles0[0], quantiles1[0], 1024)
        grid = jnp.sort(jnp.concatenate([quantiles0, quantiles1, between]))
        log_risk = self._log_risk(h0, h1, grid)
        log_risk = jnp.where(jnp.isfinite(grid), log_risk, jnp.inf)
        # Simulated laws can leave a stretch of equal risk; its middle is the safest.
        ties = jnp.cumsum(log_risk == log_risk.min())
        return lax.stop_gradient(grid[jnp.argmax(2 * ties >= ties[-1])])


Criterion = NeymanPearson | Bayes


def check_criterion(criterion: Criterion) -> None:
    """Refuse a criterion of the wrong kind, or with numbers out of range."""
    if not isinstance(criterion, NeymanPearson | Bayes):
        raise TypeError(
            f"The criterion must be NeymanPearson(alpha) or Bayes(prior0), not {criterion!r}."
        )
    for name, value in _numbers(criterion).items():
        if np.ndim(value):
            raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}.")
    check_ranges(criterion)
    if isinstance(criterion, NeymanPearson) and not is_traced(criterion):
        least = float(jnp.finfo(jnp.result_type(float)).tiny)
        if np.asarray(criterion.alpha) < least:
            raise ValueError(
                f"alpha is {criterion.alpha}, but {jnp.result_type(float)} holds nothing under "
                f"{least:.2g}. Choose a larger alpha."
            )


def _numbers(criterion: Criterion) -> dict[str, ArrayLike]:
    names = ("alpha", "prior0", "loss10", "loss01")
    return {name: getattr(criterion, name) for name in names if hasattr(criterion, name)}


def check_ranges(criterion: Criterion) -> None:
    """Refuse a criterion's numbers where they are known to be out of range."""
    for name, value in _numbers(criterion).items():
        check_positive(name, value, np.inf if name.startswith("loss") else 1)


def check_goal(criterion: Criterion, confidence: float | None, *, has_h1: bool = True) -> None:
    """Refuse a criterion and confidence that cannot be served."""
    check_criterion(criterion)
    if confidence is not None:
        check_probability("confidence", confidence)
    if isinstance(criterion, Bayes) and confidence is not None:
        raise ValueError("confidence bounds a false-alarm rate, so it needs NeymanPearson(alpha).")
    if isinstance(criterion, Bayes) and not has_h1:
        raise ValueError("A Bayes threshold needs the law under H1. Pass h1, or use NeymanPearson.")
