"""Scenes, noise laws and the Monte Carlo engine."""

from mtjax.sim._noise import CompoundNoise, ContaminatedNoise, GaussianNoise, KNoise, StudentNoise
from mtjax.sim._rates import Rate, Roc, rate, roc
from mtjax.sim._scenes import ClassificationScene, DetectionScene, ula_steering
from mtjax.sim._statistics import statistics

__all__ = [
    "ClassificationScene",
    "CompoundNoise",
    "ContaminatedNoise",
    "DetectionScene",
    "GaussianNoise",
    "KNoise",
    "Rate",
    "Roc",
    "StudentNoise",
    "rate",
    "roc",
    "statistics",
    "ula_steering",
]
