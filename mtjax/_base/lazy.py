"""Libraries that are slow to import, and that applying a saved rule does not need."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["optax", "special"]


class _Lazy:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("__"):  # tools that inspect a module must not import it
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import optax
    from scipy import special
else:
    optax, special = _Lazy("optax"), _Lazy("scipy.special")
