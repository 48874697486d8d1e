"""Reading `fixed`, `bounds` and `init`: their names, and the labels of their arrays."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax

from ncjax.fitting._entries import EntryNames
from ncjax.inputs._containers import DataLike, Names
from ncjax.inputs._labels import Labelled, Labels, is_default, positions, read_labelled
from ncjax.inputs._numbers import Numbers
from ncjax.inputs._panel import Panel
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Entry
from ncjax.runtime._arguments import broadcast_or_explain

Value = TypeVar("Value")
# (lower, upper), with None for no bound.
Pair: TypeAlias = DataLike


class Options(NamedTuple):
    """`fit`'s `fixed`, `bounds` and `init`, keyed by (parameter name, index within it).

    A whole parameter's index is `()`.
    """

    fixed: dict[Entry, Numbers]
    bounds: dict[Entry, Pair]
    init: dict[Entry, Numbers]

    @property
    def constrained(self) -> frozenset[str]:
        """The names of the parameters that the caller fixed or bounded, in whole or in part."""
        return frozenset(name for name, _ in (*self.fixed, *self.bounds))

    @property
    def initialised(self) -> frozenset[str]:
        """The names of the parameters given a starting value in `init`, in whole or in part."""
        return frozenset(name for name, _ in self.init)


def by_entry(
    names: EntryNames, option: str, given: Mapping[str, Value] | None
) -> dict[Entry, Value]:
    """Check the parameter names that key `given`, and rekey it by (parameter name, index).

    A whole parameter's index is `()`, and None gives an empty dict. `option` is the argument's
    name, such as "fixed".
    """
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{option} must be a dict by parameter name, not {type(given).__name__}")
    found: dict[Entry, Value] = {}
    for label, value in (given or {}).items():
        if (entry := names.find(label, option)) in found:
            raise ValueError(f"{option} names {names.label(entry)!r} twice: keep one")
        found[entry] = value
    for name, _ in found:
        if option == "bounds" and not names.model.layout.find(name).boundable:
            raise ValueError(f"a multivariate {name} can be fixed, but not bounded")
    return found


def _is_pair(pair: Pair) -> bool:
    return not isinstance(pair, str | Mapping) and hasattr(pair, "__len__") and len(pair) == 2


def _own_rank(model: BaseModel, entry: Entry) -> int:
    """The number of axes of `entry`, a (parameter name, index) pair, in one series.

    The result is the parameter's rank if the index is `()`, and 0 if it picks one element.
    """
    return 0 if entry[1] else len(model.layout.find(entry[0]).shape)


def _has_any(own: Labels, wanted: Names | range | None) -> bool:
    """Whether an axis's labels, `own`, include any of the `wanted` labels."""
    return own is not None and wanted is not None and not set(own).isdisjoint(wanted)


def _is_of_windows(own: Labels, panel: Panel) -> bool:
    """Whether an axis's labels, `own`, name the panel's rolling windows and not its series.

    They must include some window's end label and no series' name, and not be pandas' default index.
    """
    if own is None or _has_any(own, panel.names):
        return False
    return not is_default(own) and _has_any(own, panel.ends)


def _windows_last(table: Labelled, panel: Panel, rank: int) -> Labelled:
    """Rearrange an option's `table` whose first axis is rolling windows, to put the series first.

    `rank` is the number of the parameter's own axes, which stay last. A table whose first axis is
    not labelled by window ends, or whose second is not the series, is returned unchanged, except
    that one with only windows gains series axes of length 1.
    """
    values, axes = table
    if values.ndim <= rank or not _is_of_windows(axes[0], panel):
        return table
    if values.ndim == rank + 1:
        extra = (None,) * len(panel.batch_shape)
        return Labelled(values[extra], extra + axes)
    if _has_any(axes[1], panel.names):
        return Labelled(values.swapaxes(0, 1), (axes[1], axes[0], *axes[2:]))
    return table


