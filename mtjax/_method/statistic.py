"""The test statistic, and tests as objects."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from mtjax._base.arrays import real_dtype
from mtjax._base.batches import map_chunks, stream
from mtjax._base.pytree import Pytree, as_tree, internal
from mtjax._base.rows import Windows
from mtjax._base.sharding import over_trials
from mtjax._base.types import PerCell, PerTrial, Scalar, Trial, Trials, TrialsLike
from mtjax._method.families import MTFunction
from mtjax._method.fused import can_fuse, fused_statistic, plain_statistic, sliding_mean
from mtjax._method.scores import EnergyScore, Score
from mtjax._method.weighted import Evaluation


class Test(Pytree):
    """A statistic of a whole trial: `(..., N, p)` → `(...)`, large under H1.

    A subclass writes `statistic_of`, and inherits compiled evaluation of batches in bounded memory.
    """

    __test__ = False  # tells pytest that this is no test case

    @internal
    def statistic_of(self, x: Trial) -> Scalar:
        """The statistic of one trial, `(N, p)`."""
        raise NotImplementedError

    @internal
    def evaluate_trial(self, x: Trial) -> Evaluation:
        """The statistic of one trial, and its effective sample size."""
        value = jnp.asarray(self.statistic_of(x))
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                "A test must give one real number for a trial (N, p), but gave "
                f"{value.dtype}{list(value.shape)}."
            )
        return value.astype(real_dtype(x)), jnp.asarray(len(x), real_dtype(x))

    @internal
    def evaluate(self, x: Trials) -> Evaluation:
        """The statistic and the effective sample size of each trial."""
        return map_chunks(lambda load: jax.vmap(self.evaluate_trial)(load()), x)

    @internal
    def cell_count(self) -> int:
        """How many cells the statistic is the largest of, or 0 if it is no scan."""
        return 0

    @internal
    def evaluate_cells(self, x: Trials) -> Float[Array, "*batch K"]:
        """A scan's statistic in each cell."""
        raise NotImplementedError

    @internal
    def is_sum(self) -> bool:
        """Whether it adds up terms that need only their own snapshot, and so can `slide`."""
        return False

    @internal
    def slide(self, x: Trials, layout: Windows) -> tuple[Evaluation, PerCell | None]:
        """`evaluate` and a scan's cells, on each window of a recording in this layout."""
        raise NotImplementedError

    @internal
    def uses_order(self) -> bool:
        """Whether the statistic is known to change when a trial's snapshots are shuffled."""
        return False

    @internal
    def ignores_level(self) -> bool:
        """Whether the statistic stays the same when the data is scaled."""
        return False

    @internal
    def has_steering(self) -> bool:
        """Whether it looks for a signal along a known vector, as a CFAR detector could."""
        return hasattr(self, "steering") or isinstance(getattr(self, "score", None), EnergyScore)

    @internal
    def has_broad_signals(self) -> bool:
        """Whether a signal fills all directions of a sample, so that only its alarm marks it."""
        return False

    @internal
    def of_one_shape(self) -> "Test":
        """The same test, with arrays of the largest shapes that learning can give it."""
        return self

    @internal
    def parts(self) -> dict[str, object]:
        """What a printed rule shows of its test."""
        return {"test": self}

    def __call__(self, x: TrialsLike) -> PerTrial:
        return stream(_statistic, self, x)


@jax.jit
def _statistic(test: Test, x: Trials) -> PerTrial:
    return over_trials(type(test).evaluate, test, x)[0]


class MTTest(Test):
    """The statistic (18) of one MT-function and score."""

    u: MTFunction
    score: Score

    def evaluate(self, x: Trials) -> Evaluation:
        return (fused_statistic if can_fuse(self.u, self.score) else plain_statistic)(
            self.u, self.score, x
        )

    def is_sum(self) -> bool:
        return True

    def slide(self, x: Trials, layout: Windows) -> tuple[Evaluation, None]:
        return sliding_mean(self.u, self.score, x, layout), None

    def parts(self) -> dict[str, object]:
        return {"weight u": self.u, "score": self.score}


class FunctionTest(Test):
    """A user's function of one trial."""

    fn: Callable[[Trial], Scalar]

    def statistic_of(self, x: Trial) -> Scalar:
        return self.fn(x)


def as_test(test: object) -> Test:
    """The test inside a `Rule`, a `Test` as it is, or any function of `(N, p)` as a test."""
    test = getattr(test, "test", test)
    if not callable(test):
        raise TypeError(
            f"A test is a Rule, a baseline or a function of one trial, not {type(test).__name__}."
        )
    return test if isinstance(test, Test) else FunctionTest(as_tree(test))


def statistic(u: MTFunction, score: Score, x: TrialsLike) -> PerTrial:
    """The test statistic (18), T = Σ φ̂(xₙ)·ψ(xₙ): `(..., N, p)` → `(...)`.

    A batch runs compiled and in chunks, and a NumPy array or memory map is streamed.

    Example:
        >>> x = jnp.array([[1.0, 0.0], [3.0, 0.0], [1e30, 1e30]])
        >>> u = mt.Gaussian(1.0, mt.Residual([1.0, 0.0]))
        >>> float(mt.statistic(u, mt.EnergyScore([1.0, 0.0]), x))
        5.0
    """
    return MTTest(u, as_tree(score))(x)
