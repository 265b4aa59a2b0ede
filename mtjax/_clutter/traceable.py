"""The clutter score as a pure function of the recordings, for `objective`.

It has none of the guards of `fit`, and takes the snapshots to be independent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Inexact

from mtjax._base.arrays import cast_like, check_channels, energies, one_per_snapshot
from mtjax._base.pytree import replace
from mtjax._base.types import Trial
from mtjax._clutter.cells import Observed, amplitudes, chance_shares, signal_spans, whitened_space
from mtjax._clutter.learning import profile_degrees
from mtjax._clutter.profiles import Averaging, best_profiles, feature_moments, place_knots
from mtjax._clutter.score import ClutterScore
from mtjax._method.families import MTFunction
from mtjax._method.weighted import Pairs, normalise
from mtjax._method.whitening import refine, rough_whitening


def clutter_pairs(
    vectors: Inexact[Array, "K q p"],
    u: MTFunction,
    x0: Trial,
    x1: Trial | None,
    *,
    cfar: bool,
    power: ArrayLike,
) -> tuple[ClutterScore, list[Pairs]]:
    """The best score for u in the cell that x1 favours, and both hypotheses' pairs.

    Without x1, a signal of this whitened power is added to x0, in the middle cell.
    """
    check_channels(x0, vectors.shape[-1], "The model")
    spans = signal_spans(cast_like(vectors, x0), jnp.iscomplexobj(x0)).astype(x0.dtype)
    with jax.default_matmul_precision("highest"):
        fixed = lax.stop_gradient(x0)
        whitening = refine(
            fixed, rough_whitening(fixed, float(jnp.finfo(x0.dtype).eps)), centre=True
        )
        if x1 is None:
            spans = spans[len(spans) // 2][None]
            draws = amplitudes(np.random.default_rng(0), len(x0), spans.shape[1], x0.dtype)
            gain = cast_like(power, x0) / energies(spans[0] @ whitening.matrix.T).sum()
            signal = jnp.sqrt(gain) * (draws @ spans[0])
            x1 = jnp.concatenate([x0 + signal, x0 - signal])
        space = whitened_space(whitening, spans, x0.dtype)
        chance = chance_shares(whitening(x0), space.cells)
        score = ClutterScore(space, chance, chance, chance)
        (level0, excess0), (level1, excess1) = score.observe(x0), score.observe(x1)
        cell = jnp.argmax(excess1.mean(0) - excess0.mean(0))
        usual = jnp.median(lax.stop_gradient(level0)) if cfar else 0
        h0, h1 = Observed(level0, excess0[:, cell]), Observed(level1, excess1[:, cell])
        if cfar:
            h0, h1 = (
                h0._replace(level=level0 - usual),
                h1._replace(level=level1 - jnp.median(level1)),
            )

        log_weights = [one_per_snapshot("u.log_weight", u.log_weight(x), x) for x in (x0, x1)]
        weights = (normalise(log_weights[0]), normalise(log_weights[1]))
        knots = place_knots(lax.stop_gradient(h0.level), len(x0))
        degrees = profile_degrees(len(vectors), cfar=cfar, dependent=False)
        moments = feature_moments(h0, [h1], knots, degrees, Averaging(1, False, False), weights)
        gains = best_profiles(moments, degrees, len(x0))[..., None].astype(knots.dtype)
    score = ClutterScore(
        replace(space, cells=space.cells[cell][None]), chance[cell][None], knots, gains
    )
    scores = [score.terms(h.level, h.excess[:, None])[:, 0] for h in (h0, h1)]
    return replace(score, knots=knots + usual), list(map(Pairs, log_weights, scores))
