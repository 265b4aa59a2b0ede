"""Choosing the width from a grid."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mtjax._base.pytree import Pytree, as_tree
from mtjax._base.recordings import thin
from mtjax._fused.widths import laws
from mtjax._method.families import MTFunction
from mtjax._method.radial import Gaussian
from mtjax._search.cross_fit import scored
from mtjax._search.guarded_loss import Found, Summary, Task, losses
from mtjax._search.samples import at_each_row

_GRID = 20
_FOLDS = 4


def with_width(u: Any, width: Any) -> MTFunction:
    """u with another width."""
    replace = getattr(type(u), "_replace", dataclasses.replace)
    return replace(u, width=width)


def has_width(u: MTFunction) -> bool:
    """Whether u is a record with the fields `width` and `distance`."""
    names = getattr(u, "_fields", None) or getattr(u, "__dataclass_fields__", ())
    return "width" in names and "distance" in names


def width_range(distance: Any, recordings: Any) -> tuple[float, float, float]:
    """A width too narrow for both classes, a moderate one, and one too wide to matter."""
    return _range_of([at_each_row("The distance", as_tree(distance), x) for x in recordings])


def _range_of(distances: list[Any]) -> tuple[float, float, float]:
    both = [thin(np.asarray(d), 2048) for d in distances]
    both = [d[d > 0].astype(float) for d in both]
    if not all(len(d) and np.median(d) < np.inf for d in both):
        raise ValueError(
            "The distance is zero or not finite on most of a recording, so no width can be "
            "chosen. Check that the data has noise in it, and that a scatter is positive "
            "definite; or use family=Constant."
        )
    typical = np.sqrt(max(np.median(d) for d in both))
    narrow = np.sqrt(min(np.quantile(d, 0.05, method="lower") for d in both)) / 3
    return float(narrow), float(1.5 * typical), float(16 * typical)


def _sweep(task: Task, u: MTFunction, widths: np.ndarray, *, folds: int) -> Summary:
    """The summary at each width, on the host, with learned scores judged on so many folds."""
    if not task.model._learns():
        return jax.device_get(_compiled_sweep(task, u, widths))
    members = (with_width(u, np.asarray(width)) for width in widths)
    pairs = (scored(task.model, member, task.samples, folds=folds)[1] for member in members)
    summaries = [jax.device_get(_summarise(task, part)) for part in pairs]
    return Summary(*np.transpose(summaries))


_summarise = jax.jit(Task.summarise)


@jax.jit
def _compiled_sweep(task: Task, u: MTFunction, widths: Array) -> Summary:
    samples: Any = task.samples
    if type(u) is Gaussian and samples[0].scores is not None and not task.dependent:
        members = u._replace(width=widths)
        estimates = [laws(members, part.distances, part.scores, task.n) for part in samples]
        return task.summary_of(estimates, samples)

    def at(width: Array) -> Summary:
        return task.summarise(scored(task.model, with_width(u, width), samples)[1])

    return lax.map(at, widths)


def admissible(summaries: Summary) -> np.ndarray:
    """Which candidates have finite estimates and weights that have not collapsed."""
    finite = np.isfinite(np.stack(summaries)).all(0)
    if not finite.any():
        raise ValueError(
            "The objective is not finite for any MT-function tried. Check the family with "
            "check_family; with Learned, use the default shrinkage; with KnownMoments, give "
            "positive definite covariances."
        )
    collapse = np.where(finite, summaries.collapse, np.inf)
    return collapse <= max(0, collapse.min())


def best_width(task: Task, u: Any) -> tuple[Found, Task]:
    """The default search, and the task as it adapted it."""
    if task.samples[0].distances is None:
        narrow, _, wide = width_range(u.distance, [sample.x for sample in task.samples])
    else:
        narrow, _, wide = _range_of([sample.distances for sample in task.samples])
    dtype = jnp.finfo(task.samples[0].x.dtype).dtype
    widths = np.append(np.geomspace(narrow, wide, _GRID - 1), np.inf).astype(dtype)
    summaries = _sweep(task, u, widths, folds=_FOLDS)
    allowed = admissible(summaries)
    adapted = task.adapted(Summary(*(part[allowed] for part in summaries)))

    def judge(summaries: Summary) -> np.ndarray:
        return np.stack(jax.device_get(losses(adapted, summaries)))

    def choose(summaries: Summary, loss: np.ndarray, limit: np.ndarray) -> int:
        # The outliers that a wider u lets in may be too rare to show in training, so the
        # narrowest width that is as good as the best is the safest.
        loss = np.where(admissible(summaries) & np.isfinite(loss), loss, np.inf)
        best = int(np.argmin(loss))
        return min(np.flatnonzero(loss <= limit[best]).tolist(), default=best)

    coarse = judge(summaries)
    index = choose(summaries, *coarse)
    step = widths[1] / widths[0]
    centre = min(widths[index], widths[-2] * step**2)
    finer = (centre * step ** np.linspace(-1.05, 1.05, _GRID)).astype(dtype)
    extra = _sweep(task, u, finer, folds=_FOLDS)
    order = np.argsort(np.append(widths, finer))
    widths, judged = np.append(widths, finer)[order], np.hstack([coarse, judge(extra)])[:, order]
    summaries = Summary(*(np.append(a, b)[order] for a, b in zip(summaries, extra, strict=True)))
    width = widths[choose(summaries, *judged)]
    text = f"line search over {len(widths)} widths"
    return Found(
        with_width(u, np.asarray(width)), text, judged[0].tolist(), widths.tolist()
    ), adapted


class LineSearch(Pytree):
    """Choose the width of a family, and leave its other parameters as they are.

    Args:
        widths: `(K,)`. They are used as they are, on all the training data, as in the paper: the
            one with the lowest `objective` wins. By default the widths are log-spaced around the
            data's scale, include ∞ (a constant u) and are refined; those whose weights collapse
            are left out, and the narrowest that is as good as the best is taken.
    """

    widths: ArrayLike | None = None

    def _is_guarded(self) -> bool:
        return self.widths is None

    def _run(self, task: Task, u: MTFunction, key: Array, *, given: bool) -> Found:
        if not has_width(u):
            raise ValueError(
                f"LineSearch needs the fields width and distance, which {type(u).__name__} lacks. "
                "Use GradientAscent or GreedySearch."
            )
        if self.widths is None:
            return best_width(task, u)[0]
        widths = np.atleast_1d(np.asarray(self.widths, jnp.finfo(task.samples[0].x.dtype).dtype))
        if widths.ndim != 1 or not len(widths) or not (widths > 0).all():
            raise ValueError(f"widths must be a list of positive numbers, but is {self.widths}.")
        summaries = _sweep(task, u, widths, folds=0)
        admissible(summaries)
        loss = np.asarray(losses(task, summaries)[0])
        chosen = with_width(u, np.asarray(widths[np.nanargmin(loss)]))
        return Found(
            chosen, f"line search over {len(widths)} widths", loss.tolist(), widths.tolist()
        )