def _own_row(table: Labelled, panel: Panel, rank: int, label: str) -> Labelled:
    """If the panel is one named series, pick that series' row from an option's `table` of several.

    `rank` is the number of the parameter's own axes, and `label` names the option in errors. With
    any other panel, or a table without an axis of series, the table is returned unchanged.
    """
    values, axes = table
    ranks = (rank + 1,) if panel.ends is None else (rank + 1, rank + 2)
    if not panel.names or panel.batch_shape or values.ndim not in ranks:
        return table
    if _is_of_windows(axes[0], panel):
        return table
    if (place := positions(axes[0], panel.names, label)) is not None:
        return Labelled(values[place[0]], axes[1:])
    return Labelled(values[0], axes[1:]) if axes[0] is not None and len(values) == 1 else table


def _wanted_ends(own: Labels, panel: Panel) -> Labels:
    """The window-end labels to align an option's axis of rolling windows to, or None for position.

    `own` are that axis's labels. If the panel's window ends are only positions, they are returned
    only when `own` includes some of them and is not pandas' default index of the windows.
    """
    if not isinstance(panel.ends, range):
        return panel.ends
    is_plain = own is None or (is_default(own) and len(own) == len(panel.ends))
    return tuple(panel.ends) if not is_plain and _has_any(own, panel.ends) else None


def read_options(
    names: EntryNames,
    panel: Panel,
    fixed: Mapping[str, DataLike] | None,
    bounds: Mapping[str, Pair] | None,
    init: Mapping[str, DataLike] | None,
) -> Options:
    """Read `fixed`, `bounds` and `init` as arrays, with labelled axes put in the data's order.

    The result holds the three as dicts keyed by (parameter name, index within it). A value's last
    axes stand for the parameter's, as in broadcasting. A value with no more batch axes than the
    series have applies to all of a series' rolling windows, unless it is labelled by the windows'
    last observations.
    """
    has_windows = panel.ends is not None

    def arranged(option: str, entry: Entry, value: DataLike) -> Numbers:
        label, rank = f"{option}[{names.label(entry)!r}]", _own_rank(names.model, entry)
        own = (names.along(names.model.layout.find(entry[0])),) * rank
        table, series = read_labelled(value, label), panel.batch_labels
        table = _own_row(_windows_last(table, panel, rank), panel, rank, label)
        batch_rank = table.values.ndim - rank
        by_window = has_windows and batch_rank > len(series)
        windows = (_wanted_ends(table.axes[batch_rank - 1], panel),) if by_window else ()
        wanted = series + windows + own
        if isinstance(value, Mapping) and table.values.ndim and wanted[-1:] in ((None,), ()):
            raise ValueError(f"{label} has names, and the data have none to match: pass an array")
        array = table.arranged(wanted, label)
        if has_windows and batch_rank > 0 and not by_window:
            return array.reshape(*array.shape[:batch_rank], 1, *array.shape[batch_rank:])
        return array

    def ends(entry: Entry, pair: Pair) -> Pair:
        label = f"bounds[{names.label(entry)!r}]"
        if not _is_pair(pair):
            raise TypeError(f"{label} must be a pair (lower, upper), not {pair!r}")
        if any(isinstance(end, Mapping) and None in end.values() for end in pair):
            raise TypeError(f"within an end of {label}, give -inf or inf for no bound")
        return [None if end is None else arranged("bounds", entry, end) for end in pair]

    return Options(
        {e: arranged("fixed", e, value) for e, value in by_entry(names, "fixed", fixed).items()},
        {e: ends(e, pair) for e, pair in by_entry(names, "bounds", bounds).items()},
        {e: arranged("init", e, value) for e, value in by_entry(names, "init", init).items()},
    )


def grid_shape(model: BaseModel, options: Options) -> tuple[int, ...]:
    """The broadcast batch shape of the arrays in `fixed`, `bounds` and `init`, or else `()`.

    A single series is fitted once for each element of this shape.
    """
    shapes = {
        f"{option} of {entry[0]}": array.shape[: max(array.ndim - _own_rank(model, entry), 0)]
        for option, given in zip(Options._fields, options, strict=True)
        for entry, value in given.items()
        for array in jax.tree.leaves(value)
        if array.ndim > _own_rank(model, entry)
    }
    return broadcast_or_explain(shapes) if shapes else ()
