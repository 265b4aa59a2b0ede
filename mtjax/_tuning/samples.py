"""What a search starts from: a source of scores, padded recordings, and a member of the family."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mtjax._base.arrays import one_per_snapshot
from mtjax._base.backend import as_scalar, fails, fetch, namespace
from mtjax._base.compiling import padded, padded_length, quick_jit
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, as_tree, is_traced, replace
from mtjax._base.rows import quantile_where, thin
from mtjax._base.types import AnyArray, PerSnapshot, Snapshots, Trial
from mtjax._data.segments import Segments
from mtjax._method.distances import Mahalanobis, Residual, check_residual
from mtjax._method.families import Constant, MTFunction, Radial
from mtjax._method.scores import Score
from mtjax._method.weighted import Pairs, WeightedSnapshots


class Facts(NamedTuple):
    """What the code around a model needs to know of it before it has learned anything.

    Attributes:
        signals: the known ones, as the columns of `(p, q)`.
        uses_snapshots: whether `fit_score` looks at them, and not only at u.
        needs_h1: whether it needs a recording of H1.
        lags: the samples in one snapshot.
        is_log_energy: whether its statistic is the logarithm of a whitened energy. Data of any size
            will then do, and the statistic's tail is exponential even where the noise's is a power.
        settings: what has no effect once the user's score replaces its learned one.
        assumptions: what it takes the data to be, which `fit` checks.
    """

    signals: AnyArray | None = None
    uses_snapshots: bool = True
    needs_h1: bool = True
    lags: int = 1
    is_log_energy: bool = False
    settings: Sequence[str] = ("its own score",)
    assumptions: Sequence[Literal["white", "proper", "unordered"]] = ()


class ScoreSource(Protocol):
    """A pytree that gives the score to go with an MT-function."""

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """The score for u, from each hypothesis's snapshots under its weights. It is pure."""

    def fixed_score(self) -> Score | None:
        """The score, if it depends on neither u nor the data."""

    def known_facts(self) -> Facts:
        """What else is known of it."""


def learns_score(model: ScoreSource) -> bool:
    """Whether the score depends on the training data, and so must be cross-fitted."""
    return model.fixed_score() is None and model.known_facts().uses_snapshots


class Sample(NamedTuple):
    """One recording, with whatever stays the same across the family computed once.

    Its rows past `size` are padding, and have no weight. If it was joined from several, `trial`
    says from which each row comes.
    """

    x: Array
    distances: Array | None
    scores: Array | None
    size: Array | np.int32
    trial: np.ndarray | None = None

    def segments(self) -> Segments:
        """Where it was joined, on the host."""
        size = int(self.size)
        return Segments.of([size]) if self.trial is None else Segments.between(self.trial[:size])

    def weighted(self, u: Any) -> WeightedSnapshots:
        """The snapshots with their log weights."""
        if self.distances is not None:
            return WeightedSnapshots(self.x, u.log_weight_at(self.distances))
        is_real = jnp.arange(len(self.x)) < self.size
        return WeightedSnapshots(self.x, jnp.where(is_real, u.log_weight(self.x), -jnp.inf))

    def pairs(self, u: MTFunction, score: Score) -> Pairs:
        """log u and ψ at each snapshot."""
        scores = score(self.x) if self.scores is None else self.scores
        return Pairs(self.weighted(u).log_weight, scores)

    def scores_of(self, score: Score) -> Array:
        """ψ at each snapshot, by a program of its own."""
        return _at_each_row("The score", score, self.x)

    def unpadded(self, tree: PyTree[Array]) -> PyTree[AnyArray]:
        """Arrays with an entry for each row, fetched and without the padding."""
        return jax.tree.map(lambda array: array[: int(self.size)], fetch(tree))


Samples = tuple[Sample, Sample]


@functools.partial(quick_jit, static_argnames=["name"])
def _at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: Trial) -> Array:
    return one_per_snapshot(name, function(x), x)


def at_each_row(name: str, function: Callable[[Snapshots], PerSnapshot], x: AnyArray) -> AnyArray:
    """A distance or a score on a recording, `(N,)`."""
    return fetch(_at_each_row(name, function, cast(Trial, padded(x, padded_length(len(x))))))[
        : len(x)
    ]


def as_sample(
    x: AnyArray,
    segments: Segments,
    length: int,
    distances: AnyArray | None = None,
    scores: AnyArray | None = None,
) -> Sample:
    """A recording on the device, padded to this length."""
    distances = None if distances is None else padded(distances, length, np.inf)
    scores = None if scores is None else padded(scores, length, 0)
    rows, *fixed = jax.device_put((padded(x, length), distances, scores))
    trial = padded(segments.of_rows(), length, -1) if segments.are_several else None
    return Sample(rows, fixed[0], fixed[1], np.int32(len(x)), trial)


def prepare_sample(
    model: ScoreSource, u: MTFunction, x: AnyArray, segments: Segments, n: int
) -> Sample:
    """Put a recording on the device, with its distances and scores where they are fixed."""
    score, sample = model.fixed_score(), as_sample(x, segments, padded_length(len(x), n))
    if has_fast_form(u, Radial):
        distances = sample.unpadded(_at_each_row("The distance", u.distance, sample.x))
        sample = sample._replace(distances=jax.device_put(padded(distances, len(sample.x), np.inf)))
    return sample if score is None else sample._replace(scores=sample.scores_of(as_tree(score)))


