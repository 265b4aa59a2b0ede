"""Libraries that are optional, or slow to import."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. In the mtjax checkout, run: "
            f'pip install ".[{extra}]"'
        ) from error


# Applying a saved rule needs neither of these, so they load on first use.
__all__ = ["optax", "require", "special", "stats"]


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("__"):  # tools that inspect a module must not import it
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import optax
    from scipy import special, stats
else:
    optax, special, stats = _Lazy("optax"), _Lazy("scipy.special"), _Lazy("scipy.stats")
