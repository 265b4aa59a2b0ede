"""The criterion and the model that the options ask for."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

import mtjax as mt
from mtjax._base.warn import warn
from mtjax._cli.inputs import split_name
from mtjax._data.recording import Names, names_of, rate_of
from mtjax._live.sources import PlaneWaves
from mtjax._models.clutter.advice import warn_if_too_small
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.model import Model
from mtjax.io._arrays.positions import positions_in
from mtjax.io._arrays.vectors import read_vectors


def criterion_of(options: Namespace) -> mt.NeymanPearson | mt.Bayes:
    """Bayes if any of its options is given, and otherwise Neyman–Pearson."""
    names = ("prior0", "loss10", "loss01")
    bayes = {name: value for name in names if (value := getattr(options, name)) is not None}
    if bayes and options.alpha is not None:
        raise ValueError(
            "--alpha is for Neyman-Pearson and --prior0 or a loss for Bayes. Drop one."
        )
    alpha = 0.05 if options.alpha is None else options.alpha
    return mt.Bayes(**bayes) if bayes else mt.NeymanPearson(alpha)


class Layout(NamedTuple):
    """What a recording says of its channels and its time."""

    channels: int
    names: Names | None
    sample_rate: float | None
    is_complex: bool = False
    start_time: np.datetime64 | None = None

    @classmethod
    def of(cls, recordings: Sequence[np.ndarray]) -> "Layout":
        """That of the first."""
        start = getattr(recordings[0], "start_time", None)
        return cls(recordings[0].shape[-1], names_of(recordings), rate_of(recordings), False, start)


def _vectors(name: str, layout: Layout, *, in_rows: bool = False) -> np.ndarray:
    path, variable = split_name(name)
    return read_vectors(Path(path), variable, layout.names, layout.channels, in_rows=in_rows)


def _vector(name: str, layout: Layout) -> np.ndarray:
    if len(vectors := _vectors(name, layout)) > 1:
        raise ValueError(f"{name} must hold one vector, but has shape {vectors.T.shape}.")
    return vectors[0]


def steering_of(options: Namespace, layout: Layout) -> np.ndarray:
    """The vector or subspace of --steering."""
    vectors = _vectors(options.steering, layout)
    return vectors[0] if len(vectors) == 1 else vectors.T


def _scan(options: Namespace, layout: Layout, settings: dict[str, Any]) -> mt.Scan:
    if not options.dopplers:
        return mt.Scan(_vectors(options.bank or options.steering, layout, in_rows=True), **settings)
    bank = mt.sim.doppler_steering(layout.channels, np.arange(options.dopplers) / options.dopplers)
    shifts = np.fft.fftfreq(options.dopplers) * (options.pulse_rate or 1)
    unit = "Doppler, Hz" if options.pulse_rate else "Doppler, cycles a pulse"
    return mt.Scan(np.asarray(bank), coordinates=shifts, unit=unit, **settings)


# In metres a second, from slow ground to a wave that crosses an array from below.
_SLOWEST, _FASTEST = 50.0, 2e4
_SOUND = (340, 1500)  # in air and in water


def _positions(options: Namespace, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The sensors' places from their middle, and the wave's speeds, both in metres."""
    path, variable = split_name(options.positions)
    positions, unit = positions_in(
        Path(path), variable, layout.names, layout.channels, layout.start_time
    )
    if len(positions) != layout.channels:
        raise ValueError(
            f"{path} has {len(positions)} sensors, but the recording has {layout.channels} "
            "channels. Give a row for each, or choose the channels with --columns."
        )
    speed, gain = float(np.exp(np.log(options.speed).mean())), 1.0
    # Earlier releases ignored a header's unit, so their commands give the speed in that.
    if unit != 1 and _SLOWEST <= speed * unit <= _FASTEST:
        is_sound = [np.isclose(own, _SOUND, 0.1).any() for own in (speed, speed * unit)]
        gain = 1 if _SLOWEST <= speed <= _FASTEST and is_sound[0] >= is_sound[1] else unit
        warn(f"The positions' unit is {unit:g} m, and --speed is taken as {gain * speed:g} m/s.")
    return positions - positions.mean(0), gain * np.array(options.speed)


