"""Reading recordings from the files that engineers have."""

from mtjax.io._read import read

__all__ = ["read"]
