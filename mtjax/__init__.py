"""Robust binary hypothesis testing in JAX: the measure-transformed Gaussian quasi LRT."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from mtjax._api import *  # noqa: F403
else:
    # Loading on first use lets `mtjax --help` answer without starting JAX.
    def __getattr__(name: str) -> object:
        if name in ("baselines", "io", "plot", "sim", "sklearn", "theory"):
            return importlib.import_module(f"mtjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("mtjax._api")
            globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'mtjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))


del TYPE_CHECKING