def _bearings(positions: np.ndarray, options: Namespace, speed: float) -> np.ndarray:
    """Those round the compass, or on one side of an array that is a line."""
    count, (_, sizes, axes) = options.bearings or 120, np.linalg.svd(positions[:, :2])
    bearings, line = np.arange(count) * 360 / count, np.degrees(np.arctan2(*axes[0]))
    if sizes[-1] <= sizes[0] / 1000:
        line = round(line, 3) % 180
        warn(
            "The sensors lie on a line, which cannot tell a bearing from its mirror image. Only "
            f"{line:g}° to {line + 180:g}° is scanned: a bearing b may also be {2 * line:g}° − b."
        )
        return bearings[(bearings >= line) & (bearings <= line + 180)]
    # Across it, the shortest wave moves by under a tenth of its length.
    if 10 * np.ptp(positions[:, :2] @ axes[-1]) < min(speed / options.band[1], sizes[0]):
        warn(
            "The sensors lie nearly on a line, so unless a wave is very loud, a bearing b may also "
            f"be {2 * (round(line) % 180)}° − b."
        )
    return bearings


def _array_rate(options: Namespace, layout: Layout) -> float:
    """The sample rate, once all that --positions needs is known to be there."""
    rate = options.sample_rate or layout.sample_rate
    needed = {"--band": options.band, "--speed": options.speed, "--sample-rate": rate}
    if missing := [flag for flag, value in needed.items() if value is None]:
        raise ValueError(f"--positions also needs {' and '.join(missing)}.")
    return cast(float, rate)


def _is_ranged(options: Namespace) -> bool:
    """Whether --positions comes with a range of speeds."""
    return bool(options.positions) and len(options.speed or ()) > 1


def plane_waves(options: Namespace, layout: Layout) -> PlaneWaves | None:
    """Those of --positions with a range of speeds, if that is what was given."""
    if not _is_ranged(options):
        return None
    rate, (positions, speeds) = _array_rate(options, layout), _positions(options, layout)
    low, high = speeds / rate
    waves = PlaneWaves(positions[:, :2], (low, high), _bearings(positions, options, speeds[0]))
    warn_if_too_small(waves.aperture / low)
    if not waves.aperture:
        raise ValueError("The sensors are all at one place. Check the positions.")
    return waves


def _wideband(options: Namespace, layout: Layout, settings: dict[str, Any]) -> mt.Wideband:
    rate = _array_rate(options, layout)
    if _is_ranged(options):
        raise ValueError("A range of speeds is for mtjax detect. Give one speed.")
    if options.bearing is not None and options.bearings:
        raise ValueError("--bearing is one direction and --bearings a scan. Drop one.")
    (positions, (speed,)), bearings = _positions(options, layout), options.bearing
    if bearings is None:
        bearings = _bearings(positions, options, speed)
        settings |= {"coordinates": bearings, "unit": "bearing, degrees from north"}
    delays = mt.sim.plane_wave_delays(
        positions,
        np.radians(90 - bearings),
        speed=speed,
        elevation=np.radians(options.elevation or 0),
    )
    if options.bearing is not None:  # one direction's delays do not show the array's size
        warn_if_too_small(np.linalg.norm(np.ptp(positions, 0)) / speed * rate)
    return mt.Wideband(np.asarray(delays), sample_rate=rate, band=options.band, **settings)


