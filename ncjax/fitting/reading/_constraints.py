"""Checking the values in `fixed`, `bounds` and `init`, and laying them out as tables by series."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

from ncjax.distributions._constraints import Interval, require
from ncjax.fitting._entries import EntryNames
from ncjax.fitting.reading._options import Options, Pair
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import Numbers, as_numbers
from ncjax.models._model import BaseModel
from ncjax.models._parameters import Constraints, Entry, Kind, Parameter
from ncjax.runtime._devices import unsharded
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._trees import is_traced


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
