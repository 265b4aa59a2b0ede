"""What a function computes now, which `jit` does not ask again once it has compiled it."""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from mtjax._base.compiling import with_own_settings
from mtjax._base.overrides import is_ours
from mtjax._base.pytree import is_traced
from mtjax._base.warn import warn


def _constants(part: object) -> Iterator[object]:
    """The constants of a traced program at any depth, of which its text shows only the scalars."""
    yield from getattr(part, "consts", ())
    if isinstance(part, Literal):
        yield part.val
    elif isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif hasattr(part, "eqns"):
        program = getattr(part, "jaxpr", part)
        steps = [(step.invars, list(step.params.values())) for step in part.eqns]
        yield from _constants((steps, getattr(program, "outvars", ())))


def digest(function: Callable[..., object], *arguments: PyTree) -> bytes:
    """A hash of the function's operations on arguments like these, and of all that it reads."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    found = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(program)).encode())
    for constant in _constants(program):
        if is_traced(constant):
            continue
        if jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                constant = jax.random.key_data(constant)  # type: ignore[arg-type]
        found.update(np.asarray(constant).tobytes())
    return found.digest()


def _holds_code(structure: PyTreeDef) -> bool:
    if (node := structure.node_data()) is None:
        return False
    cls, statics = node
    if not is_ours(cls) and cls.__module__ != "builtins":
        return True
    has_function = isinstance(statics, tuple) and any(map(callable, statics))
    return has_function or any(map(_holds_code, structure.children()))


def has_own_code(tree: PyTree) -> bool:
    """Whether the tree holds a class or a function of the user's."""
    return _holds_code(jax.tree.structure(tree))


@functools.lru_cache(4096)
def _last_digest(call: Hashable) -> list[bytes]:
    return []


def follow_changes(name: str, call: Callable[..., object], node: PyTree, *others: PyTree) -> None:
    """Compile anew, and say so, if the user's code in `node` has changed since its last use.

    Args:
        name: what the warning calls the node.
        call: `call(node, *others)` runs that code.
        node: a pytree, such as a score.
        others: arrays, or their shapes and dtypes.
    """
    if not has_own_code(node):
        return
    leaves, structure = jax.tree.flatten((node, *others))
    try:
        kinds = [v if isinstance(v, jax.ShapeDtypeStruct) else jax.typeof(v) for v in leaves]
        kinds = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
        now = with_own_settings(digest)(call, *jax.tree.unflatten(structure, kinds))
    except Exception:  # whatever is wrong with the code shows where it is used
        return
    settings = jax.config.read("jax_enable_x64"), jax.sharding.get_abstract_mesh()
    last = _last_digest((call, structure, tuple(kinds), settings))
    has_changed = last not in ([], [now])
    last[:] = [now]
    if has_changed:
        jax.clear_caches()
        warn(
            f"{name} has changed since its last use: it reads a global or enclosing variable that "
            "now has another value. It is compiled anew, and earlier rules that hold it use the "
            "new value too. To let each keep its own, pass the value: functools.partial(fn, a=a)."
        )
