"""Detection on arrays of real samples, from a recording of the noise alone."""

import functools
import math
from dataclasses import KW_ONLY

import jax
import numpy as np
from jax.typing import ArrayLike

from mtjax._base.arrays import cast_like
from mtjax._base.options import check_count, checked_band
from mtjax._base.pytree import is_traced, static
from mtjax._base.types import AnyArray, HostRecording, Scalar, Trial
from mtjax._base.warn import FitWarning, warn
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.scores import Score
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.clutter.advice import warn_of_scan
from mtjax._models.clutter.budget import SINGLE_FIT, Budget
from mtjax._models.clutter.frames import Frames, typical_steps
from mtjax._models.clutter.model import (
    Shares,
    SteeredModel,
    checked_axis,
    idle_arguments,
    task_of,
)
from mtjax._models.clutter.scanning import Coverage
from mtjax._models.clutter.wideband_learning import (
    FrontEnd,
    shares_by_frame,
    tune_wideband,
    wideband_laws,
)
from mtjax._models.model import FitRequest
from mtjax._tuning.tuning import Tuning

# Three frames of four samples.
_SHORTEST_WINDOW = 8
# Each bin's scatter is to rest on so many frames for each channel, and needs at least the second.
_FRAMES_A_CHANNEL, _FEWEST_A_CHANNEL = 8, 2
# In a frame under this many times the longest delay, the outer sensors share under half its power.
_OVER_DELAY = 2.0


