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
    """A flattened batch of series, with the shapes and labels needed to align other arguments.

    Attributes:
        rows: The series, shape (series, observations, ...), or a list if their lengths differ.
        batch_shape: The batch's shape before it was flattened.
        names: The series' labels.
        axis: The axis of the observations in the caller's array.
        index: The observations' labels, if the series share them.
        indices: The labels of each series' observations, if the series came separately: in a list,
            a dict or a groupby.
        item_names: The names of a list's items, with None for each that has none.
        components: The labels of a multivariate series' columns.
        ends: For rolling windows, the label or else the position of each one's last observation.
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
        """Whether the series differ in length, so that `rows` is a list."""
        return isinstance(self.rows, list)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one observation."""
        return self.rows[0].shape[1:] if self.ragged else self.rows.shape[2:]

    @property
    def dtype(self) -> np.dtype:
        """The floating dtype in which these data are fitted: float32 or float64."""
        return working_dtype(*(self.rows if self.ragged else [self.rows]))

    @property
    def batch_labels(self) -> tuple[Labels, ...]:
        """For each batch axis, the series' names, or None if there are none or two are equal."""
        names = self.names or self.item_names
        given = [name for name in names or () if name is not None]
        return (names if given and len(set(given)) == len(given) else None,) * len(self.batch_shape)

    def places_among(self, names: Names | None, owner: str) -> np.ndarray | None:
        """Each series' position in `names`, as an array of the batch's shape, or None.

        None means that the series are matched by position: either side lacks names, the batch has
        several axes, or it is in the order of `names` already. Raises `ValueError`, which calls the
        holder of `names` `owner`, if they cannot be matched.
        """
        if names is None or self.names is None or len(self.batch_shape) > 1:
            return None
        if is_default(self.names) and not are_integers(names):
            return None
        if (places := positions(names, self.names, owner)) is None:
            return np.array(0) if names == self.names and not self.batch_shape else None
        return places.reshape(self.batch_shape)

    def check_oldest_first(self, name: str) -> None:
        """Raise `ValueError` if any series' time labels go backwards, and warn if a time repeats.

        Labels that only resemble times, such as "Q1 20", are refused only if most steps go
        backwards. Messages call the data `name`.
        """
        for labels in self.indices if self.index is None and self.indices else [self.index]:
            check_oldest_first(name, labels)
