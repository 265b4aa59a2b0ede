"""A t law for each class, by weighted EM. It runs in NumPy for `fit`, and in JAX when traced."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mtjax._base.arrays import energies
from mtjax._base.backend import namespace
from mtjax._base.recordings import column_medians, thin
from mtjax._base.types import AnyArray
from mtjax._method.distances import Mahalanobis
from mtjax._method.scatter import m_step, regularised, squared_distances
from mtjax._method.student_score import StudentScore
from mtjax._method.weighted import effective_size

_DOFS, _SCALES = np.geomspace(0.1, 1000, 17), np.geomspace(1 / 30, 3, 15)
_DOF_ROWS = 512
_FARTHEST = 1e12


class Weighted(NamedTuple):
    """One class's snapshots, `(N, p)`, and their weights. A weightless one must be finite."""

    x: AnyArray
    weight: AnyArray


class StudentFit(NamedTuple):
    """Both classes' centres, `(2, p)`, and scatters, `(2, p, p)`, with the ν that they share."""

    centres: AnyArray
    scatters: AnyArray
    dof: AnyArray

    def distances(self, k: int, x: AnyArray) -> AnyArray:
        """The squared Mahalanobis distances from class k."""
        found = squared_distances(x - self.centres[k][None], self.scatters[k])
        return namespace(found).minimum(found, _FARTHEST)

    def score(self) -> StudentScore:
        """The log ratio of the two densities."""
        xp, channels = namespace(self.scatters), self.centres.shape[1]
        share = 1.0 if xp.iscomplexobj(self.scatters) else 0.5
        log_dets, both = xp.linalg.slogdet(self.scatters)[1], xp.ones(2, self.dof.dtype)
        return StudentScore(
            (
                Mahalanobis(self.centres[0], self.scatters[0]),
                Mahalanobis(self.centres[1], self.scatters[1]),
            ),
            xp.zeros_like(self.scatters),
            xp.zeros_like(self.centres),
            both * xp.log(self.dof),
            both * xp.log(share * (self.dof + channels)),
            xp.asarray(share * (log_dets[0] - log_dets[1])),
        )


def _next_fit(
    classes: Sequence[Weighted],
    centres: Sequence[AnyArray],
    distances: Sequence[AnyArray],
    dof: AnyArray,
    pooling: AnyArray,
) -> StudentFit:
    """One step of each class's M-estimate, regularised towards a shared shape at its own level."""
    xp = namespace(distances)
    shifts, scatters = zip(
        *(
            m_step(data.x - centre[None], d, data.weight, dof)
            for data, centre, d in zip(classes, centres, distances, strict=True)
        ),
        strict=True,
    )
    variances = xp.stack([scatter.diagonal().real for scatter in scatters])
    overall = variances.sum(0)
    levels = (variances / xp.where(overall > 0, overall, 1)[None]).mean(1) + 1e-12
    sizes = [effective_size(data.weight) for data in classes]
    scatters = xp.stack(regularised(scatters, sizes, levels=levels, pooling=pooling))
    return StudentFit(xp.stack(centres) + xp.stack(shifts), scatters, dof)


def _likeliest_dof(distances: Sequence[AnyArray], classes: Sequence[Weighted]) -> AnyArray:
    """ν from a grid, each with the scale that suits it."""
    xp, dtype = namespace(*distances), distances[0].dtype
    channels, share = classes[0].x.shape[1], 1.0 if xp.iscomplexobj(classes[0].x) else 0.5
    exponents, units = share * (_DOFS + channels), np.outer(_DOFS, _SCALES)
    constants = special.gammaln(exponents) - special.gammaln(share * _DOFS)
    constants = (constants[:, None] - share * channels * np.log(units)).astype(dtype)
    total = 0
    for d, data in zip(distances, classes, strict=True):
        d, weight = thin(d, _DOF_ROWS), thin(data.weight, _DOF_ROWS) + 1e-20
        terms = xp.log1p(d[None, None] / units[..., None].astype(dtype)) @ weight / weight.sum()
        total = total + (constants - exponents[:, None].astype(dtype) * terms).max(1)
    return xp.asarray(_DOFS, dtype)[xp.argmax(total)]


def _rescaled(d: AnyArray, weight: AnyArray, dof: AnyArray, channels: int) -> AnyArray:
    """The likeliest factor on a scatter, which EM alone is slow to find in heavy tails."""
    xp, weight, scale = namespace(d), weight / weight.sum(), 1.0
    for _ in range(3):
        share = d / (d + dof * scale)
        step = (weight @ share - channels / (dof + channels)) / (
            weight @ (share * (1 - share)) + 1e-12
        )
        scale = scale * xp.exp(xp.clip(step, -2, 2))
    return scale


def em_step(
    fit: StudentFit, classes: Sequence[Weighted], *, tune_dof: bool, pooling: float = 0.0
) -> StudentFit:
    """One step of EM for both t laws. With `tune_dof`, ν is chosen anew first."""
    channels = fit.centres.shape[1]
    distances = [fit.distances(k, data.x) for k, data in enumerate(classes)]
    dof = _likeliest_dof(distances, classes) if tune_dof else fit.dof
    distances = [
        d / _rescaled(d, data.weight, dof, channels)
        for d, data in zip(distances, classes, strict=True)
    ]
    return _next_fit(classes, list(fit.centres), distances, dof, pooling)


def fit_students(classes: Sequence[Weighted]) -> StudentFit:
    """The weighted t fits, from a start at each class's medians."""
    xp, centres, distances = namespace(classes), [], []
    for data in classes:
        x = thin(data.x, _DOF_ROWS)
        centres.append(column_medians(x))
        scales = xp.median(abs(x - centres[-1][None]), 0)
        inverse = xp.where(scales > 0, 1 / xp.where(scales > 0, scales, 1), 0)
        distances.append(energies((data.x - centres[-1][None]) * inverse[None]) / len(scales))
    fit = _next_fit(classes, centres, distances, xp.ones((), classes[0].weight.dtype), 0.0)
    for step in range(5):
        fit = em_step(fit, classes, tune_dof=step % 2 == 0)
    return fit


def weighted(x: AnyArray, log_weight: AnyArray) -> Weighted:
    """The snapshots with relative weights. Those without any give way to the weightiest."""
    xp, shifted = namespace(x, log_weight), log_weight - log_weight.max()
    kept = shifted > -40
    x = xp.where(kept[:, None], x, x[xp.argmax(shifted)][None])
    return Weighted(x, xp.where(kept, xp.exp(shifted), 0))
