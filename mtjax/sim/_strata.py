"""A scene in the forms that multilevel splitting climbs best."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from mtjax._base import loops
from mtjax._base.arrays import cast_like, over_rows, real_dtype
from mtjax._base.backend import fetch
from mtjax._base.compiling import with_own_settings
from mtjax._base.imports import special
from mtjax._base.overrides import has_fast_form
from mtjax._base.pytree import NodeT, is_traced, replace, stored
from mtjax._base.types import PerTrial
from mtjax._calibration.monte_carlo import (
    NEEDS_INDEPENDENCE,
    Drawn,
    check_independence,
    louder_than_known,
    strata_of,
)
from mtjax._calibration.splitting import LEAST_RATE, Latent, Strata, Stratum, where_leading
from mtjax._method.window_test import Test
from mtjax.sim._noise import (
    ColouredNoise,
    CompoundNoise,
    GaussianNoise,
    JammedNoise,
    Noise,
    SlowTextureNoise,
)
from mtjax.sim._scenes import Sampler, Scene, WidebandScene
from mtjax.sim._textures import (
    BANDS,
    DRAWS,
    FIRST_SHARE,
    RARER,
    Bands,
    bands_of,
    with_unseen_outliers,
)
from mtjax.sim._variates import complex_normal


def _amplitudes(scene: Scene, key: PRNGKeyArray, trials: int, n: int) -> tuple[Array, Array]:
    """The signal's and the noise's, `(trials, n)` each."""
    vector, keys = scene.signal_vectors()[0], jax.random.split(key)
    noise = cast(CompoundNoise, scene.noise).amplitudes(keys[0], trials * n, real_dtype(vector))
    signal = scene.signal_amplitudes(keys[1], trials * n, real_dtype(vector))
    scale = cast_like(scene.noise_scale(), vector) * noise
    return signal.reshape(trials, n), scale.reshape(trials, n)


class _Spherical(Stratum):
    """All the trials in compound noise, whose Gaussian factor can move."""

    sampler: Sampler
    test: Test

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        scene, keys = self.sampler.scene, jax.random.split(key)
        vector = scene.signal_vectors()[0]
        z = complex_normal(keys[0], (trials, n, len(vector)), real_dtype(vector))
        return Latent(_amplitudes(scene, keys[1], trials, n), z)

    def statistics(self, latent: Latent) -> PerTrial:
        (signal, scale), z = (part[..., None] for part in latent.drawn), latent.normal
        vector = over_rows(self.sampler.scene.signal_vectors()[self.sampler.hypothesis], z)
        return self.test.evaluate(signal * vector + lax.complex(scale * z.real, scale * z.imag))[0]


class _Outliers(Stratum):
    """Trials in which `count` snapshots are of one rare band of textures, and the others quieter.

    No level leads the way to such trials, so they are drawn on purpose. Each snapshot is drawn in
    both ways, with a lot, and those with the lowest lots take the loud one.
    """

    quiet: Stratum
    loud: Stratum
    count: Array

    def latent(self, key: PRNGKeyArray, trials: int, n: int) -> Latent:
        keys = jax.random.split(key, 3)
        quiet, loud = self.quiet.latent(keys[0], trials, n), self.loud.latent(keys[1], trials, n)
        lots = jax.random.uniform(keys[2], (trials, n))
        return Latent((quiet.drawn, loud.drawn, lots), quiet.normal)

    def statistics(self, latent: Latent) -> PerTrial:
        quiet, loud, lots = latent.drawn

        def next_lowest(_: Array, last: Array) -> Array:
            return jnp.where(lots > last, lots, 1).min(1, keepdims=True)

        is_loud = lots <= loops.fori_loop(self.count, next_lowest, lots[:, :1] - 1)
        return self.quiet.statistics(Latent(where_leading(is_loud, loud, quiet), latent.normal))


def _innermost(noise: Noise) -> Noise:
    return _innermost(noise.noise) if isinstance(noise, ColouredNoise | JammedNoise) else noise


def _with_innermost(owner: NodeT, noise: Noise) -> NodeT:
    """A scene or a noise around another noise."""
    inner = stored(owner, "noise")
    is_outer = isinstance(inner, ColouredNoise | JammedNoise)
    return replace(owner, noise=_with_innermost(inner, noise) if is_outer else noise)


def _rare_kinds(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The band and the count of each rare stratum that could matter, likeliest first."""
    bands, counts = (part.ravel() + 1 for part in np.indices((BANDS, min(n, BANDS))))
    most = (FIRST_SHARE / RARER ** (bands - 1.0)) ** counts / special.factorial(counts)
    order = np.argsort(-most)[: np.count_nonzero(most > LEAST_RATE)]
    return bands[order], counts[order]