class Wideband(SteeredModel):
    """A wave with a band of frequencies, on an array of real sensors: sound, sonar or seismic.

    It needs no H1 recording: `fit(noise, None, ...)`, where n counts samples. A window is cut into
    short frames, each frequency is whitened by its own noise, and the statistic is the weighted
    share of the energy that arrives with the given delays.

    Args:
        delays: in seconds, `(p,)`, or `(K, p)` for a scan. A sensor that hears later has a larger
            one. `sim.plane_wave_delays` gives them for an array.
        sample_rate: in Hz.
        band: the signal's lowest and highest frequency, in Hz.
        frame_length: in samples. By default it is chosen from the band and the delays. Give
            it if the model is built under `jit`, where the delays cannot be seen.
        cfar: make the statistic independent of the noise level.
        snr_db: the signal's power to design for, in each bin and over a whitened channel's
            noise. That is not the scale of `sim.WidebandScene`, which counts all frequencies.
        coordinates: as for `Scan`.
        unit: as for `Scan`.

    Example:
        >>> square, bearings = [[0, 0], [50, 0], [0, 50], [50, 50]], np.arange(0, 360, 10)
        >>> delays = mt.sim.plane_wave_delays(square, np.radians(bearings), speed=340)
        >>> sound = {"sample_rate": 100, "band": (1, 5)}
        >>> scene = mt.sim.WidebandScene(delays[7], -5.0, mt.sim.StudentNoise(4.0), **sound)
        >>> noise, arrival = (scene.sample(jax.random.key(k), k, 30_000) for k in (0, 1))
        >>> model = mt.Wideband(delays, coordinates=bearings, unit="degrees", **sound)
        >>> rule = mt.fit(noise, None, mt.NeymanPearson(0.01), n=500, model=model)
        >>> [event.coordinate for event in rule.events(arrival[:2000])]
        [70.0]
    """

    delays: ArrayLike
    _: KW_ONLY
    sample_rate: float = static()
    band: tuple[float, float] = static()
    frame_length: int | None = static(default=None)
    coordinates: ArrayLike | None = None
    unit: str = static(default="")
    _crossing: float = static(init=False, repr=False, default=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            np.ndim(self.delays) not in (1, 2)
            or np.iscomplexobj(self.delays)
            or np.shape(self.delays)[-1] < 2
        ):
            raise ValueError(
                "delays must be real, in seconds, for two sensors or more: (p,) or (K, p). They "
                f"have shape {np.shape(self.delays)}. For steering vectors use AdaptiveDetection."
            )
        self.coverage()  # refuses coordinates that do not fit
        known = self.delays.to_concrete_value() if is_traced(self.delays) else self.delays  # type: ignore[union-attr]
        if known is None and not self.frame_length:
            warn(
                "Wideband cannot see delays that are traced, so it chooses its frame_length as if "
                "they were short. It may then be another detector than outside jit or vmap. Pass "
                "frame_length: a fitted rule prints the one that it has, as its FFT's length.",
                FitWarning,
            )
        vars(self).update(
            band=checked_band(self.band, self.sample_rate),
            sample_rate=float(self.sample_rate),
            frame_length=self.frame_length and check_count("frame_length", self.frame_length),
            _crossing=0.0 if known is None else float(f"{np.ptp(np.asarray(known), -1).max():.2g}"),
        )
        if np.ndim(known) == 2:
            warn_of_scan(np.asarray(known, float) * self.sample_rate)

    def coverage(self) -> Coverage:
        cells = np.shape(self.delays)[0] if np.ndim(self.delays) == 2 else 0
        axis = checked_axis(self.coordinates, self.unit, cells)
        return Coverage(cells, axis, self.sample_rate, self.band)

    def shares_in(self, request: FitRequest, budget: Budget) -> Shares:
        front = self._front_end(request.x0, request.n, budget.memory)
        return functools.partial(shares_by_frame, front, request.on_host[0])

    def _frames(self, x: AnyArray, n: int, memory: int) -> Frames:
        """The frames for decisions on n samples, short enough to be learned from x, or from the
        first recording of a `Rolling` with this memory."""
        band = (self.band[0] / self.sample_rate, self.band[1] / self.sample_rate)
        if is_traced(n):
            raise TypeError("For Wideband, n must be a Python number. Make it a static argument.")
        if n < (shortest := max(_SHORTEST_WINDOW, self.frame_length or 0)):
            raise ValueError(
                f"Wideband needs a window of {shortest} samples or more, but n is {n}."
            )
        longest = (
            2 * (max(memory // 8, 8 * n) if memory else len(x)) // (_FRAMES_A_CHANNEL * x.shape[1])
        )
        frames = Frames.choose(n, band, self._crossing * self.sample_rate, max(longest, 4))
        frames = Frames.of(max(2, self.frame_length // 2), band) if self.frame_length else frames
        needed = max(4 * n, (2 * _FEWEST_A_CHANNEL * x.shape[1] + 2) * frames.hop)
        if len(x) < needed:
            raise ValueError(
                f"x0 has {len(x):,} samples, too few to learn the noise of {x.shape[1]} sensors "
                f"for n = {n}: it takes {needed:,}. Record more, or choose a smaller n."
            )
        return frames

    def _front_end(self, x: AnyArray, n: int, memory: int = 0) -> FrontEnd:
        self._check_layout(x)
        delays = cast_like(self.delays, x) if isinstance(x, jax.Array) else np.asarray(self.delays)
        delays = delays.reshape(-1, x.shape[1])
        delays = (delays - delays.mean(1, keepdims=True)) * self.sample_rate
        return FrontEnd(
            self._frames(x, n, memory), typical_steps(x), delays, n, np.ndim(self.delays) == 2
        )

    def _check_layout(self, x: AnyArray) -> None:
        """Refuse samples that are complex, or of another number of sensors."""
        if x.dtype.kind == "c":
            raise ValueError("Wideband takes real samples. For complex ones use AdaptiveDetection.")
        if (count := np.shape(self.delays)[-1]) != x.shape[1]:
            raise ValueError(
                f"Wideband was given delays for {count} sensors, but the data has {x.shape[1]} "
                f"channels (shape {x.shape}). Samples are rows, and delays is (p,) or (K, p)."
            )

    def check(self, x: HostRecording) -> None:
        super().check(x)
        self._check_layout(x)
        if not np.isfinite(np.asarray(self.delays)).all():
            raise ValueError("Wideband was given NaN or infinite delays. Check the positions.")

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """Wideband has no score of single samples. `tune` gives its statistic of a window."""
        raise TypeError("Wideband has no score of single samples. Use tune(...).test on windows.")

    def objective_at(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> Scalar:
        front = self._front_end(x0, n)
        task = task_of(self, front.spans(), front.snapshots_a_decision(), criterion, None)
        return criterion.loss(*wideband_laws(front, task, x0, x1))

    def tuned(self, request: FitRequest, budget: Budget = SINGLE_FIT) -> Tuning:
        idle = idle_arguments(self, request)
        if request.x1 is not None and len(request.x1) < 4 * request.n:
            raise ValueError(
                f"x1 has under 4 windows of n = {request.n}. Record more, or pass None."
            )
        front = self._front_end(request.x0, request.n, budget.memory)
        task = task_of(
            self, front.spans(), front.snapshots_a_decision(), request.criterion, request, budget
        )
        tuning = tune_wideband(front, task, request)
        return tuning.with_warnings(idle + self._short_frames(2 * front.frames.hop, request.n))

    def _short_frames(self, frame: int, n: int) -> list[str]:
        delay = self._crossing * self.sample_rate
        if frame >= _OVER_DELAY * delay:
            return []
        needed = math.ceil(2 * _OVER_DELAY * delay)
        cause, remedy = f"n = {n} is too short", f"Choose an n of {needed:,} or more"
        if self.frame_length:
            cause, remedy = "The frame is too short", "Leave out frame_length"
        elif n >= needed:
            cause, remedy = "x0 is too short to learn frames that are long enough", "Record more"
        return [
            f"{cause} for the delays: a wave takes up to {delay:.0f} samples to cross the array, "
            f"and a frame has {frame}. The outer sensors then share little of a frame, which costs "
            f"power. {remedy}, or use sensors that are closer together. Check that the delays are "
            "in seconds."
        ]
