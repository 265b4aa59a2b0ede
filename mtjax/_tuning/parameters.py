"""What is tunable in a test or an MT-function."""

from typing import TypeVar, cast

import jax
import numpy as np

from mtjax._base.compiling import quick_jit
from mtjax._base.pytree import freeze
from mtjax._base.types import Params
from mtjax._method.window_test import Tunable

Node = TypeVar("Node")


@jax.jit
def params_of(node: object) -> Params:
    """The tunable part of its `params`, if it has any, in one compiled call."""
    return freeze(node.params) if isinstance(node, Tunable) else ()


def with_params(node: Node, params: Params) -> Node:
    """The node whose `params_of` these are."""
    return cast(Node, node.with_params(params)) if isinstance(node, Tunable) else node


compiled_with_params = quick_jit(with_params)


def parameter_count(node: object) -> int:
    """How many real numbers it tunes."""
    leaves = jax.tree.leaves(jax.eval_shape(params_of, node))
    return sum(leaf.size * (1 + (leaf.dtype.kind == "c")) for leaf in leaves)


def nudged(node: Node) -> Node:
    """The node with each parameter moved a little, the same way each time."""
    generator = np.random.default_rng(0)

    def nudge(leaf: jax.Array) -> jax.Array:
        return leaf + generator.normal(0, 0.1, np.shape(leaf)).astype(leaf.real.dtype)

    return with_params(node, jax.tree.map(nudge, params_of(node)))
