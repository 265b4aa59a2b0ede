"""The export list. Every name here is kept for good."""

from mtjax import baselines, io, plot, sim, theory
from mtjax._base.warn import FitWarning
from mtjax._calibration.monte_carlo import MonteCarlo
from mtjax._comparison.compare import compare
from mtjax._live.decision import Decision
from mtjax._live.drift import Drift, DriftWarning
from mtjax._live.events import Event
from mtjax._method.criteria import Bayes, NeymanPearson
from mtjax._method.custom import Custom, CustomScore, CustomTest
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.empirical import empirical
from mtjax._method.families import (
    Anisotropic,
    Constant,
    Gaussian,
    MTFunction,
    Radial,
    Spline,
    Student,
)
from mtjax._method.laws import Normal
from mtjax._method.saddlepoint import saddlepoint
from mtjax._method.scores import EnergyScore, GaussianScore, LinearScore, TunableScore
from mtjax._method.statistic import MTTest, statistic
from mtjax._method.training_free import CFARDetector, TrainingFreeClassifier, TrainingFreeDetector
from mtjax._method.transform import asymptotics, influence, moments, weights
from mtjax._method.weighted import Moments
from mtjax._models.clutter.narrowband import AdaptiveDetection, Scan
from mtjax._models.clutter.novelty import Novelty
from mtjax._models.clutter.wideband import Wideband
from mtjax._models.discriminant.model import Discriminant
from mtjax._models.model import Model
from mtjax._models.paper import Classification, Detection, KnownMoments, Learned
from mtjax._rules.calibrate import calibrate
from mtjax._rules.fit import fit
from mtjax._rules.report import Report
from mtjax._rules.rolling import Rolling
from mtjax._rules.rule import Rule
from mtjax._rules.tune import objective, tune
from mtjax._tuning.check_family import check_family
from mtjax._tuning.iterative import GradientAscent, GreedySearch
from mtjax._tuning.line_search import LineSearch
from mtjax.io._rules.rule_file import load, save

__all__ = [
    "AdaptiveDetection",
    "Anisotropic",
    "Bayes",
    "CFARDetector",
    "Classification",
    "Constant",
    "Custom",
    "CustomScore",
    "CustomTest",
    "Decision",
    "Detection",
    "Discriminant",
    "Drift",
    "DriftWarning",
    "EnergyScore",
    "Event",
    "FitWarning",
    "Gaussian",
    "GaussianScore",
    "GradientAscent",
    "GreedySearch",
    "KnownMoments",
    "Learned",
    "LineSearch",
    "LinearScore",
    "MTFunction",
    "MTTest",
    "Mahalanobis",
    "Model",
    "Moments",
    "MonteCarlo",
    "NeymanPearson",
    "Normal",
    "Novelty",
    "Radial",
    "Report",
    "Residual",
    "Rolling",
    "Rule",
    "Scan",
    "Spline",
    "Student",
    "TrainingFreeClassifier",
    "TrainingFreeDetector",
    "TunableScore",
    "Wideband",
    "asymptotics",
    "baselines",
    "calibrate",
    "check_family",
    "compare",
    "empirical",
    "fit",
    "influence",
    "io",
    "load",
    "moments",
    "objective",
    "plot",
    "saddlepoint",
    "save",
    "sim",
    "statistic",
    "theory",
    "tune",
    "weights",
]
