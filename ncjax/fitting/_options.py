"""Checking `fixed`, `bounds`, `init` and the search's options, and laying them out by series."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ncjax.distributions._constraints import POSITIVE, Interval, require
from ncjax.fitting._entries import EntryNames
from ncjax.fitting._recipe import SearchOptions
from ncjax.inputs._containers import DataLike, Names
from ncjax.inputs._labels import Labelled, Labels, is_default, positions, read_labelled
from ncjax.inputs._numbers import Numbers, as_numbers
from ncjax.inputs._panel import Panel
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Constraints, Entry, Kind, Parameter
from ncjax.optimize._minimise import Limits
from ncjax.optimize._newton import newton
from ncjax.optimize._search import NEWTON_STEPS
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._devices import unsharded
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._trees import is_traced

Value = TypeVar("Value")
# (lower, upper), with None for no bound.
Pair: TypeAlias = DataLike

# Other optimisers need far more steps than Newton's method.
OTHER_STEPS = 5000
# In units of the log-likelihood: far below any statistical meaning, and above rounding.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-8, 1e-4
# A count of steps is an int32, with room to add one.
MOST_STEPS = 2**30


class SearchSettings(NamedTuple):
    """The optimiser and stopping rule of a call, with defaults filled in.

    Attributes:
        optimizer: The caller's optimiser, or `newton()`.
        limits: The step limit and tolerance, from the caller or by default.
        given: The options that the caller set, except any that are being traced.
    """

    optimizer: optax.GradientTransformation
    limits: Limits
    given: SearchOptions


def read_search(
    optimizer: optax.GradientTransformation | None,
    max_steps: int | None,
    tol: float | None,
    dtype: np.dtype,
) -> SearchSettings:
    """Check `optimizer`, `max_steps` and `tol`, and fill in their defaults.

    The result holds the optimiser, the step limit and tolerance as arrays, and a dict of the
    untraced options that the caller set.
    """
    given = SearchOptions()
    if optimizer is not None and optimizer is not newton():
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}"
            )
        given["optimizer"] = optimizer
    if max_steps is not None and not is_traced(max_steps):
        if not isinstance(max_steps, int | np.integer) or max_steps < 0:
            raise ValueError(
                f"max_steps must be a whole number of at least 0, but is {max_steps!r}"
            )
        max_steps = given["max_steps"] = min(int(max_steps), MOST_STEPS)
    if tol is not None and not is_traced(tol):
        POSITIVE.check("tol", tol)
        given["tol"] = float(tol)

    if max_steps is None:
        max_steps = OTHER_STEPS if "optimizer" in given else NEWTON_STEPS
    if tol is None:
        tol = DOUBLE_TOLERANCE if dtype == np.float64 else SINGLE_TOLERANCE
    xp = jnp if is_traced(max_steps, tol) else np
    limits = Limits(max_steps=xp.asarray(max_steps, np.int32), tolerance=xp.asarray(tol, dtype))
    return SearchSettings(optimizer=given.get("optimizer", newton()), limits=limits, given=given)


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


def _per_series(value: DataLike, label: str, shape: tuple[int, ...]) -> Numbers:
    """Convert `value` to a float array broadcast to `shape`, except that a scalar stays 0-d.

    A value that is not traced stays on the host, in float64. `label` names the value in errors.
    """
    array = as_numbers(value, label)
    # These tables are small, and are packed side by side with others that lie on no mesh.
    array = unsharded(array).astype(float) if is_traced(array) else np.asarray(array, dtype=float)
    try:
        return array if array.ndim == 0 else array.__array_namespace__().broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{label} must be a number or broadcast to the shape {shape}, not {array.shape}"
        ) from None


def _within(interval: Interval, value: Numbers, label: str) -> Numbers:
    """Return `value`, checked to lie in `interval`, or raise a ValueError that names `label`.

    A traced value cannot raise, so its elements outside the interval become NaN.
    """
    interval.check(label, value)
    return jnp.where(interval.contains(value), value, jnp.nan) if is_traced(value) else value


def _bounds(parameter: Parameter, pair: Pair, shape: tuple[int, ...]) -> list[Numbers]:
    """Check a parameter's `(lower, upper)` bounds, and return them as scalars or arrays of `shape`.

    Each is clipped to the widest range that the search allows, and None stands for that range's
    end. A Cholesky factor's bounds are not checked, and fill a lower triangle of its own shape.
    """
    label = f"bounds[{parameter.name!r}]"
    if parameter.kind is Kind.SCALE_MATRIX:  # The entries above the diagonal are fixed at 0.
        return [np.tril(np.full(parameter.shape, end)) for end in pair]
    closure = Interval(parameter.allowed.lower, parameter.allowed.upper, closed=True)
    widest = parameter.widest or parameter.bounds
    ends = [
        _within(closure, _per_series(wide if end is None else end, label, shape), label)
        for end, wide in zip(pair, widest, strict=True)
    ]
    if not is_traced(ends):
        require(ends[0] <= ends[1], f"the lower end of {label} must not pass the upper", ends[0])
    return [end.clip(*widest) for end in ends]


def _check_together(model: BaseModel, options: Options) -> None:
    """Raise if the fixed parameter values, or a scale matrix's start, define no valid distribution.

    Traced values, and single fixed elements of an array, are not checked.
    """
    fixed = {name: value for (name, index), value in options.fixed.items() if not index}
    factors = model.layout.named(Kind.SCALE_MATRIX)
    matrices = {name: value for (name, _), value in options.init.items() if name in factors}
    for given in (fixed, matrices):
        if given and not is_traced(given):
            model.check_together({name: as_numbers(value, name) for name, value in given.items()})


def read_constraints(
    names: EntryNames, batch_shape: tuple[int, ...], options: Options
) -> Constraints:
    """Convert `fixed`, `bounds` and `init` to tables of lower bounds, upper bounds and starts.

    Each table is (series, scalar parameters). A fixed parameter has equal bounds, and a start that
    was not given is NaN. A value that is not allowed raises a ValueError, unless it is traced.
    """
    if any(options):
        return _read(names, batch_shape, options)
    defaults = _defaults(names.model)
    shape = len(defaults), math.prod(batch_shape), defaults.shape[-1]
    return Constraints._make(np.broadcast_to(defaults, shape))


@functools.lru_cache
def _defaults(model: BaseModel) -> np.ndarray:
    """The model's default lower bounds, upper bounds and NaN starts, (3, 1, scalar parameters)."""
    return np.array(_read(EntryNames(model, None, None, None), (), Options({}, {}, {})))


