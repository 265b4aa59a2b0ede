"""The criterion and the model that the options ask for."""

from argparse import Namespace
from typing import Any, cast

import numpy as np

import mtjax as mt
from mtjax._cli.inputs import split_name
from mtjax._models.clutter.model import NoiseOnlyModel
from mtjax._models.model import Model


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


def _matrix(name: str) -> np.ndarray:
    path, variable = split_name(name)
    return np.array(mt.io.read(path, variable=variable))


def _vector(name: str) -> np.ndarray:
    matrix = _matrix(name)
    if min(matrix.shape) > 1:
        raise ValueError(f"{name} must hold one vector, but has shape {matrix.shape}.")
    return matrix.ravel()


def steering_of(options: Namespace) -> np.ndarray:
    """The vector or subspace of --steering."""
    matrix = _matrix(options.steering)
    return matrix.ravel() if min(matrix.shape) == 1 else matrix


def _scan(options: Namespace, channels: int, settings: dict[str, Any]) -> mt.Scan:
    if not options.dopplers:
        return mt.Scan(_matrix(options.bank or options.steering), **settings)
    bank = mt.sim.doppler_steering(channels, np.arange(options.dopplers) / options.dopplers)
    shifts = np.fft.fftfreq(options.dopplers) * (options.pulse_rate or 1)
    unit = "Doppler, Hz" if options.pulse_rate else "Doppler, cycles a pulse"
    return mt.Scan(np.asarray(bank), coordinates=shifts, unit=unit, **settings)


def _wideband(options: Namespace, rate: float | None, settings: dict[str, Any]) -> mt.Wideband:
    rate = options.sample_rate or rate
    needed = {"--band": options.band, "--speed": options.speed, "--sample-rate": rate}
    if missing := [flag for flag, value in needed.items() if value is None]:
        raise ValueError(f"--positions also needs {' and '.join(missing)}.")
    if options.bearing is not None and options.bearings:
        raise ValueError("--bearing is one direction and --bearings a scan. Drop one.")
    positions, count = _matrix(options.positions), options.bearings or 120
    bearings = np.arange(count) * 360 / count if options.bearing is None else options.bearing
    delays = mt.sim.plane_wave_delays(
        positions - positions.mean(0),
        np.radians(90 - bearings),
        speed=options.speed,
        elevation=np.radians(options.elevation or 0),
    )
    if options.bearing is None:
        settings |= {"coordinates": bearings, "unit": "bearing, degrees from north"}
    return mt.Wideband(
        np.asarray(delays), sample_rate=cast(float, rate), band=options.band, **settings
    )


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


def noise_only_model(options: Namespace, channels: int, rate: float | None) -> NoiseOnlyModel:
    """The model for a command that has the options of a signal alone."""
    if not (options.steering or options.bank or options.dopplers or options.positions):
        raise ValueError(
            "Say what to look for, with --steering, --bank, --dopplers or --positions."
        )
    unset = dict.fromkeys(("model", "signals", "lags", "untuned", "widely_linear"))
    return cast(
        NoiseOnlyModel, model_of(Namespace(**unset, **vars(options)), channels, rate, has_h1=False)
    )


def model_of(options: Namespace, channels: int, rate: float | None, *, has_h1: bool) -> Model:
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
            return _wideband(options, rate, settings)
        case "adaptive":
            return mt.AdaptiveDetection(steering_of(options), mismatch=mismatch, **settings)
        case "scan":
            return _scan(options, channels, settings | {"mismatch": mismatch})
        case "discriminant":
            return mt.Discriminant(lags=options.lags or 1, adam=not options.untuned)
        case "detection":
            return mt.Detection(_vector(options.steering), widely_linear=options.widely_linear)
        case "classification":
            return mt.Classification(*map(_vector, options.signals))
    return mt.Learned(widely_linear=options.widely_linear)