def _model_name(options: Namespace, has_h1: bool) -> str:
    adapts = not has_h1 or options.cfar or (options.snr_db, options.mismatch) != (None, None)
    allowed = {
        "steering": ("adaptive", "detection", "scan")
        if adapts
        else ("detection", "adaptive", "scan"),
        "signals": ("classification",),
        "bank": ("scan",),
        "dopplers": ("scan",),
        "positions": ("wideband",),
    }
    given = [names for option, names in allowed.items() if getattr(options, option)]
    names = given[0] if given else ("learned", "discriminant")
    if options.lags or options.untuned:
        if given or options.model not in (None, "discriminant"):
            raise ValueError("--lags and --untuned are for the discriminant model. Drop them.")
        return "discriminant"
    if len(given) > 1 or options.model not in (None, *names):
        raise ValueError(
            "--model detection and adaptive need --steering, scan needs --bank or --dopplers, "
            "classification needs --signals, wideband needs --positions, and the others take none "
            "of these."
        )
    return options.model or names[0]


def noise_only_model(options: Namespace, layout: Layout) -> NoiseOnlyModel:
    """The model for a command that has the options of a signal alone."""
    is_ranged = _is_ranged(options)
    if not (
        options.steering
        or options.bank
        or options.dopplers
        or (options.positions and not is_ranged)
    ):
        idle = ["cfar", "snr_db", "mismatch", "pulse_rate", "bearing", "elevation"]
        for name in idle + ["speed", "bearings"] * (not is_ranged):
            if getattr(options, name) is not None and getattr(options, name) is not False:
                raise ValueError(
                    f"--{name.replace('_', '-')} needs --steering, --bank, --dopplers, or "
                    "--positions with one speed. Give that, or drop it."
                )
        rate = options.sample_rate or layout.sample_rate
        if options.band and not rate:
            raise ValueError("--band is in Hz, so it also needs --sample-rate.")
        band = options.band or ((0, rate / 2) if rate and not layout.is_complex else None)
        return mt.Novelty(sample_rate=rate, band=band)
    unset = dict.fromkeys(("model", "signals", "lags", "untuned", "widely_linear"))
    return cast(NoiseOnlyModel, model_of(Namespace(**unset, **vars(options)), layout, has_h1=False))


def model_of(options: Namespace, layout: Layout, *, has_h1: bool) -> Model:
    """The model that --model names, or that the other options imply."""
    name = _model_name(options, has_h1)
    is_adaptive = name in ("adaptive", "scan", "wideband")
    if not has_h1 and not is_adaptive:
        raise ValueError(
            "Give two recordings, H0 and H1, or one file with --label COLUMN. With noise alone, "
            "give --steering, --bank, --dopplers or --positions for the adaptive models."
        )
    if options.widely_linear and name not in ("learned", "detection"):
        raise ValueError("--widely-linear is for the learned and detection models. Drop it.")
    if not is_adaptive and (options.cfar or options.snr_db is not None):
        raise ValueError("--cfar and --snr-db are for the adaptive and scan models. Drop them.")
    for flags, applies, owner in (
        (("band", "speed", "bearing", "bearings", "elevation"), name == "wideband", "--positions"),
        (("pulse_rate",), options.dopplers, "--dopplers"),
        (("mismatch",), name in ("adaptive", "scan"), "the adaptive and scan models"),
    ):
        for flag in (flag for flag in flags if not applies and getattr(options, flag) is not None):
            raise ValueError(f"--{flag.replace('_', '-')} is for {owner}. Drop it.")
    settings, mismatch = {"cfar": options.cfar, "snr_db": options.snr_db}, options.mismatch or 0
    match name:
        case "wideband":
            return _wideband(options, layout, settings)
        case "adaptive":
            return mt.AdaptiveDetection(steering_of(options, layout), mismatch=mismatch, **settings)
        case "scan":
            return _scan(options, layout, settings | {"mismatch": mismatch})
        case "discriminant":
            return mt.Discriminant(lags=options.lags or 1, adam=not options.untuned)
        case "detection":
            return mt.Detection(
                _vector(options.steering, layout), widely_linear=options.widely_linear
            )
        case "classification":
            return mt.Classification(*(_vector(name, layout) for name in options.signals))
    return mt.Learned(widely_linear=options.widely_linear)
