"""Scenes, noise laws and the Monte Carlo engine."""

from mtjax.sim._noise import (
    ColouredNoise,
    CompoundNoise,
    ContaminatedNoise,
    GaussianNoise,
    JammedNoise,
    KNoise,
    Noise,
    SlowTextureNoise,
    StudentNoise,
)
from mtjax.sim._rates import Rate, Roc, power_gain, rate, roc
from mtjax.sim._required_snr import required_snr
from mtjax.sim._scenes import ClassificationScene, DetectionScene, WidebandScene
from mtjax.sim._statistics import statistics
from mtjax.sim._steering import array_steering, doppler_steering, plane_wave_delays, ula_steering
from mtjax.sim._tail_rate import tail_rate

__all__ = [
    "ClassificationScene",
    "ColouredNoise",
    "CompoundNoise",
    "ContaminatedNoise",
    "DetectionScene",
    "GaussianNoise",
    "JammedNoise",
    "KNoise",
    "Noise",
    "Rate",
    "Roc",
    "SlowTextureNoise",
    "StudentNoise",
    "WidebandScene",
    "array_steering",
    "doppler_steering",
    "plane_wave_delays",
    "power_gain",
    "rate",
    "required_snr",
    "roc",
    "statistics",
    "tail_rate",
    "ula_steering",
]
