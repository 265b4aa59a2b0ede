"""A recording in contiguous blocks, and what is shared by the ways of leaving some out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from mtjax._base.kernels import median
from mtjax._base.recordings import thin
from mtjax._base.types import Index
from mtjax._method.weighted import Pairs, weighted_mean

# With many blocks, each fold's score is close to the final one.
BLOCKS = 32
_ANCHORS = 256


class Partition(NamedTuple):
    """Where a recording's blocks start, then its end, and the rows that every fold scores."""

    edges: Int[Array | np.ndarray, " BLOCKS+1"]
    anchors: Int[Array | np.ndarray, " anchors"]

    @classmethod
    def of(cls, size: int) -> "Partition":
        """For a recording of this length."""
        edges = np.minimum(-(-np.arange(BLOCKS + 1) * size // min(BLOCKS, size)), size)
        return cls(edges.astype(np.int32), thin(np.arange(size, dtype=np.int32), _ANCHORS))

    def rows(self, values: Array, block: Index) -> Array:
        """A block's rows, and some after it, of what `with_room` has lengthened."""
        return lax.dynamic_slice_in_dim(
            values, jnp.asarray(self.edges)[block], len(values) // (BLOCKS + 1)
        )

    def join(
        self, parts: Float[Array, "BLOCKS rows ..."], length: int
    ) -> Float[Array, "length ..."]:
        """The inverse of `rows`, with zeros or stray values as padding."""

        def place(block: Array, whole: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, parts[block], jnp.asarray(self.edges)[block], 0
            )

        blank = jnp.zeros(((BLOCKS + 1) * parts.shape[1], *parts.shape[2:]), parts.dtype)
        return lax.fori_loop(0, BLOCKS, place, blank)[:length]


def with_room(values: Array) -> Array:
    """The rows, followed by zeros so that the longest block can be cut from any start."""
    extra = (BLOCKS + 1) * -(-len(values) // BLOCKS) - len(values)
    return jnp.pad(values, [(0, extra)] + [(0, 0)] * (values.ndim - 1))


def shifts_to_agree(
    log_weight: Float[Array, "*batch anchors"], scores: Float[Array, "*batch folds anchors"]
) -> Float[Array, "*batch folds"]:
    """What to add to each fold's score to agree with the last one on average over the class.

    An offset between folds would pass for spread. The differences are held near their median, so
    that one outlier cannot shift a whole fold.
    """
    gaps = scores[..., -1:, :] - scores
    centre = median(gaps)[..., None]
    reach = 50 * median(jnp.abs(gaps - centre))[..., None]
    log_weight = jnp.maximum(log_weight, jnp.finfo(scores.dtype).min)[..., None, :]
    return weighted_mean(Pairs(log_weight, jnp.clip(gaps, centre - reach, centre + reach)))[0]
