"""Detection on arrays of real samples, from a recording of the noise alone."""

import functools
import math
from dataclasses import KW_ONLY

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from mtjax._base.arrays import cast_like
from mtjax._base.backend import fetch
from mtjax._base.options import check_count, checked_band
from mtjax._base.pytree import internal, is_traced, replace, static
from mtjax._base.rows import thin
from mtjax._base.types import AnyArray, HostRecording, Trial
from mtjax._method.criteria import Criterion
from mtjax._method.families import MTFunction
from mtjax._method.laws import Law
from mtjax._method.scores import Score
from mtjax._method.weighted import WeightedSnapshots
from mtjax._models.clutter.model import USUAL_ALPHA, NoiseOnlyModel
from mtjax._models.clutter.targets import Shares
from mtjax._models.clutter.wideband_design import tune_wideband, wideband_laws
from mtjax._models.clutter.wideband_frames import Frames
from mtjax._models.clutter.wideband_learning import Task, shares_by_frame
from mtjax._models.clutter.wideband_noise import typical_steps
from mtjax._models.model import FitRequest
from mtjax._tuning.tuning import Tuning

# Three frames of four samples.
_SHORTEST_WINDOW = 8
# Each bin's scatter is to rest on so many frames for each channel, and needs at least the second.
_FRAMES_A_CHANNEL, _FEWEST_A_CHANNEL = 8, 2
# In a frame under this many times the longest delay, the outer sensors share under half its power.
_OVER_DELAY = 2.0
# A sensor with so much less gain than the others costs half the power.
_QUIET_DB = 9.0


class Wideband(NoiseOnlyModel):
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
        self.check_cells(np.shape(self.delays)[0] if self.is_scan() else None)
        known = self.delays.to_concrete_value() if is_traced(self.delays) else self.delays  # type: ignore[union-attr]
        vars(self).update(
            band=checked_band(self.band, self.sample_rate),
            sample_rate=float(self.sample_rate),
            frame_length=self.frame_length and check_count("frame_length", self.frame_length),
            _crossing=0.0 if known is None else float(f"{np.ptp(np.asarray(known), -1).max():.2g}"),
        )

    def is_scan(self) -> bool:
        return np.ndim(self.delays) == 2

    def cell_count(self) -> int:
        return np.shape(self.delays)[0] * self.is_scan()

    def shares_in(self, request: FitRequest) -> Shares:
        task = self.task(request.x0, request.criterion, request.n, request.key)
        return functools.partial(shares_by_frame, task, request.x0)

    def for_memory(self, n: int, memory: int, channels: int) -> "Wideband":
        shortest = np.empty((max(memory // 8, 8 * n), channels), bool)
        return replace(self, frame_length=2 * self.frames(shortest, n).hop)

    def known_sample_rate(self) -> float:
        return self.sample_rate

    @internal
    def frames(self, x: AnyArray, n: int) -> Frames:
        """For decisions on n samples, learned from x."""
        band = (self.band[0] / self.sample_rate, self.band[1] / self.sample_rate)
        if is_traced(n):
            raise TypeError("For Wideband, n must be a Python number. Make it a static argument.")
        if n < (shortest := max(_SHORTEST_WINDOW, self.frame_length or 0)):
            raise ValueError(
                f"Wideband needs a window of {shortest} samples or more, but n is {n}."
            )
        longest = 2 * len(x) // (_FRAMES_A_CHANNEL * x.shape[1])
        frames = Frames.choose(n, band, self._crossing * self.sample_rate, max(longest, 4))
        frames = Frames.of(max(2, self.frame_length // 2), band) if self.frame_length else frames
        needed = max(4 * n, (2 * _FEWEST_A_CHANNEL * x.shape[1] + 2) * frames.hop)
        if len(x) < needed:
            raise ValueError(
                f"x0 has {len(x):,} samples, too few to learn the noise of {x.shape[1]} sensors "
                f"for n = {n}: it takes {needed:,}. Record more, or choose a smaller n."
            )
        return frames

    @internal
    def task(self, x: AnyArray, criterion: Criterion, n: int, key: PRNGKeyArray) -> Task:
        """What to learn from samples like x."""
        self.check_layout(x)
        numbers = fetch((self.snr_db, getattr(criterion, "alpha", USUAL_ALPHA)))
        delays: AnyArray = (
            cast_like(self.delays, x) if isinstance(x, jax.Array) else np.asarray(self.delays)
        )
        delays = delays.reshape(-1, x.shape[1])
        delays = (delays - delays.mean(1, keepdims=True)) * self.sample_rate
        return Task(self.frames(x, n), delays, n, bool(self.cfar), self.is_scan(), *numbers, key)

    @internal
    def check_layout(self, x: AnyArray) -> None:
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
        self.check_layout(x)
        if not np.isfinite(self.delays).all():
            raise ValueError("Wideband was given NaN or infinite delays. Check the positions.")

    def fit_score(self, u: MTFunction, h0: WeightedSnapshots, h1: WeightedSnapshots) -> Score:
        """Wideband has no score of single samples. `tune` gives its statistic of a window."""
        raise TypeError("Wideband has no score of single samples. Use tune(...).test on windows.")

    def laws(
        self, u: MTFunction, x0: Trial, x1: Trial | None, criterion: Criterion, n: int
    ) -> tuple[Law, Law]:
        return wideband_laws(self.task(x0, criterion, n, jax.random.key(0)), x0, x1)

    def tuned(self, request: FitRequest) -> Tuning:
        self.check_request(request)
        if request.x1 is not None and len(request.x1) < 4 * request.n:
            raise ValueError(
                f"x1 has under 4 windows of n = {request.n}. Record more, or pass None."
            )
        task = self.task(request.x0, request.criterion, request.n, request.key)
        return tune_wideband(task, request.x0, request.x1, request.segments)

    def warnings(self, request: FitRequest) -> list[str]:
        steps = typical_steps(request.x0)
        gains = 20 * np.log10(steps / np.median(steps)) * (np.ptp(thin(request.x0, 512), 0) > 0)
        return self._short_frames(request) + [
            f"Channel {k} (from 0) is {-gains[k]:.0f} dB quieter than the others, and the rule "
            "relies on it most. If its sensor is dead, drop it. If its gain is lower, scale it to "
            "match."
            for k in np.flatnonzero(gains < -_QUIET_DB)
        ]

    def _short_frames(self, request: FitRequest) -> list[str]:
        frame, delay = 2 * self.frames(request.x0, request.n).hop, self._crossing * self.sample_rate
        if frame >= _OVER_DELAY * delay:
            return []
        needed = math.ceil(2 * _OVER_DELAY * delay)
        cause, remedy = f"n = {request.n} is too short", f"Choose an n of {needed:,} or more"
        if self.frame_length and not request.memory:
            cause, remedy = "The frame is too short", "Leave out frame_length"
        elif request.n >= needed:
            cause, remedy = "x0 is too short to learn frames that are long enough", "Record more"
        return [
            f"{cause} for the delays: a wave takes up to {delay:.0f} samples to cross the array, "
            f"and a frame has {frame}. The outer sensors then share little of a frame, which costs "
            f"power. {remedy}, or use sensors that are closer together. Check that the delays are "
            "in seconds."
        ]
