"""Simulating tests in a scene."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, PRNGKeyArray, PyTree

from mtjax._base.options import check_count
from mtjax._base.pytree import as_tree
from mtjax._base.trials import run_trials
from mtjax._base.warn import warn
from mtjax._calibration.monte_carlo import Sampler, SimulatedTrial, trial_type
from mtjax._method.window_test import Test, as_test
from mtjax._rules.rule import Rule
from mtjax.sim._scenes import Scene
from mtjax.sim._sufficient import sufficient_trial


def tests_for(tests: PyTree[Callable[..., object]], sampler: Sampler, n: int) -> PyTree[Test]:
    """Each as a `Test`. A rule is first checked against the sampler and n."""
    trial = trial_type(sampler, n)

    def unwrap(test: object) -> Test:
        if isinstance(test, Rule) and test.n != n:
            warn(
                f"The rule's threshold is for n = {test.n}, and does not hold for n = {n}. "
                "To simulate its statistic alone, pass rule.test.",
            )
        if isinstance(test, Rule):
            test.expected().check_shape(jax.ShapeDtypeStruct((test.n, trial.shape[1]), trial.dtype))
        own = as_test(test)
        own.follow_own_code(trial)
        return own

    return jax.tree.map(
        unwrap, tests, is_leaf=lambda node: not isinstance(node, list | tuple | dict)
    )


def statistics(
    key: PRNGKeyArray,
    test: PyTree[Callable[..., object]],
    scene: Scene,
    hypothesis: int,
    *,
    n: int,
    trials: int,
    mesh: Mesh | None = None,
    chunk: int | None = None,
    whole_snapshots: bool = False,
) -> PyTree[Float[Array, " trials"]]:
    """A test's statistic in independent trials, `(trials,)`.

    Trial i depends on the key and on i alone: not on `trials`, `chunk` or `mesh`. Memory does not
    grow with the trials beyond their results, and a long run shows progress on a terminal.

    Args:
        key: the random key.
        test: a `Rule`, a baseline, a training-free test, or a JAX function of one trial `(n, p)`.
            A list, tuple or dict of them share each draw, and the result has that form.
        scene: the source of snapshots.
        hypothesis: 0 or 1.
        n: snapshots in a trial.
        trials: how many.
        mesh: devices to share the trials, on one host or many.
        chunk: trials in memory at once, on each device.
        whole_snapshots: always draw every channel. Otherwise a lone radial test in spherical
            noise draws only the projection and the distance: the same law from other numbers.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, -8.0, mt.sim.GaussianNoise())
        >>> test = mt.baselines.GQLRT(mt.Detection(a))
        >>> t0 = mt.sim.statistics(jax.random.key(0), test, scene, 0, n=300, trials=1000)
        >>> t0.shape, round(float(t0.mean()), 1)
        ((1000,), 1.0)
    """
    n, trials = check_count("n", n), check_count("trials", trials)
    options: dict[str, Any] = {"mesh": mesh, "chunk": chunk and check_count("chunk", chunk)}
    sampler = as_tree(scene.sampler(hypothesis))
    tests = tests_for(test, sampler, n)
    shortcut = None if whole_snapshots else sufficient_trial(sampler, tests, n)
    if shortcut is None:
        return SimulatedTrial(sampler, tests, n).run(key, trials, **options)
    return run_trials(key, shortcut, trials, elements=n, **options)
