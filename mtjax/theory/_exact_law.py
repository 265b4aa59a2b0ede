"""The law of (36) and (47) at any window length."""

import numpy as np
from jax.typing import ArrayLike

from mtjax._base.options import check_count
from mtjax._base.pytree import is_traced
from mtjax._method.families import Constant, Radial
from mtjax._method.scores import EnergyScore, LinearScore
from mtjax._method.statistic import MTTest
from mtjax.sim._exact import ExactLaw
from mtjax.sim._scenes import ClassificationScene, DetectionScene, Sampler, checked_hypothesis
from mtjax.theory._conditions import checked_rank


def exact_law(
    scene: DetectionScene | ClassificationScene,
    u: Radial | Constant,
    hypothesis: int,
    *,
    n: int,
    floor: ArrayLike = 0.0,
) -> ExactLaw:
    """The law of the detector (36) or the classifier (47), exact for windows of n snapshots.

    A criterion takes one for each hypothesis, and gives the true power or risk. That is pure, and
    differentiable in u, the floor, the SNR and the noise's parameters.

    Outside `jit`, `vmap` and `grad` it works in double precision, checks itself on a second grid,
    and warns where it is unsure. It then reaches rates of 10⁻¹³. Inside, it has JAX's precision:
    float32 holds rates down to 3·10⁻⁵, and one under 5·10⁻⁷ is NaN, as is its threshold.

    Args:
        scene: either problem, in a `CompoundNoise`.
        u: `Constant`, or a `Radial` function on the `Residual` of the scene's signals.
        hypothesis: 0 or 1.
        n: snapshots in a window.
        floor: under the weights, as in `MTTest`.

    Returns:
        A law with `sf(t)` and `isf(probability)`.

    Example:
        >>> a = mt.sim.ula_steering(8, 1.0)
        >>> scene = mt.sim.DetectionScene(a, -5.0, mt.sim.StudentNoise(2.0))
        >>> u = mt.Gaussian(1.5, mt.Residual(a))
        >>> h0, h1 = (mt.theory.exact_law(scene, u, k, n=100) for k in (0, 1))
        >>> round(float(mt.NeymanPearson(0.01).power(h0, h1)), 2)  # the paper's limit is 0.66
        0.49
    """
    if not isinstance(scene, DetectionScene | ClassificationScene):
        raise TypeError("exact_law holds for a DetectionScene or a ClassificationScene.")
    if np.ndim(scene.snr_db):
        raise ValueError("The scene's snr_db must be one number. For several, use jax.vmap.")
    is_detection = isinstance(scene, DetectionScene)
    rank = checked_rank(scene, DetectionScene if is_detection else ClassificationScene, u)
    score: EnergyScore | LinearScore
    if isinstance(scene, DetectionScene):
        score = EnergyScore(scene.steering)
    else:
        score = LinearScore(scene.a0, scene.a1)
    floor_or_none = MTTest(u, score, floor=floor).floor_or_none()
    length = n if is_traced(n) else check_count("n", n)
    return ExactLaw(
        Sampler(scene, checked_hypothesis(hypothesis)), u, score, floor_or_none, length, rank
    )
