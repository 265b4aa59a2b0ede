"""Rates too small to count, by adaptive multilevel splitting (Cérou and Guyader, 2007).

A population of trials climbs a ladder of levels. At each, the highest fifth is kept and copied,
and the copies are moved about without falling below the level. The product of the shares that
were kept is the chance of getting so high. Independent populations give its error.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from mtjax._base import loops
from mtjax._base.arrays import cast_like
from mtjax._base.backend import fetch, namespace
from mtjax._base.compiling import with_own_settings
from mtjax._base.pytree import Pytree, is_traced, replace, static
from mtjax._base.sharding import auto_sharded
from mtjax._base.trials import run_trials
from mtjax._base.types import AnyArray, AnyBool, PerTrial

POPULATIONS = 16
# So many levels, each passed by a fifth, reach a rate of 10⁻²⁵.
_LEVELS, _KEPT, LEAST_RATE = 37, 0.2, 1e-25
# Moves on a level, and the share of them that their size is steered to let pass.
_MOVES, _ACCEPTED = 10, 1 / 3
# A rare stratum is climbed until it could add only this share to the rate.
_NEGLIGIBLE = 0.003
_MOST_BYTES = 2**37


class Latent(NamedTuple):
    """The random numbers behind independent snapshots. Each array is `(trials, n, ...)`.

    Attributes:
        drawn: those that can only be drawn anew.
        normal: standard normal ones, which can also move a little; or None.
    """

    drawn: PyTree[Array]
    normal: PyTree[Array] = None


class Stratum(Pytree):
    """Trials of independent snapshots, with their statistic."""

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        """The random numbers for so many trials of n snapshots."""
        raise NotImplementedError

    def statistics(self, latent: Latent) -> PerTrial:
        """The statistic of each."""
        raise NotImplementedError


class Strata(NamedTuple):
    """All the trials, in parts whose rates add up.

    Attributes:
        common: nearly all of them.
        weight: their probability.
        rare: those that no moves would find, likeliest first, stacked along a first axis.
        rare_weights: their probabilities.
        doubts: the relative errors of those.
    """

    common: Stratum
    weight: ArrayLike = 1.0
    rare: Stratum | None = None
    rare_weights: Float[AnyArray, " strata"] | None = None
    doubts: Float[AnyArray, " strata"] | None = None


class Ladder(NamedTuple):
    """What each stratum's populations met on their way up. Levels not reached are infinite.

    Attributes:
        levels: increasing, from −∞.
        masses: the chance of the stratum and of T > level.
        values: the statistics of trials above each level, in increasing order.
    """

    levels: Float[AnyArray, "*strata_and_populations levels"]
    masses: Float[AnyArray, "*strata_and_populations levels"]
    values: Float[AnyArray, "*strata_and_populations levels trials"]

    def rates(self, thresholds: AnyArray) -> Float[AnyArray, "strata populations K"]:
        """Each one's estimate of P(T > t) at thresholds `(K,)`."""
        stratum, population, _ = np.indices((*self.levels.shape[:2], 1))
        rung = ((self.levels[..., None] < thresholds.reshape(1, 1, 1, -1)).sum(2) - 1).clip(0)
        above = self.values[stratum, population, rung] > thresholds.reshape(1, 1, -1, 1)
        return self.masses[stratum, population, rung] * above.mean(-1)


class Ascent(NamedTuple):
    """The ladders of the common stratum and of any rare ones, and each stratum's doubt."""

    ladders: list[Ladder]
    doubts: Float[AnyArray, " strata"]

    def estimate(self, thresholds: AnyArray) -> tuple[AnyArray, AnyArray]:
        """P(T > t) at thresholds `(K,)`, and its relative error, which is 1 if none got so high."""
        xp = namespace(self, thresholds)
        rates = xp.concatenate([ladder.rates(thresholds) for ladder in self.ladders])
        mean = rates.sum(0).mean(0)
        shares = rates / xp.where(mean > 0, mean, 1)[None, None]
        variance = shares.sum(0).var(0, ddof=1) / POPULATIONS
        variance += (shares.mean(1) * self.doubts[:, None]).sum(0) ** 2
        return mean, xp.where(mean > 0, xp.sqrt(variance), 1)

    def thresholds(self, step: int) -> AnyArray:
        """Every so many of the statistics that were met, on every level of every stratum."""
        parts = [ladder.values[:, 0, :, step // 2 :: step].ravel() for ladder in self.ladders]
        return namespace(parts).concatenate(parts)

    def has_nan(self) -> AnyBool:
        """Whether the statistic was NaN in any trial."""
        xp = namespace(self)
        return xp.stack([xp.isnan(ladder.values[..., -1]).any() for ladder in self.ladders]).any()

    def check_finite(self) -> None:
        """Refuse a statistic that was NaN."""
        if self.has_nan():
            raise ValueError(
                "The statistic is NaN in some simulated trials, which may lie far in its tail. "
                "Check that the sampler gives finite snapshots, and that the test can take its "
                "outliers."
            )


# Moves that mix leave a relative error of a tenth or so. Past this, the error itself is unsure.
MOST_ERROR = 0.25
STUCK = (
    "That happens where one rare snapshot decides, as it does for a test that is not robust in "
    "heavy tails, or where the statistic takes few values or never gets so high."
)


def where_leading(condition: Array, new: PyTree[Array], old: PyTree[Array]) -> PyTree[Array]:
    """`jnp.where` on each array, by a condition on its leading axes."""

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, new.ndim)), new, old)

    return jax.tree.map(pick, new, old)


