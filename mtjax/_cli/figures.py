"""A plot that goes to a file."""

from pathlib import Path
from typing import TYPE_CHECKING

from mtjax._base.imports import require
from mtjax.io._atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FigureFile:
    """Made before the work, so that a missing library or an unknown format costs no time."""

    def __init__(self, path: str, size: tuple[float, float]) -> None:
        self.path, self.kind = path, Path(path).suffix[1:].lower() or "png"
        self.figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
        if self.kind not in self.figure.canvas.get_supported_filetypes():
            raise ValueError(f"Cannot draw a .{self.kind} file. Name a .png, .pdf or .svg.")

    def axes(self) -> "Axes":
        """What to draw on."""
        return self.figure.subplots()

    def save(self) -> None:
        """Write the file, whole or not at all."""
        with atomic_write(self.path) as image:
            self.figure.savefig(image, format=self.kind, dpi=120)
