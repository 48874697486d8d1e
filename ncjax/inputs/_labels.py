"""Arrays with labels on their axes, and putting one in the order of another."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ncjax.inputs._containers import (
    DataLike,
    NamedItems,
    Names,
    columns_of_frame,
    is_pandas,
    is_xarray,
    labels_of_xarray,
    with_stored_index,
)
from ncjax.inputs._numbers import Numbers, as_numbers, side_by_side, stack

if TYPE_CHECKING:
    import pandas

# The labels of one axis. A pandas index is kept as one, since a tuple of dates is slow to make.
Labels: TypeAlias = "pandas.Index | Names | None"

# An error lists this many labels.
SHOWN = 5


class Labelled(NamedTuple):
    """An array with the labels of the container that it came from.

    Attributes:
        values: The array.
        axes: The labels of each axis, with None for an axis that has none.
    """

    values: Numbers
    axes: tuple[Labels, ...]

    def arranged(self, wanted: Sequence[Labels], name: str) -> Numbers:
        """The values, with their last axes selected and reordered to match the `wanted` labels.

        An axis is left alone if either side has no labels. Raises `ValueError`, which calls the
        array `name`, if the labels cannot be matched.
        """
        values = self.values
        for axis in range(-min(len(wanted), values.ndim), 0):
            if (order := positions(self.axes[axis], wanted[axis], name)) is not None:
                values = values.take(order, axis=axis)
        return values


def _read_dict(mapping: Mapping, name: str) -> Labelled:
    """Read a dict as an array with a column for each key or, for a dict of dicts, a row for each.

    Dicts are aligned by key, and items that are all pandas Series by label. Any other items go by
    position, and Series among them must then share one index.
    """
    items = list(mapping.values())
    if items and all(is_pandas(item) and item.ndim == 1 for item in items):
        return read_labelled(sys.modules["pandas"].DataFrame(dict(mapping)), name)
    if items and all(isinstance(item, Mapping) for item in items):  # A row for each key.
        rows = [_read_dict(item, name) for item in items]
        values = stack([row.arranged(rows[0].axes, name) for row in rows])
        return Labelled(values, (tuple(mapping), *rows[0].axes))
    indices = [item.index for item in items if is_pandas(item)]
    if not all(same_labels(index, indices[0]) for index in indices):
        raise ValueError(f"the Series in {name} must have one index, if arrays are beside them")
    values = side_by_side(NamedItems(tuple(mapping), items), name)
    rows_labels = (indices[0] if indices else None,) * (values.ndim - 1)
    return Labelled(values, (*rows_labels, tuple(mapping)))


def read_labelled(value: DataLike, name: str) -> Labelled:
    """Read any container of numbers as an array with labels. Errors call it `name`.

    The result is the array and each axis's labels, with None for an axis that has none. The keys of
    a dict of numbers or series label the last axis.
    """
    if isinstance(value, Mapping):
        return _read_dict(value, name)
    if is_pandas(value := with_stored_index(value)):
        return Labelled(as_numbers(value, name), tuple(value.axes))
    if is_xarray(value):
        return Labelled(as_numbers(value.data, name), labels_of_xarray(value))
    if columns := columns_of_frame(value):
        return Labelled(side_by_side(columns, name), (None, columns.names))
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):  # Records.
        values, axes = _read_dict(dict(enumerate(value)), name)
        return Labelled(values, (None, *axes[1:]))
    if isinstance(value, list | tuple) and (rows := [row for row in value if is_pandas(row)]):
        if not all(all(map(same_labels, row.axes, rows[0].axes)) for row in rows):
            raise ValueError(f"the items of {name} must all have the same labels, in one order")
        values = as_numbers(value, name)
        return Labelled(values, (None, *rows[0].axes))
    values = as_numbers(value, name)
    return Labelled(values, (None,) * values.ndim)


def listed(labels: Sequence[object]) -> str:
    """The first few labels, for a message."""
    return ", ".join(map(str, labels[:SHOWN])) + ", …" * (len(labels) > SHOWN)


def same_labels(first: Labels, second: Labels) -> bool:
    """Whether two axes have the same labels in the same order, or both have none."""
    if first is None or second is None:
        return first is second
    if not isinstance(first, tuple) and not isinstance(second, tuple):
        return first.equals(second)
    return tuple(first) == tuple(second)


def are_integers(labels: "pandas.Index | Names") -> bool:
    """Whether every label is an integer."""
    if isinstance(labels, tuple):
        return all(isinstance(label, int | np.integer) for label in labels)
    return labels.dtype.kind in "iu"


def is_default(labels: "pandas.Index | Names") -> bool:
    """Whether the labels are pandas' default index: 0, 1, 2 and so on."""
    return are_integers(labels) and np.array_equal(np.asarray(labels), np.arange(len(labels)))


def _look_up(own: "pandas.Index | Names", wanted: "pandas.Index | Names") -> np.ndarray:
    """Each wanted label's position in `own`, whose labels must be distinct, or −1 if absent."""
    if not isinstance(own, tuple) and not isinstance(wanted, tuple):
        return own.get_indexer(wanted)
    places = {label: place for place, label in enumerate(own)}
    return np.array([places.get(label, -1) for label in wanted], int)


def positions(own: Labels, wanted: Labels, name: str) -> np.ndarray | None:
    """The indices that put the labels `own`, of the argument `name`, in the `wanted` order.

    The result is None if no reordering applies: the labels agree already, or either side has none.
    Pandas' default 0, 1, 2… count as no labels, unless the wanted labels are integers too.

    Raises:
        ValueError: If `own` repeats a label, or lacks a wanted one.
    """
    if own is None or wanted is None or same_labels(own, wanted):
        return None
    if is_default(own) and not are_integers(wanted):
        return None
    remedy = "relabel it, or pass a plain array to go by position"
    if not (len(set(own)) == len(own) if isinstance(own, tuple) else own.is_unique):
        raise ValueError(f"{name} repeats labels, so they must be in the data's order: {remedy}")
    order = _look_up(own, wanted)
    if len(lacking := np.flatnonzero(order < 0)):
        shown = listed([wanted[i] for i in lacking[: SHOWN + 1]])
        raise ValueError(f"{name} is matched by label, and lacks {shown}: {remedy}")
    if not isinstance(own, tuple) and is_default(own) and len(own) == len(wanted):
        # The labels may mean nothing, as when a scaler has renumbered shuffled rows.
        message = (
            f"{name} has pandas' default labels, and was reordered to match the data's: if it "
            "was already in the data's order, pass a plain array; if not, reorder it with .loc"
        )
        warnings.warn(message, stacklevel=2)
    return order


def shared_columns(tables: list[Labelled], name: str) -> tuple[list[Numbers], Names | None]:
    """Put several tables' columns in one order. Return the arrays, and the column names or None.

    Tables with different sets of names are matched by position, and the names are then None. That
    raises `ValueError` if any name appears at two different positions.
    """
    named = [tuple(table.axes[-1]) for table in tables if table.axes[-1] is not None]
    if len(set(map(frozenset, named))) == 1:
        rest = (None,) * (tables[0].values.ndim - 1)
        return [table.arranged((*rest, named[0]), name) for table in tables], named[0]
    places = {pair for names in named for pair in enumerate(names)}
    if len(places) > len({label for _, label in places}):
        kinds = list(dict.fromkeys(named))[:SHOWN]
        raise ValueError(f"the items of {name} must have the same columns, not {kinds}")
    return [table.values for table in tables], None
