"""Whether the formulas hold for a scene and an MT-function."""

import jax
import jax.numpy as jnp
from jax import Array

from mtjax._base.arrays import check_channels
from mtjax._base.digests import follow_changes
from mtjax._base.overrides import check_unchanged, has_fast_form
from mtjax._base.pytree import is_traced
from mtjax._method.distances import Residual
from mtjax._method.families import Constant, Radial
from mtjax._method.own_code import follow_own_code
from mtjax.sim._noise import PROBED_DRAWS, CompoundNoise
from mtjax.sim._scenes import Scene
from mtjax.sim._sufficient import spanned_rank


def _check_radial(u: Radial | Constant, scene: Scene) -> None:
    """Refuse a u that is more than a profile of the energy off the signals."""
    distance = u.distance if isinstance(u, Radial) else None
    problem = "theory needs Constant or a Radial u on a Residual, as they are. Simulate any other."
    if not isinstance(u, Constant) and not isinstance(distance, Residual):
        raise TypeError(problem)
    if has_fast_form(u, Constant) or (
        has_fast_form(u, Radial) and has_fast_form(distance, Residual)
    ):
        return
    x = scene.sample(jax.random.key(0), 1, PROBED_DRAWS)
    assumed = Constant().log_weight(x)
    if isinstance(u, Radial) and isinstance(distance, Residual):
        assumed = u.log_weight_at(Residual(distance.basis)(x))
    check_unchanged(u.log_weight(x), assumed, problem)


def _quadrature(noise: CompoundNoise) -> tuple[Array, Array]:
    return noise.quadrature()


def checked_rank(scene: Scene, kind: type[Scene], u: Radial | Constant) -> Array:
    """The dimension that u's distance leaves out; 0 if the formulas do not hold for it."""
    if not isinstance(scene, kind) or not isinstance(scene.noise, CompoundNoise):
        raise TypeError(f"This formula holds for a {kind.__name__} in a CompoundNoise.")
    scene.check_law()
    follow_changes("The noise", _quadrature, scene.noise, is_quick=True)
    _check_radial(u, scene)
    if isinstance(u, Constant):
        return jnp.ones(())
    assert isinstance(u.distance, Residual)
    vectors = scene.signal_vectors()
    follow_own_code(u, None, vectors, is_quick=True)
    check_channels(vectors, jnp.shape(u.distance.basis)[0], "The basis")
    rank = spanned_rank(u.distance.basis, jax.lax.stop_gradient(vectors))
    if not is_traced(rank) and not 0 < rank < vectors.shape[1]:
        raise ValueError("u's Residual must span the scene's signals and leave a residual.")
    return jax.lax.stop_gradient(rank)
