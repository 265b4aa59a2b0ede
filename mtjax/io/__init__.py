"""Reading recordings from the files that engineers have."""

from mtjax.io._recordings.read import read

__all__ = ["read"]