def _stratum(sampler: Sampler, test: Test, noise: Noise) -> Stratum:
    sampler = replace(sampler, scene=_with_innermost(sampler.scene, noise))
    return _Spherical(sampler, test) if sampler.is_spherical() else Drawn(sampler, test)


@functools.partial(jax.jit, static_argnums=3)
@with_own_settings
def _by_texture(sampler: Sampler, test: Test, bands: Bands, n: int) -> Strata:
    noise = cast(CompoundNoise, _innermost(sampler.scene.noise))
    places, counts = _rare_kinds(n)

    def rare(place: Array, count: Array) -> Stratum:
        quiet, loud = bands.between(noise, 0, place), bands.between(noise, place, place + 1)
        return _Outliers(_stratum(sampler, test, quiet), _stratum(sampler, test, loud), count)

    log_quieter = jnp.log1p(-jnp.cumsum(bands.masses[:0:-1])[::-1])
    log_ways, sizes = np.log(special.binom(n, counts)), counts.astype(float)
    log_weights = (
        log_ways + sizes * jnp.log(bands.masses[places]) + (n - sizes) * log_quieter[places - 1]
    )
    drawn = jnp.maximum(2 * DRAWS * bands.masses[places], 1)
    return Strata(
        common=_stratum(sampler, test, bands.between(noise, 0, 1)),
        weight=jnp.exp(n * log_quieter[0]),
        rare=jax.vmap(rare)(jnp.asarray(places), jnp.asarray(counts)),
        rare_weights=jnp.exp(log_weights),
        doubts=sizes / jnp.sqrt(drawn) * float(not noise.has_quadrature()),
    )


@strata_of.register
def _strata_of_scene(sampler: Sampler, test: Test, n: int) -> Strata:
    scene, noise = sampler.scene, _innermost(sampler.scene.noise)
    if isinstance(scene, WidebandScene) or isinstance(noise, SlowTextureNoise):
        name = type(scene if isinstance(scene, WidebandScene) else noise).__name__
        raise ValueError(f"The snapshots of {name} depend on each other. {NEEDS_INDEPENDENCE}")
    check_independence(sampler, n, type(getattr(noise.sample, "__self__", noise)).__name__)
    has_texture = has_fast_form(noise, CompoundNoise) and type(noise) is not GaussianNoise
    bands = bands_of(cast(CompoundNoise, noise), n) if has_texture else None
    if bands is None or not (is_traced(bands) or np.asarray(bands.masses)[1:].any()):
        return Strata(_stratum(sampler, test, noise))
    strata = _by_texture(sampler, test, bands, n)
    return strata._replace(weight=fetch(strata.weight), doubts=fetch(strata.doubts))


@louder_than_known.register
def _louder_scene(sampler: Sampler) -> Sampler | None:
    noise = _innermost(sampler.scene.noise)
    louder = with_unseen_outliers(noise) if has_fast_form(noise, CompoundNoise) else None
    return (
        None if louder is None else replace(sampler, scene=_with_innermost(sampler.scene, louder))
    )
