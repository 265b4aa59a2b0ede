"""Tests as objects: any statistic of a window, evaluated in batches."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from mtjax._base.arrays import check_snapshots, real_dtype, to_host, working_dtype
from mtjax._base.batches import map_chunks, stream
from mtjax._base.digests import follow_changes
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import Pytree, as_tree, internal, replace
from mtjax._base.rows import Windows
from mtjax._base.sharding import over_trials
from mtjax._base.types import AnyArray, Params, PerTrial, Scalar, Trial, Trials, TrialsLike
from mtjax._method.weighted import Evaluation


class Traits(NamedTuple):
    """What the code around a test needs to know of it.

    Attributes:
        can_slide: whether it adds up terms that need only their own snapshot, and has `slide`.
        uses_order: whether it is known to change when a trial's snapshots are shuffled.
        ignores_level: whether it stays the same when the data is scaled.
        has_steering: whether it looks along known vectors, as a CFAR detector could.
        is_wideband: whether its signal fills all directions of a sample.
    """

    can_slide: bool = False
    uses_order: bool = False
    ignores_level: bool = False
    has_steering: bool = False
    is_wideband: bool = False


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
    def slide(self, x: Trials, layout: Windows) -> Evaluation:
        """`evaluate` on each window of a recording in this layout."""
        raise NotImplementedError

    @internal
    def traits(self) -> Traits:
        """What kind of statistic it is."""
        return Traits(has_steering=hasattr(self, "steering"))

    @internal
    def signals(self) -> Inexact[np.ndarray, "p q"] | None:
        """The known signals as columns, on the host. They are no change of the noise."""
        return None

    @internal
    def parts(self) -> dict[str, object]:
        """What a printed rule shows of its test."""
        return {"test": self}

    @internal
    def follow_own_code(
        self, x: AnyArray | jax.ShapeDtypeStruct, *, is_quick: bool = False
    ) -> None:
        """`follow_changes` for the user's code in this test, on trials like x."""
        trial = jax.ShapeDtypeStruct(x.shape[-2:], working_dtype(x.dtype))
        follow_changes("The test", type(self).evaluate_trial, self, trial, is_quick=is_quick)

    def __call__(self, x: TrialsLike) -> PerTrial:
        x = x if isinstance(x, jax.Array) else to_host(x)
        check_snapshots(x)
        self.follow_own_code(x, is_quick=True)
        return stream(_statistic, self, x)


@jax.jit
def _statistic(test: Test, x: Trials) -> PerTrial:
    test.follow_own_code(x, is_quick=True)
    return over_trials(type(test).evaluate, test, x)[0]


@runtime_checkable
class Tunable(Protocol):
    """A test that a search can tune."""

    @property
    def params(self) -> Params:
        """What is tunable, as a pytree of unconstrained numbers."""

    def with_params(self, params: Params) -> Self:
        """The test whose `params` these are."""


class FunctionTest(Test):
    """A user's function of one trial."""

    fn: Callable[[Trial], Scalar]

    def statistic_of(self, x: Trial) -> Scalar:
        return self.fn(x)

    @property
    def params(self) -> Params:
        """The function's own, if it has any."""
        return self.fn.params if isinstance(self.fn, Tunable) else ()

    def with_params(self, params: Params) -> Self:
        """The test whose `params` these are."""
        fn = self.fn.with_params(params) if isinstance(self.fn, Tunable) else self.fn
        return replace(self, fn=fn)


def as_test(test: object) -> Test:
    """The test inside a `Rule`, a `Test` as it is, or any function of `(N, p)` as a test."""
    test = getattr(test, "test", test)
    if not callable(test):
        raise TypeError(
            f"A test is a Rule, a baseline or a function of one trial, not {type(test).__name__}."
        )
    return test if has_fast_form(test, Test) else FunctionTest(as_tree(test))
