"""The paper's rivals.

Each is a pytree that maps trials `(..., N, p)` to statistics `(...)`, compiled and in chunks,
with large values for H1. `calibrate` makes a rule of one, and `sim.statistics` simulates it.
"""

from mtjax.baselines._detectors import GQLRT, NSDD, ZMNL
from mtjax.baselines._ggd import GGD
from mtjax.baselines._location import Median, Tukey
from mtjax.baselines._omniscient import OmniscientLRT
from mtjax.baselines._svm import SVM

__all__ = ["GGD", "GQLRT", "NSDD", "SVM", "ZMNL", "Median", "OmniscientLRT", "Tukey"]
