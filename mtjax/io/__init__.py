"""Reading recordings, and their sensors' positions, from the files that engineers have."""

from mtjax._data.recording import Recording
from mtjax.io._arrays.positions import read_positions
from mtjax.io._read import read

__all__ = ["Recording", "read", "read_positions"]
