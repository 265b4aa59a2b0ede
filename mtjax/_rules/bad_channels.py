"""Leaving out of a fit the channels that its recordings mark as bad."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mtjax._base.pytree import replace
from mtjax._base.warn import FitWarning, warn
from mtjax._data.recording import Names, bad_channels, by_name, names_of
from mtjax._models.model import Model

ModelT = TypeVar("ModelT", bound=Model)
# The models' fields that have an entry for each channel, and along which axis.
_CHANNEL_AXES = {"steering": 0, "a0": 0, "a1": 0, "steerings": -1, "delays": -1}


class GoodChannels(NamedTuple):
    """Those to fit on, among all of the first recording's. Without bad ones both are empty."""

    names: Names = ()
    among: Names = ()

    @classmethod
    def of(cls, *recordings: object) -> "GoodChannels":
        """The channels that none of these recordings marks as bad."""
        among, bad = names_of(recordings[0]) or (), set().union(*map(bad_channels, recordings))
        names = tuple(name for name in among if name not in bad)
        if among and not names:
            raise ValueError('Every channel is marked as bad. Check info["bads"].')
        return cls(names, among) if names != among else cls()

    @classmethod
    def at(cls, places: Sequence[int], count: int) -> "GoodChannels":
        """Those at these places, among so many that need have no names."""
        return (
            cls(tuple(map(str, places)), tuple(map(str, range(count))))
            if len(places) < count
            else cls()
        )

    def unless_built_for_all(self, model: Model | None, *others: object) -> "GoodChannels":
        """None are left out, with a warning, if the fit has any of these other parts, or a model
        whose arrays cannot be cut. They may expect all the channels."""
        if not self.names:
            return self
        kept = [
            value
            for name, value in (vars(model) if model else {}).items()
            if name not in (*_CHANNEL_AXES, "coordinates")
        ]
        is_sized = any(len(self.among) in np.shape(leaf) for leaf in jax.tree.leaves(kept))
        if not (is_sized or any(map(callable, kept)) or any(part is not None for part in others)):
            return self
        warn(
            f"The channels {self._bad} are marked as bad, but are kept, since the model or an "
            "option may be built for all the channels. To leave them out, drop them yourself.",
            FitWarning,
        )
        return GoodChannels()

    @property
    def _bad(self) -> list[str]:
        return [name for name in self.among if name not in self.names]

    def notes(self) -> list[str]:
        """What the report says of them."""
        return [f"The channels {self._bad} are marked as bad, and were left out."] * bool(
            self.names
        )

    def of_recording(self, x: Any) -> Any:
        """x, or each in a list, with these channels alone."""
        if not self.names or x is None:
            return x
        if names_of(x):
            return by_name(x, self.names, "one recording", "the first")
        if isinstance(x, list | tuple) and np.ndim(x[0]) > 1:
            return [self.of_vectors(part, -1) for part in x]
        return self.of_vectors(x, -1)

    def of_vectors(self, vectors: Any, axis: int = 0) -> Any:
        """Their entries for these channels, if they have one for each of all."""
        if not self.names or not np.ndim(vectors) or np.shape(vectors)[axis] != len(self.among):
            return vectors
        return np.take(vectors, [self.among.index(name) for name in self.names], axis)

    def of_model(self, model: ModelT) -> ModelT:
        """The model, with its vectors cut to these channels."""
        if not self.names:
            return model
        fields = vars(model).keys() & _CHANNEL_AXES.keys()
        cut = {name: self.of_vectors(vars(model)[name], _CHANNEL_AXES[name]) for name in fields}
        return replace(model, **cut)
