"""What a function computes now, which `jit` does not ask again once it has compiled it."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import Partial, PyTreeDef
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


def _own_code(structure: PyTreeDef) -> Iterator[object]:
    """The user's classes and functions in a tree."""
    if (node := structure.node_data()) is None:
        return
    cls, statics = node
    if cls is Partial:
        yield getattr(statics, "fun", statics)  # JAX wraps a `functools.partial` once more
    elif not is_ours(cls) and cls.__module__ != "builtins":
        yield cls
    if isinstance(statics, tuple):
        yield from filter(callable, statics)
    for child in structure.children():
        yield from _own_code(child)


def has_own_code(tree: PyTree) -> bool:
    """Whether the tree holds a class or a function of the user's."""
    return next(_own_code(jax.tree.structure(tree)), None) is not None


@functools.lru_cache(4096)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The outer variables that this code reads, and those that it assigns itself."""
    steps = list(dis.get_instructions(code))
    inner = [_names(own) for own in code.co_consts if isinstance(own, CodeType)]
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return (
        frozenset(read).union(*(names[0] for names in inner)),
        frozenset(assigned).union(*(names[1] for names in inner)),
    )


def _variables(code: object, seen: set[object]) -> Iterator[object]:
    """The values of the global and enclosing variables that this code names, and those of the
    functions of its module that it calls."""
    if isinstance(code, type):
        for cls in itertools.filterfalse(is_ours, code.__mro__[:-1]):
            for method in vars(cls).values():
                yield from _variables(method, seen) if isinstance(method, FunctionType) else ()
    code = getattr(code, "func", code)
    if not isinstance(code, FunctionType) or code in seen:
        return
    seen.add(code)
    read, assigned = _names(code.__code__)
    values = {name: code.__globals__.get(name) for name in read}
    for name, cell in zip(code.__code__.co_freevars, code.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it may still be empty
            values[name] = cell.cell_contents
    for value in (values[name] for name in values if name not in assigned):
        yield value
        if isinstance(value, FunctionType) and value.__globals__ is code.__globals__:
            yield from _variables(value, seen)


@dataclasses.dataclass
class _LastUse:
    digest: bytes | None = None
    variables: list[object] | None = None


@functools.lru_cache(4096)
def _last_use(call: Hashable) -> _LastUse:
    return _LastUse()


def follow_changes(
    name: str,
    call: Callable[..., object],
    node: PyTree,
    *others: PyTree,
    is_quick: bool = False,
) -> None:
    """Compile anew, and say so, if the user's code in `node` has changed since its last use.

    Args:
        name: what the warning calls the node.
        call: `call(node, *others)` runs that code.
        node: a pytree, such as a score.
        others: the shapes and dtypes of further arguments.
        is_quick: trace only if a variable that the code names is bound anew. That takes
            microseconds and not milliseconds, but misses a change inside an object.
    """
    if not has_own_code(node):
        return
    leaves, structure = jax.tree.flatten(node)
    settings = jax.config.read("jax_enable_x64"), jax.sharding.get_abstract_mesh()
    kinds = tuple((np.shape(leaf), _kind(leaf)) for leaf in leaves)
    last = _last_use((call, structure, kinds, others, settings))
    variables = [value for code in _own_code(structure) for value in _variables(code, set())]
    is_first = last.variables is None
    is_rebound = not is_first and list(map(id, variables)) != list(map(id, last.variables or ()))
    last.variables = [] if any(isinstance(v, jax.core.Tracer) for v in variables) else variables
    if is_quick and not is_rebound:
        return
    try:
        shapes = jax.tree.map(_standard_shape, node)
        before, last.digest = last.digest, with_own_settings(digest)(call, shapes, *others)
    except Exception:  # whatever is wrong with the code shows where it is used
        return
    if before is None and is_rebound:  # there is nothing to compare with
        jax.clear_caches()
    if before not in (None, last.digest):
        jax.clear_caches()
        warn(
            f"{name} has changed since its last use: it reads a global or enclosing variable that "
            "now has another value. It is compiled anew, and earlier rules that hold it use the "
            "new value too. To let each keep its own, pass the value: functools.partial(fn, a=a)."
        )


def _kind(leaf: object) -> str:
    """NumPy's letter for its type, whatever its precision."""
    return getattr(leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype, "kind", "key")


def _standard_shape(leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = {"f": np.float32, "c": np.complex64}.get(_kind(leaf), jax.typeof(leaf).dtype)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)
