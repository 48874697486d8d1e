"""The caller's batch of series, flattened."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from ncjax.inputs._containers import Names
from ncjax.inputs._labels import Labels, are_integers, is_default, positions
from ncjax.inputs._numbers import working_dtype
from ncjax.inputs._times import check_oldest_first

# An array of (series, observations, ...), a `RowView` of one, or a list of each series' array.
Rows: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Panel:
    """The series, with what it takes to read other arguments alike.

    Attributes:
        rows: The series.
        batch_shape: The batch's shape before it was flattened.
        names: The series' labels.
        axis: Where the observations were in the caller's array.
        index: The observations' labels, if the series share them.
        indices: Each series' own, if they came one by one: in a list, a dict or a groupby.
        item_names: A list's items' names, with None for each that has none.
        components: The labels of a multivariate series' columns.
        ends: For windows, the label or else the place of each one's last observation.
    """

    rows: Rows
    batch_shape: tuple[int, ...]
    names: Names | None = None
    axis: int = -1
    index: Labels = None
    indices: list[Labels] | None = None
    item_names: Names | None = None
    components: Names | None = None
    ends: Names | range | None = None

    @property
    def ragged(self) -> bool:
        """Whether the lengths differ, so that `rows` is a list."""
        return isinstance(self.rows, list)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation."""
        return self.rows[0].shape[1:] if self.ragged else self.rows.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the fit."""
        return working_dtype(*(self.rows if self.ragged else [self.rows]))

    @property
    def batch_labels(self) -> tuple[Labels, ...]:
        """Those of the batch's axes. Names that repeat tell no series from another."""
        names = self.names or self.item_names
        given = [name for name in names or () if name is not None]
        return (names if given and len(set(given)) == len(given) else None,) * len(self.batch_shape)

    def places_among(self, names: Names | None, owner: str) -> np.ndarray | None:
        """Where each series is among the names of `owner`, in the batch's shape.

        It is None if the series go by position, which they do unless both sides have names.
        """
        if names is None or self.names is None or len(self.batch_shape) > 1:
            return None
        if is_default(self.names) and not are_integers(names):
            return None
        if (places := positions(names, self.names, owner)) is None:
            return np.array(0) if names == self.names and not self.batch_shape else None
        return places.reshape(self.batch_shape)

    def check_oldest_first(self, name: str) -> None:
        """Raise if any series' times fall, and warn if one repeats."""
        for labels in self.indices if self.index is None and self.indices else [self.index]:
            check_oldest_first(name, labels)
