"""Reading recordings from the files that engineers have."""

from mtjax._data.recording import Recording
from mtjax.io._read import read

__all__ = ["Recording", "read"]