def _replaced(own: Latent, fresh: Latent, lots: Array, size: Array) -> Latent:
    """A share `size` of each trial's snapshots, and at least one, drawn anew."""
    return where_leading(lots < size, fresh, own)


def _turned(own: Latent, fresh: Latent, lots: Array, size: Array) -> Latent:
    """The Crank–Nicolson step: a share `size` of each normal's variance is drawn anew."""
    keep, take = jnp.sqrt(1 - size), jnp.sqrt(size)

    def turn(old: Array, new: Array) -> Array:
        return cast_like(keep, old) * old + cast_like(take, old) * new

    return own._replace(normal=jax.tree.map(turn, own.normal, fresh.normal))


class _Population(Pytree):
    """One climb, until its next level would pass `threshold`, or its rate is under `least`."""

    stratum: Stratum
    threshold: ArrayLike
    least: ArrayLike
    n: int = static()
    size: int = static()

    def moved(
        self, key: PRNGKeyArray, trials: Latent, values: Array, level: Array, sizes: Array
    ) -> tuple[Latent, Array, Array]:
        """Markov moves that leave the law of trials above the level as it is."""
        # Drawing costs more than a move. Each move of a trial takes another of the fresh ones.
        keys, shape = jax.random.split(key), (self.size, self.n)
        fresh, lots = self.stratum.latent(keys[0], *shape), jax.random.uniform(keys[1], shape)
        lots -= lots.min(1, keepdims=True)
        kinds = [_replaced] if trials.normal is None else [_replaced, _turned]

        def move(index: Array, state: tuple[Latent, Array, Array]) -> tuple[Latent, Array, Array]:
            trials, values, sizes = state
            for k, kind in enumerate(kinds):
                turn = index * len(kinds) + k
                others = jax.tree.map(lambda part, turn=turn: jnp.roll(part, turn, 0), fresh)
                proposal = kind(trials, others, jnp.roll(lots, -turn, 0), sizes[k])
                proposed = self.stratum.statistics(proposal)
                passes = ~(proposed <= level) & ~jnp.isnan(values)  # a NaN stays, to be seen
                trials, values = where_leading(passes, (proposal, proposed), (trials, values))
                steered = sizes[k] * jnp.exp(2 * (passes.mean(dtype=sizes.dtype) - _ACCEPTED))
                sizes = sizes.at[k].set(jnp.minimum(steered, 1))
            return trials, values, sizes

        return loops.fori_loop(_MOVES // len(kinds), move, (trials, values, sizes))

    def next_level(self, ordered: Array) -> Array:
        """The value under the highest fifth, or under the highest if that is all one value."""
        lower = jnp.where(ordered < ordered[-1], ordered, -jnp.inf).max()
        return jnp.minimum(ordered[int((1 - _KEPT) * self.size) - 1], lower)

    @with_own_settings
    def __call__(self, key: PRNGKeyArray) -> Ladder:
        def goes_on(state: tuple) -> Array:
            rung, ladder, *_ = state
            level = self.next_level(ladder.values[rung])
            is_short = (level < self.threshold) & (ladder.masses[rung] > self.least)
            return is_short & (level > ladder.levels[rung]) & (rung < _LEVELS - 1)

        def step(state: tuple) -> tuple:
            rung, ladder, trials, values, sizes = state
            level = self.next_level(ladder.values[rung])
            count = (values > level).sum()
            keys = jax.random.split(jax.random.fold_in(key, rung + 1))
            # Each trial that is kept has as many copies as any other, give or take one.
            kept = jnp.nonzero(values > level, size=self.size)[0]
            first = jax.random.randint(keys[0], (), 0, count)
            parents = kept[(first + jnp.arange(self.size)) % count]
            copies = jax.tree.map(lambda part: part[parents], trials)
            trials, values, sizes = self.moved(keys[1], copies, values[parents], level, sizes)
            reached = Ladder(level, ladder.masses[rung] * count / self.size, jnp.sort(values))
            ladder = jax.tree.map(lambda all, new: all.at[rung + 1].set(new), ladder, reached)
            return rung + 1, ladder, trials, values, sizes

        trials = self.stratum.latent(jax.random.fold_in(key, 0), self.size, self.n)
        values = self.stratum.statistics(trials)
        ladder = Ladder(
            jnp.full(_LEVELS, jnp.inf, values.dtype).at[0].set(-jnp.inf),
            jnp.ones(_LEVELS, values.dtype),
            jnp.broadcast_to(jnp.sort(values), (_LEVELS, self.size)),
        )
        sizes = jnp.full(2, 0.5, values.dtype)
        return loops.while_loop(goes_on, step, (0, ladder, trials, values, sizes))[1]


def check_memory(trial: jax.ShapeDtypeStruct, trials: int | None) -> None:
    """Refuse a climb that no machine could hold."""
    trials = trials or 256 * POPULATIONS
    needed = 8 * (trials // POPULATIONS) * trial.size * trial.dtype.itemsize + 8 * _LEVELS * trials
    if needed > _MOST_BYTES:
        raise ValueError(
            f"Splitting {trials:,} trials of n = {trial.shape[0]:,} would take {needed / 1e9:,.0f} "
            "GB of memory. Use fewer trials, or a smaller n."
        )


def _elements(stratum: Stratum, key: PRNGKeyArray, n: int) -> int:
    return sum(part.size for part in jax.tree.leaves(latent_of.eval_shape(stratum, key, 1, n)))


def _ladder(
    key: PRNGKeyArray, population: _Population, weight: ArrayLike, mesh: Mesh | None
) -> Ladder:
    """The climbs of all the populations of one stratum, along a new first axis."""
    elements = population.size * _elements(population.stratum, key, population.n)
    ladder = run_trials(key, population, POPULATIONS, elements=elements, passes=32, mesh=mesh)
    ladder = fetch(ladder)
    ladder = ladder._replace(masses=ladder.masses * weight)
    return jax.tree.map(lambda part: part[None], ladder)


@functools.partial(jax.jit, static_argnames="mesh")
@auto_sharded
def _rare_ladders(
    key: PRNGKeyArray, rare: _Population, weights: Array, found: Array, *, mesh: Mesh | None
) -> Ladder:
    """Each rare stratum in turn, as far as it could still add to the rate that has been found."""
    threshold = jnp.reshape(rare.threshold, 1)

    def add(found: Array, item: tuple[Array, Stratum, Array]) -> tuple[Array, Ladder]:
        own_key, stratum, weight = item
        least = jnp.maximum(jnp.maximum(rare.least, _NEGLIGIBLE * found), LEAST_RATE)

        def climbed() -> Ladder:
            population = replace(rare, stratum=stratum, least=least / weight)
            return _ladder(own_key, population, weight, mesh)

        zeros = jax.tree.map(
            lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(climbed)
        )
        ladder = loops.cond(weight > least, climbed, lambda: zeros)
        return found + ladder.rates(threshold).mean(), jax.tree.map(lambda part: part[0], ladder)

    return loops.scan(add, found, (jax.random.split(key, len(weights)), rare.stratum, weights))[1]


def climb(
    key: PRNGKeyArray,
    strata: Strata,
    n: int,
    *,
    threshold: ArrayLike = np.inf,
    least: float = 0.0,
    trials: int | None = None,
    mesh: Mesh | None = None,
) -> Ascent:
    """Split trials of n snapshots, up to this threshold or down to the rate `least`."""
    # Long trials mix better, so fewer of them do.
    size = int(np.clip(2**20 // _elements(strata.common, key, n), 256, 1024))
    size = size if trials is None else trials // POPULATIONS
    population = _Population(strata.common, threshold, least, n, size)
    common = _ladder(jax.random.fold_in(key, 0), population, strata.weight, mesh)
    if strata.rare is None:
        return Ascent([common], np.zeros(1, np.float32))
    found = common.rates(namespace(threshold).reshape(threshold, 1)).mean()
    population = _Population(strata.rare, threshold, least, n, max(size // 4, 32))
    weights = jnp.asarray(strata.rare_weights, common.masses.dtype)
    found = jnp.asarray(found, weights.dtype)
    rare = fetch(_rare_ladders(jax.random.fold_in(key, 1), population, weights, found, mesh=mesh))
    doubts = cast(AnyArray, strata.doubts)
    if not is_traced(rare):
        is_climbed = rare.masses[:, 0, 0] > 0
        rare, doubts = jax.tree.map(lambda part: part[is_climbed], (rare, doubts))
    return Ascent([common, rare], namespace(doubts).pad(doubts, (1, 0)))


@functools.partial(jax.jit, static_argnums=(2, 3))
def latent_of(stratum: Stratum, key: PRNGKeyArray, trials: int, n: int) -> Latent:
    """`stratum.latent`, compiled."""
    return stratum.latent(key, trials, n)