def _setting(
    parameter: Parameter, entry: Entry, batch_shape: tuple[int, ...], options: Options
) -> list[Numbers]:
    """The `[lower bound, upper bound, start]` that the options or defaults give to `entry`.

    `entry` is (parameter name, index). For a single element, `parameter` must describe it as a
    scalar. A fixed value becomes both bounds, and a start that was not given is NaN.
    """
    name, shape = parameter.name, batch_shape + parameter.shape
    lower, upper = _bounds(parameter, options.bounds.get(entry, parameter.bounds), shape)
    start = _per_series(options.init.get(entry, np.nan), f"init[{name!r}]", shape)
    if entry in options.fixed:
        label = f"fixed[{name!r}]"
        value = _within(parameter.allowed, _per_series(options.fixed[entry], label, shape), label)
        if entry in options.bounds and not is_traced(value, lower, upper):
            require((lower <= value) & (value <= upper), f"{label} must be in its bounds", value)
        lower = upper = value
    return [lower, upper, start]


def _check_start(
    names: EntryNames, parameter: Parameter, setting: list[Numbers], options: Options
) -> None:
    """Raise if a parameter's start is outside its bounds. `setting` is `[lower, upper, start]`.

    Fixed elements and traced values are not checked.
    """
    if parameter.name not in options.initialised or is_traced(setting):
        return
    whole: Entry = parameter.name, ()
    entries = [whole]
    if any(name == parameter.name and index for given in options for name, index in given):
        entries = [(parameter.name, index) for index in np.ndindex(parameter.shape)]
    arrays: tuple[Numbers, ...] = np.broadcast_arrays(*setting)
    for entry in entries:
        if entry in options.fixed or (whole in options.fixed and entry not in options.bounds):
            continue
        lower, upper, start = (array[..., *entry[1]] for array in arrays)
        label, is_unset = f"init[{names.label(entry)!r}]", np.isnan(start)
        ends = f"[{np.min(lower, initial=np.inf):g}, {np.max(upper, initial=-np.inf):g}]"
        inside = (lower <= start) & (start <= upper)
        require(inside | is_unset, f"{label} must be valid and in {ends}", start)
        allowed = parameter.allowed
        require(
            allowed.contains(start) | is_unset, f"{label} must be valid and in {allowed}", start
        )


def _with_entry(whole: Numbers, shape: tuple[int, ...], entry: Entry, value: Numbers) -> Numbers:
    """A copy of `whole`, an array parameter's bound or start, with one element set to `value`.

    `shape` is the parameter's shape, and `entry` is (its name, the element's index).
    """
    xp, chosen = jnp if is_traced(whole, value) else np, np.zeros(shape, bool)
    chosen[entry[1]] = True
    value = xp.asarray(value)[(..., *[None] * len(shape))]
    return xp.where(*common_rank(chosen, value, xp.asarray(whole)))


def _read(names: EntryNames, batch_shape: tuple[int, ...], options: Options) -> Constraints:
    """Build the tables of lower bounds, upper bounds and starts, each (series, scalar parameters).

    They come from the caller's `fixed`, `bounds` and `init` in `options`, over the model's
    defaults.
    """
    layout = names.model.layout
    tables: tuple[dict[str, Numbers], ...] = ({}, {}, {})
    for parameter in layout:
        setting = _setting(parameter, (parameter.name, ()), batch_shape, options)
        for table, value in zip(tables, setting, strict=True):
            table[parameter.name] = value
    # An option for one entry overrides the option for its whole parameter.
    for entry in dict.fromkeys(entry for given in options for entry in given if entry[1]):
        parameter, is_bounded = layout.find(entry[0]), entry in options.fixed | options.bounds
        single = dataclasses.replace(parameter, name=names.label(entry), shape=())
        setting = _setting(single, entry, batch_shape, options)
        are_given = is_bounded, is_bounded, entry in options.init
        for table, value, is_given in zip(tables, setting, are_given, strict=True):
            if is_given:
                table[entry[0]] = _with_entry(table[entry[0]], parameter.shape, entry, value)
    for parameter in layout:
        _check_start(names, parameter, [table[parameter.name] for table in tables], options)
    _check_together(names.model, options)

    def pack(table: dict[str, Numbers]) -> Numbers:
        xp = jnp if is_traced(table) else np
        shared = all(table[p.name].ndim <= len(p.shape) for p in layout)
        vectors = layout.pack(table, () if shared else batch_shape, xp)
        size = vectors.shape[-1]
        return xp.broadcast_to(vectors.reshape(-1, size), (math.prod(batch_shape), size))

    return Constraints._make(map(pack, tables))
