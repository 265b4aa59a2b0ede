"""The export list. Every name here is kept for good."""

from mtjax import baselines, io, plot, sim, theory
from mtjax._core.criteria import Bayes, NeymanPearson
from mtjax._core.distances import Mahalanobis, Residual
from mtjax._core.families import Anisotropic, Constant, Custom
from mtjax._core.influence import influence
from mtjax._core.laws import Normal
from mtjax._core.radial import Gaussian, Radial, Spline, Student
from mtjax._core.saddlepoint import saddlepoint
from mtjax._core.scores import EnergyScore, GaussianScore, LinearScore
from mtjax._core.statistic import statistic
from mtjax._core.training_free import CFARDetector, TrainingFreeClassifier, TrainingFreeDetector
from mtjax._core.transform import asymptotics, moments, weights
from mtjax._core.weighted import Moments
from mtjax._fit.calibrate import calibrate
from mtjax._fit.check_family import check_family
from mtjax._fit.fit import fit
from mtjax._fit.iterative import GradientAscent, GreedySearch
from mtjax._fit.line_search import LineSearch
from mtjax._fit.models import Classification, Detection, KnownMoments, Learned
from mtjax._fit.monte_carlo import MonteCarlo
from mtjax._fit.objective import objective
from mtjax._fit.report import FitWarning, Report
from mtjax._fit.rule import Decision, Rule
from mtjax.io._rule_file import load, save

__all__ = [
    "Anisotropic",
    "Bayes",
    "CFARDetector",
    "Classification",
    "Constant",
    "Custom",
    "Decision",
    "Detection",
    "EnergyScore",
    "FitWarning",
    "Gaussian",
    "GaussianScore",
    "GradientAscent",
    "GreedySearch",
    "KnownMoments",
    "Learned",
    "LineSearch",
    "LinearScore",
    "Mahalanobis",
    "Moments",
    "MonteCarlo",
    "NeymanPearson",
    "Normal",
    "Radial",
    "Report",
    "Residual",
    "Rule",
    "Spline",
    "Student",
    "TrainingFreeClassifier",
    "TrainingFreeDetector",
    "asymptotics",
    "baselines",
    "calibrate",
    "check_family",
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
    "weights",
]
