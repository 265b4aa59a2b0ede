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
from mtjax._method.student_score import StudentScore

# Enough to factor the scatter of duplicated channels in float32.
_RIDGE = 1e-5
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
        xp = namespace(x, self.scatters)
        white = xp.linalg.inv(xp.linalg.cholesky(self.scatters[k]))
        return xp.minimum(energies((x - self.centres[k][None]) @ white.T), _FARTHEST)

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


def _moments(data: Weighted, weight: AnyArray, origin: AnyArray) -> tuple[AnyArray, AnyArray]:
    weight, x = weight / weight.sum(), data.x - origin[None]
    shift = weight @ x
    x = x - shift[None]
    return origin + shift, (x * weight[:, None]).T @ x.conj()


def _regularised(scatters: AnyArray, classes: Sequence[Weighted], pooling: float) -> AnyArray:
    """Each scatter, drawn towards the shape that they share, and more so if it rests on little."""
    xp, channels = namespace(scatters), scatters.shape[1]
    sizes = xp.stack([data.weight.sum() ** 2 / (data.weight**2).sum() for data in classes])
    variances = xp.diagonal(scatters, axis1=1, axis2=2).real
    overall = variances.sum(0)
    levels = (variances / xp.where(overall > 0, overall, 1)[None]).mean(1)[:, None, None] + 1e-12
    pooled = (scatters / levels * (sizes / sizes.sum())[:, None, None]).sum(0)
    diagonal = xp.diagonal(pooled).real
    diagonal = xp.diag(
        xp.where(overall > 0, diagonal, (diagonal.max() + (overall.max() == 0)) / _RIDGE)
    )
    spread = xp.diag(xp.diagonal(pooled).real)
    target = pooled + (channels / (channels + sizes.sum())) ** 2 * (spread - pooled)
    share = xp.maximum((channels / (channels + sizes)) ** 2, pooling)[:, None, None]
    stand_in = _RIDGE * diagonal[None] * xp.where(overall > 0, levels, 1)
    return (1 - share) * scatters + share * levels * target[None] + stand_in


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
    """The next estimate."""
    xp, channels = namespace(fit.scatters), fit.centres.shape[1]
    distances = [fit.distances(k, data.x) for k, data in enumerate(classes)]
    dof, found = _likeliest_dof(distances, classes) if tune_dof else fit.dof, []
    for k, (d, data) in enumerate(zip(distances, classes, strict=True)):
        unit = dof * _rescaled(d, data.weight, dof, channels)
        found.append(_moments(data, data.weight / (1 + d / unit), fit.centres[k]))
    centres, scatters = (xp.stack(part) for part in zip(*found, strict=True))
    return StudentFit(centres, _regularised(scatters, classes, pooling), dof)


def fit_students(classes: Sequence[Weighted]) -> StudentFit:
    """The weighted t fits, from a start at each class's medians."""
    xp, centres, scatters = namespace(classes[0].weight), [], []
    for data in classes:
        x = thin(data.x, _DOF_ROWS)
        centre = column_medians(x)
        scales = xp.median(abs(x - centre[None]), 0)
        d = energies((data.x - centre[None]) / xp.where(scales > 0, scales, xp.inf)[None])
        found = _moments(data, data.weight / (1 + d / len(centre)), centre)
        centres.append(found[0])
        scatters.append(found[1])
    dof = xp.ones((), classes[0].weight.dtype)
    fit = StudentFit(xp.stack(centres), _regularised(xp.stack(scatters), classes, 0.0), dof)
    for step in range(5):
        fit = em_step(fit, classes, tune_dof=step % 2 == 0)
    return fit


def weighted(x: AnyArray, log_weight: AnyArray) -> Weighted:
    """The snapshots with relative weights. Those without any give way to the weightiest."""
    xp, shifted = namespace(x, log_weight), log_weight - log_weight.max()
    kept = shifted > -40
    x = xp.where(kept[:, None], x, x[xp.argmax(shifted)][None])
    return Weighted(x, xp.where(kept, xp.exp(shifted), 0))
