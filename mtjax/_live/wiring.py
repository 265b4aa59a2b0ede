"""Watching a wideband scan's noise and alarms for a sensor that is wired in reverse."""

from collections.abc import Callable

import numpy as np

from mtjax._base.warn import warn
from mtjax._data.recording import Names
from mtjax._live.decision import Stretch
from mtjax._method.window_test import Test
from mtjax._models.clutter.beams import on_reversal, reversed_sensor
from mtjax._models.clutter.frames import Frames, WidebandTest
from mtjax._models.clutter.scanning import Axis


def on_wiring(test: Test, x: np.ndarray, names: Names | None, axis: Axis | None) -> str | None:
    """A warning, if the test is a wideband scan, and these samples show such a sensor."""
    if not isinstance(test, WidebandTest) or not test.is_scan:
        return None
    if not (
        found := reversed_sensor(x, Frames(test.hop, test.frequencies), np.asarray(test.delays))
    ):
        return None
    sensor, cell = found
    return on_reversal(sensor, names, f"{axis.coordinates[cell]:g}" if axis else f"cell {cell}")


class WiringWatch:
    """Looks at each alarm that is clearly the loudest so far, and warns once."""

    def __init__(self, axis: Axis | None) -> None:
        self.axis, self.loudest = axis, 0.0

    def stop(self) -> None:
        """The sensor has been named."""
        self.loudest = np.inf

    def feed(
        self,
        test: Test,
        stretch: Stretch,
        window_at: Callable[[int], np.ndarray],
        names: Names | None,
    ) -> None:
        """See these windows. `window_at(start)` gives a window's samples, or none if they are
        gone."""
        if not isinstance(test, WidebandTest) or not test.is_scan:
            return
        values = np.where(stretch.decision.reject, stretch.decision.statistic, 0)
        if not values.max(initial=0) > 1.25 * self.loudest:
            return
        if not len(x := window_at(int(stretch.starts[values.argmax()]))):
            return
        self.loudest = values.max()
        if text := on_wiring(test, x, names, self.axis):
            self.stop()
            warn(text)