def select_rows(sample: Sample, rows: np.ndarray, share: float, n: int) -> Sample:
    """A sample of these rows, which are about that share of all, padded as the whole is."""
    x, distances, scores = jax.tree.map(lambda array: array[rows], fetch(sample[:3]))
    is_padded = padded_length(len(rows), n) > len(rows) and len(sample.x) > int(sample.size)
    length = min(int(share * len(sample.x)) + 8, len(sample.x)) if is_padded else 0
    return as_sample(x, sample.segments().among(rows), max(length, len(rows)), distances, scores)


def learned_score(
    model: ScoreSource, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots
) -> Score:
    """The model's score, as a pytree that can leave the program that learns it."""
    score = model.fit_score(u, h0, h1)
    is_plain = jax.tree_util.all_leaves([score])
    if not callable(score) or (is_plain and is_traced(jax.make_jaxpr(score)(h0.x).consts)):
        raise TypeError(
            f"{type(model).__name__}.fit_score must give a score that holds what it learned as its "
            "parameters, such as CustomScore(fn, params) or GaussianScore(moments0, moments1), and "
            f"not a {type(score).__name__}."
        )
    return as_tree(score)


def score_on(model: ScoreSource, u: MTFunction, samples: Samples) -> Score:
    """The model's score for u on these samples."""
    return learned_score(model, u, samples[0].weighted(u), samples[1].weighted(u))


class HasWidth(MTFunction, Protocol):
    """An MT-function that is a record with these fields, among others."""

    @property
    def width(self) -> ArrayLike:
        """ω."""

    @property
    def distance(self) -> Callable[[Array], Array]:
        """What ω² divides."""


def with_width(u: MTFunction, width: ArrayLike) -> HasWidth:
    """u with another width."""
    copy: Callable[..., HasWidth] = (
        replace if isinstance(u, Pytree) else getattr(type(u), "_replace", dataclasses.replace)
    )
    return copy(u, width=width)


def has_width(u: MTFunction) -> TypeGuard[HasWidth]:
    """Whether u is a record with the fields `width` and `distance`."""
    names = getattr(u, "_fields", None) or getattr(u, "__dataclass_fields__", ())
    return "width" in names and "distance" in names


# Enough for a twentieth quantile that is right to about a tenth.
_RANGE_ROWS = 2048


def width_range(
    distance: Callable[[Snapshots], PerSnapshot], recordings: Sequence[AnyArray]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A width too narrow for both classes, a moderate one, and one too wide to matter."""
    return range_of_distances(
        [at_each_row("The distance", as_tree(distance), thin(x, _RANGE_ROWS)) for x in recordings]
    )


def range_of_distances(distances: Sequence[AnyArray]) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`width_range`, from each class's distances.

    For a Gaussian u, the narrow width gives all but a twentieth of the snapshots a weight below
    e⁻⁹, and the wide one gives the median snapshot a weight of 0.996.
    """
    xp, both = namespace(distances), [thin(d, _RANGE_ROWS) for d in distances]
    low, middle = (
        xp.sqrt(xp.stack([quantile_where(d, d > 0, level, empty=np.inf) for d in both]))
        for level in (0.05, 0.5)
    )
    if fails(middle.max() < np.inf):
        raise ValueError(
            "The distance is zero or not finite on most of a recording, so no width can be "
            "chosen. Check that the data has noise in it, and that a scatter is positive "
            "definite; or use family=Constant."
        )
    return low.min() / 3, 1.5 * middle.max(), 16 * middle.max()


# An MT-function, or what builds one from a width and a distance.
Family = MTFunction | Callable[..., MTFunction]


class Start(NamedTuple):
    """Where a search begins.

    Attributes:
        is_given: whether the user chose this very member of the family.
        has_best_width: whether a model has chosen its width already.
    """

    u: MTFunction
    is_given: bool
    has_best_width: bool = False


def is_member(family: Family) -> TypeGuard[MTFunction]:
    """Whether it is an MT-function already, and not what builds one."""
    return hasattr(family, "log_weight") and not isinstance(family, type)


def start_of(
    family: Family, distance: Callable[[], Residual | Mahalanobis], recordings: Sequence[AnyArray]
) -> Start:
    """The member that was given, or one at the data's scale on the model's `distance()`."""
    if family is Constant:
        return Start(Constant(), is_given=False)
    is_given = is_member(family)
    if not is_given and not callable(family):
        raise TypeError(f"family must be a class such as Gaussian, or an instance: {family!r}.")
    used: Any = getattr(family, "distance", None) if is_given else distance()
    if has_fast_form(used, Residual) and not is_traced(used):
        check_residual(used)
    u: Any = family
    if not is_given:
        width = as_scalar(width_range(used, recordings)[1])
        try:
            u = u(width, used)
        except TypeError as error:
            raise TypeError(f"family(width, distance) failed: {error} Pass an instance.") from error
    if jax.tree_util.all_leaves([u]):
        raise TypeError(
            f"{type(u).__name__} is not a pytree. Use Custom, subclass Radial, or register it "
            "with jax.tree_util.register_dataclass."
        )
    return Start(u, is_given)
