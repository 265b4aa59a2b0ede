"""The criterion and the model that the options ask for."""

from argparse import Namespace

import numpy as np

import mtjax as mt
from mtjax._cli.inputs import split_name
from mtjax._models.base import Model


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


def _bank(options: Namespace, channels: int) -> np.ndarray:
    if not options.dopplers:
        return _matrix(options.bank or options.steering)
    return np.asarray(
        mt.sim.doppler_steering(channels, np.arange(options.dopplers) / options.dopplers)
    )


def _model_name(options: Namespace, has_h1: bool) -> str:
    adapts = not has_h1 or options.cfar or options.snr_db is not None
    allowed = {
        "steering": ("adaptive", "detection", "scan")
        if adapts
        else ("detection", "adaptive", "scan"),
        "signals": ("classification",),
        "bank": ("scan",),
        "dopplers": ("scan",),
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
            "classification needs --signals, and the others take none of these."
        )
    return options.model or names[0]


def model_of(options: Namespace, channels: int, *, has_h1: bool) -> Model:
    """The model that --model names, or that the other options imply."""
    name = _model_name(options, has_h1)
    is_adaptive = name in ("adaptive", "scan")
    if not has_h1 and not is_adaptive:
        raise ValueError(
            "Give two recordings, H0 and H1, or one file with --label COLUMN. With noise alone, "
            "give --steering, --bank or --dopplers for the adaptive models."
        )
    if options.widely_linear and name not in ("learned", "detection"):
        raise ValueError("--widely-linear is for the learned and detection models. Drop it.")
    if not is_adaptive and (options.cfar or options.snr_db is not None):
        raise ValueError("--cfar and --snr-db are for the adaptive and scan models. Drop them.")
    match name:
        case "adaptive":
            return mt.AdaptiveDetection(
                steering_of(options), cfar=options.cfar, snr_db=options.snr_db
            )
        case "scan":
            return mt.Scan(_bank(options, channels), cfar=options.cfar, snr_db=options.snr_db)
        case "discriminant":
            return mt.Discriminant(lags=options.lags or 1, adam=not options.untuned)
        case "detection":
            return mt.Detection(_vector(options.steering), widely_linear=options.widely_linear)
        case "classification":
            return mt.Classification(*map(_vector, options.signals))
    return mt.Learned(widely_linear=options.widely_linear)
