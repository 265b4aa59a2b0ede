"""The paper's rivals, and the textbook adaptive detectors.

Each is a pytree that maps trials `(..., N, p)` to statistics `(...)`, compiled and in chunks,
with large values for H1. `calibrate` makes a rule of one, and `sim.statistics` simulates it.
"""

from mtjax.baselines._detectors import GQLRT, NSDD, ZMNL, OmniscientLRT
from mtjax.baselines._ggd import GGD
from mtjax.baselines._location import Median, Tukey
from mtjax.baselines._matched import AMF, ANMF
from mtjax.baselines._svm import SVM

__all__ = ["AMF", "ANMF", "GGD", "GQLRT", "NSDD", "SVM", "ZMNL", "Median", "OmniscientLRT", "Tukey"]
