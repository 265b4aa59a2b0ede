"""A t law for each class, by weighted EM."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtjax._base.arrays import energies
from mtjax._base.backend import branch, constant, iterate, namespace
from mtjax._base.imports import special
from mtjax._base.kernels import median
from mtjax._base.linalg import inverse_root
from mtjax._base.rows import column_medians, thin
from mtjax._base.types import AnyArray, AnyBool, AnyNumber
from mtjax._method.distances import Mahalanobis
from mtjax._method.scatter import clipped_rows, m_step, regularised, squared_distances
from mtjax._method.scores import StudentScore
from mtjax._method.weighted import effective_size

# The grid for ν, in steps of 1.8, and the factors on the scatter that each is tried with. The score
# changes little within a step, and so many rows are enough to find the right one.
_DOFS, _SCALES, _DOF_ROWS = np.geomspace(0.1, 1000, 17), np.geomspace(1 / 30, 3, 15), 512
# Few are enough, since each solves for the scale, and a shape is quick to settle.
_STEPS = 5
# A distance is held below this, so that its products stay finite in float32.
_FARTHEST = 1e12


class Weighted(NamedTuple):
    """One class's snapshots, `(N, p)`, and their weights. A weightless one must be finite."""

    x: AnyArray
    weight: AnyArray

    @classmethod
    def of(cls, x: AnyArray, log_weight: AnyArray) -> "Weighted":
        """With relative weights. The weightiest row stands in for those that have none."""
        xp, shifted = namespace(x, log_weight), log_weight - constant(log_weight.max())
        kept = shifted > -40
        x = xp.where(kept[:, None], x, x[xp.argmax(shifted)][None])
        return cls(x, xp.where(kept, xp.exp(shifted), 0))


class StudentFit(NamedTuple):
    """Both classes' centres, `(2, p)`, and scatters, `(2, p, p)`, with the ν that they share."""

    centres: AnyArray
    scatters: AnyArray
    dof: AnyArray

    def distances(self, k: int, x: AnyArray) -> AnyArray:
        """The squared Mahalanobis distances from class k."""
        found = squared_distances(x - self.centres[k][None], self.scatters[k])
        return namespace(found).fmin(found, _FARTHEST)

    def log_ratios(self, x: AnyArray, past: int) -> AnyArray:
        """`score(past)` at the rows, up to a gain and an offset, in NumPy or JAX."""
        xp = namespace(self, x)
        total = xp.zeros_like(x[:, 0].real)
        for k, sign in enumerate((1, -1)):
            y = (x - self.centres[k][None]) @ inverse_root(self.scatters[k]).T
            for size, factor in ((x.shape[1], sign), (past, -sign))[: 1 + bool(past)]:
                d = xp.fmin(energies(y[:, :size]), _FARTHEST)
                total = total + factor * (self.dof + size) * xp.log(self.dof + d)
        return total

    def score(self, past: int = 0) -> StudentScore:
        """The log ratio of the two densities, given the first `past` coordinates."""
        xp, channels = namespace(self.scatters), self.centres.shape[1]
        share = 1.0 if xp.iscomplexobj(self.scatters) else 0.5
        log_dets, both = xp.linalg.slogdet(self.scatters)[1], xp.ones(2, self.dof.dtype)
        log_dets = (
            log_dets - xp.linalg.slogdet(self.scatters[:, :past, :past])[1] if past else log_dets
        )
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
            past=past,
        )


def _likeliest_dof(distances: Sequence[AnyArray], classes: Sequence[Weighted]) -> AnyArray:
    """ν from a grid, each with the scale that suits it."""
    xp, dtype = namespace(distances), distances[0].dtype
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


def _likeliest_scale(d: AnyArray, weight: AnyArray, dof: AnyArray, channels: int) -> AnyArray:
    """The factor on a scatter, by Newton's method. EM alone is slow to find it in heavy tails."""
    xp, weight = namespace(d), weight / weight.sum()

    def step(scale: AnyArray) -> tuple[AnyArray, AnyBool]:
        share = d / (d + dof * scale)
        excess, slope = weight @ share - channels / (dof + channels), weight @ (share * (1 - share))
        return scale * xp.exp(xp.clip(excess / (slope + 1e-12), -2, 2)), np.False_

    return iterate(step, xp.ones((), d.dtype), 3)


class Expectation(NamedTuple):
    """EM's first half: each row's distance from its own class, `(N,)` for each, under a last fit.

    A fold's fit is the second half without that fold's rows, so all folds share the first.
    """

    classes: Sequence[Weighted]
    centres: AnyArray
    distances: Sequence[AnyArray]
    dof: AnyArray

    @classmethod
    def of(
        cls, fit: StudentFit, classes: Sequence[Weighted], *, tune_dof: AnyBool
    ) -> "Expectation":
        """The distances under this fit at its likeliest scale, and with `tune_dof` likeliest ν."""
        found = [fit.distances(k, data.x) for k, data in enumerate(classes)]
        dof = branch(tune_dof, lambda: _likeliest_dof(*constant((found, classes))), lambda: fit.dof)
        distances = [
            d / _likeliest_scale(d, data.weight, dof, data.x.shape[1])
            for d, data in zip(found, classes, strict=True)
        ]
        return cls(classes, fit.centres, distances, dof)

    def maximised(self, pooling: AnyNumber, kept: Sequence[AnyNumber] = (1, 1)) -> StudentFit:
        """The next fit, from the rows that are `kept`. Each scatter is drawn by at least `pooling`
        towards a shape that both share, at its own level."""
        xp, weights, steps = namespace(self), [], []
        for k, (x, weight) in enumerate(self.classes):
            weights.append(weight * kept[k])
            steps.append(m_step(x - self.centres[k][None], self.distances[k], weights[k], self.dof))
        variances = xp.stack([step.cov.diagonal().real for step in steps])
        overall = variances.sum(0)
        scatters = regularised(
            [step.cov for step in steps],
            [effective_size(xp.add(weight, 1e-15)) for weight in weights],
            levels=(variances / xp.where(overall > 0, overall, 1)[None]).mean(1) + 1e-12,
            pooling=pooling,
        )
        centres = self.centres + xp.stack([step.mean for step in steps])
        return StudentFit(centres, xp.stack(scatters), self.dof)


def fit_students(classes: Sequence[Weighted]) -> StudentFit:
    """The weighted t fits, from a start at each class's medians."""
    xp, centres, distances = namespace(classes), [], []
    for data in classes:
        x = thin(data.x, _DOF_ROWS)
        centres.append(column_medians(x))
        scales = median(xp.abs(x - centres[-1][None]).T)
        inverse = xp.where(scales > 0, 1 / xp.where(scales > 0, scales, 1), 0)
        standard = clipped_rows((data.x - centres[-1][None]) * inverse[None])
        distances.append(energies(standard) / len(scales))

    def step(state: tuple[StudentFit, AnyBool]) -> tuple[tuple[StudentFit, AnyBool], AnyBool]:
        fit, tune_dof = state
        return (
            Expectation.of(fit, classes, tune_dof=tune_dof).maximised(0),
            xp.logical_not(tune_dof),
        ), np.False_

    first = Expectation(classes, xp.stack(centres), distances, xp.ones((), distances[0].dtype))
    start: tuple[StudentFit, AnyBool] = (first.maximised(0), np.True_)
    return iterate(step, start, _STEPS)[0]
