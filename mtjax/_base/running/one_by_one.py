"""`vmap` of a search, whose members branch and stop at different times."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

Out = TypeVar("Out")


def one_by_one(function: Callable[..., Out], *arguments: PyTree, refusal: str) -> Out:
    """`function(*arguments)`, which `vmap` turns into a loop, and `grad` into a TypeError.

    Vectorised, every member would take both sides of each branch and as many steps as the slowest,
    and memory would grow with their number.
    """
    # What the function closes over becomes an argument, since `vmap` may run over that too.
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @jax.custom_jvp
    @jax.custom_batching.sequential_vmap
    def run(constants: list[jax.Array], leaves: list[jax.Array]) -> list[jax.Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))(*leaves)

    @run.defjvp
    def refuse(*_: object) -> NoReturn:
        raise TypeError(refusal)

    results = run(traced.consts, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
