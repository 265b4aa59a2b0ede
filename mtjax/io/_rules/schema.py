"""The saved format: the name of each type and field in a file, and what it is in the code.

Renaming a class or an attribute changes only the right-hand side here. Anything that changes what
a file holds needs a new version, and a step in `migrations.py`.
"""

from typing import NamedTuple

from mtjax import baselines, sim
from mtjax._calibration.estimates import NormalEstimate, SimulatedEstimate, TableEstimate
from mtjax._data.gaps import Gaps
from mtjax._method.criteria import Bayes, NeymanPearson
from mtjax._method.custom import Custom, CustomScore, CustomTest
from mtjax._method.distances import Mahalanobis, Residual
from mtjax._method.families import Anisotropic, Constant, Gaussian, Spline, Student
from mtjax._method.scores import (
    EnergyScore,
    GaussianScore,
    LinearScore,
    StudentScore,
    WidelyLinearEnergyScore,
    WidelyLinearScore,
)
from mtjax._method.statistic import MTTest
from mtjax._method.training_free import CFARDetector, TrainingFreeClassifier, TrainingFreeDetector
from mtjax._method.weighted import Moments
from mtjax._method.window_test import FunctionTest
from mtjax._models.clutter.energy import NoveltyScore, NoveltyTest
from mtjax._models.clutter.frames import WidebandTest
from mtjax._models.clutter.score import ClutterScore, ClutterTest, WhitenedSpace
from mtjax._models.discriminant.statistic import LaggedTest
from mtjax._models.paper import Classification, Detection
from mtjax._rules.rule import Rule


class SavedType(NamedTuple):
    """A class, and the attribute that each of its saved fields fills."""

    cls: type
    fields: dict[str, str]


def _saved(cls: type, same: str = "", **renamed: str) -> SavedType:
    return SavedType(cls, {name: name for name in same.split()} | renamed)


SCHEMA = {
    "Rule": _saved(
        Rule,
        "test criterion threshold confidence n channels",
        null="_null",
        h0="_h0",
        h1="_h1",
        log="_log",
        gaps="_gaps",
        complex="_complex",
    ),
    "Gaps": _saved(Gaps, "shortest center gain zero_is_data"),
    "NeymanPearson": _saved(NeymanPearson, "alpha"),
    "Bayes": _saved(Bayes, "prior0 loss10 loss01"),
    "NormalEstimate": _saved(NormalEstimate, "mean std mean_error"),
    "TableEstimate": _saved(TableEstimate, "thresholds deviates errors"),
    "SimulatedEstimate": _saved(SimulatedEstimate, "values levels"),
    # Tests
    "MTTest": _saved(MTTest, "u score floor"),
    "CustomTest": _saved(CustomTest, "fn params"),
    "FunctionTest": _saved(FunctionTest, "fn"),
    "TrainingFreeDetector": _saved(TrainingFreeDetector, "steering alpha sensitivity"),
    "CFARDetector": _saved(CFARDetector, "steering alpha sensitivity"),
    "TrainingFreeClassifier": _saved(TrainingFreeClassifier, "a0 a1 prior0 ratio widths"),
    "ClutterTest": _saved(ClutterTest, "score cfar is_scan shapes"),
    # MT-functions
    "Residual": _saved(Residual, "basis"),
    "Mahalanobis": _saved(Mahalanobis, "center scatter"),
    "Constant": _saved(Constant),
    "Gaussian": _saved(Gaussian, "width distance"),
    "Student": _saved(Student, "width distance tail"),
    "Spline": _saved(Spline, "width distance slopes"),
    "Anisotropic": _saved(Anisotropic, "width distance diagonal center metric"),
    "Custom": _saved(Custom, "fn params"),
    # Scores
    "Moments": _saved(Moments, "mean cov"),
    "GaussianScore": _saved(GaussianScore, "moments0 moments1"),
    "EnergyScore": _saved(EnergyScore, "steering"),
    "LinearScore": _saved(LinearScore, "a0 a1"),
    "WidelyLinearScore": _saved(WidelyLinearScore, "real"),
    "WidelyLinearEnergyScore": _saved(WidelyLinearEnergyScore, "steering real"),
    "ClutterScore": _saved(ClutterScore, "space knots gains", chance="null_share"),
    "CustomScore": _saved(CustomScore, "fn params"),
    "StudentScore": _saved(StudentScore, "distances mixing shift log_dof log_gain offset past"),
    "WidebandTest": _saved(
        WidebandTest,
        "unit matrices delays knots profile mean std hop frequencies cfar is_scan",
        chance="null_share",
    ),
    "NoveltyScore": _saved(NoveltyScore, "center matrix"),
    "NoveltyTest": _saved(NoveltyTest, "unit hum matrices hop frequencies length below"),
    "LaggedTest": _saved(LaggedTest, "u score floor lags"),
    "WhitenedSpace": _saved(WhitenedSpace, "center matrix cells"),
    # Baselines, and the models and scenes that they hold
    "GQLRT": _saved(baselines.GQLRT, "u score floor"),
    "AMF": _saved(baselines.AMF, space="_space"),
    "ANMF": _saved(baselines.ANMF, space="_space"),
    "NSDD": _saved(baselines.NSDD, "steering"),
    "ZMNL": _saved(baselines.ZMNL, "steering knee tail"),
    "GGD": _saved(baselines.GGD, "model shape log_scale gain", log_constant="_log_constant"),
    "Median": _saved(baselines.Median, "a0 a1"),
    "Tukey": _saved(baselines.Tukey, "a0 a1 cutoff"),
    "SVM": _saved(
        baselines.SVM,
        center="_center",
        scale="_scale",
        landmarks="_landmarks",
        coefficients="_coefficients",
        intercept="_intercept",
    ),
    "OmniscientLRT": _saved(baselines.OmniscientLRT, "scene"),
    "Detection": _saved(Detection, "steering widely_linear floor"),
    "Classification": _saved(Classification, "a0 a1"),
    "DetectionScene": _saved(sim.DetectionScene, "steering snr_db noise signal sigma"),
    "ClassificationScene": _saved(sim.ClassificationScene, "a0 a1 snr_db noise"),
    "GaussianNoise": _saved(sim.GaussianNoise),
    "ContaminatedNoise": _saved(sim.ContaminatedNoise, "eps delta"),
    "StudentNoise": _saved(sim.StudentNoise, "dof"),
    "KNoise": _saved(sim.KNoise, "shape"),
}
SAVED_NAMES = {saved.cls: name for name, saved in SCHEMA.items()}
