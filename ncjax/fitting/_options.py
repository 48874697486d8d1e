"""Checking `fixed`, `bounds`, `init` and the search's options, and laying them out by series."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
import optax

from ncjax.distributions._constraints import POSITIVE, Interval, require
from ncjax.fitting._recipe import SearchOptions
from ncjax.fitting.inputs._containers import DataLike, Names
from ncjax.fitting.inputs._labels import Labelled, read_labelled
from ncjax.fitting.inputs._numbers import Numbers, as_numbers
from ncjax.fitting.inputs._panel import Panel
from ncjax.models._model import Model
from ncjax.models._parameters import Constraints, Kind, Parameter
from ncjax.optimize._minimise import Limits
from ncjax.optimize._newton import newton
from ncjax.optimize._search import NEWTON_STEPS
from ncjax.runtime._devices import unsharded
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


class Search(NamedTuple):
    """How a call seeks its maxima.

    Attributes:
        optimizer: The caller's, or the default.
        limits: Likewise.
        given: The caller's own choices, bar any that are being traced.
    """

    optimizer: optax.GradientTransformation
    limits: Limits
    given: SearchOptions


def read_search(
    optimizer: optax.GradientTransformation | None,
    max_steps: int | None,
    tol: float | None,
    dtype: np.dtype,
) -> Search:
    """Check the three arguments of `fit`, and fill in their defaults."""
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
    return Search(optimizer=given.get("optimizer", newton()), limits=limits, given=given)


def by_name(model: Model, option: str, given: Mapping[str, Value] | None) -> dict[str, Value]:
    """`fixed`, `bounds` or `init` as a dict, once its names have been checked."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{option} must be a dict by parameter name, not {type(given).__name__}")
    for name in given or {}:
        if name not in model.layout.names:
            raise ValueError(
                f"{option} names {name!r}, but the parameters of {model.name!r} are "
                f"{', '.join(model.layout.names)}"
            )
        if option == "bounds" and not model.layout[model.layout.names.index(name)].boundable:
            raise ValueError(f"a multivariate {name} can be fixed, but not bounded")
    return dict(given or {})


def _is_pair(pair: Pair) -> bool:
    return not isinstance(pair, str | Mapping) and hasattr(pair, "__len__") and len(pair) == 2


def in_order(
    model: Model,
    panel: Panel,
    covariate_names: Names | None,
    fixed: dict[str, DataLike],
    bounds: dict[str, Pair],
    init: dict[str, DataLike],
) -> tuple[dict[str, DataLike], dict[str, Pair], dict[str, DataLike]]:
    """The three options as arrays, in the order of the series and of the covariates or components.

    A value's axes stand for the parameter's last ones, as in broadcasting.
    """

    def arranged(option: str, name: str, value: DataLike) -> Numbers:
        parameter, label = model.layout[model.layout.names.index(name)], f"{option}[{name!r}]"
        own = (covariate_names or panel.components,) * len(parameter.shape)
        table, wanted = read_labelled(value, label), panel.batch_labels + own
        if (
            panel.names
            and not panel.batch_shape
            and table.values.ndim == len(own) + 1
            and table.axes[0] is not None
        ):
            # One named series takes its own entry from a table of several.
            table = Labelled(table.arranged((panel.names, *own), label)[0], (None,) * len(own))
        if isinstance(value, Mapping) and table.values.ndim and wanted[-1:] == (None,):
            raise ValueError(f"{label} has names, and the data have none to match: pass an array")
        return table.arranged(wanted, label)

    def ends(name: str, pair: Pair) -> Pair:
        if not _is_pair(pair):
            raise TypeError(f"bounds[{name!r}] must be a pair (lower, upper), not {pair!r}")
        if any(isinstance(end, Mapping) and None in end.values() for end in pair):
            raise TypeError(f"within an end of bounds[{name!r}], give -inf or inf for no bound")
        return [None if end is None else arranged("bounds", name, end) for end in pair]

    return (
        {name: arranged("fixed", name, value) for name, value in fixed.items()},
        {name: ends(name, pair) for name, pair in bounds.items()},
        {name: arranged("init", name, value) for name, value in init.items()},
    )


def _per_series(value: DataLike, label: str, shape: tuple[int, ...]) -> Numbers:
    """A scalar, or an array of this shape. What is not traced stays on the host, in float64."""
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
    """`value`, which raises if it is outside the interval, or under tracing becomes NaN."""
    interval.check(label, value)
    return jnp.where(interval.contains(value), value, jnp.nan) if is_traced(value) else value


def _bounds(parameter: Parameter, pair: Pair, shape: tuple[int, ...]) -> list[Numbers]:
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


def _plain_value(parameter: Parameter) -> np.ndarray:
    """A value that is valid whatever the other parameters are."""
    if parameter.kind is Kind.SCALE_MATRIX:
        return np.eye(parameter.shape[0])
    by_kind = {Kind.DEGREES: 3.0, Kind.SHAPE: sum(parameter.bounds) / 2}
    return np.full(parameter.shape, by_kind.get(parameter.kind, 0.5))


def _check_together(model: Model, fixed: dict[str, DataLike], init: dict[str, DataLike]) -> None:
    """The law's constructor knows which values have no density."""
    matrices = {name: init[name] for name in model.layout.named(Kind.SCALE_MATRIX) if name in init}
    for given in (fixed, matrices):
        if given and not is_traced(given):
            params: dict[str, Numbers] = {p.name: _plain_value(p) for p in model.layout}
            for name, value in given.items():
                params[name] = as_numbers(value, name) + np.zeros(params[name].shape)
            model.distribution(params)


def read_constraints(
    model: Model,
    batch_shape: tuple[int, ...],
    fixed: dict[str, DataLike],
    bounds: dict[str, Pair],
    init: dict[str, DataLike],
) -> Constraints:
    """The three options as tables. A value that is not allowed raises, unless it is traced."""
    if fixed or bounds or init:
        return _read(model, batch_shape, fixed, bounds, init)
    defaults = _defaults(model)
    shape = len(defaults), math.prod(batch_shape), defaults.shape[-1]
    return Constraints._make(np.broadcast_to(defaults, shape))


@functools.lru_cache
def _defaults(model: Model) -> np.ndarray:
    """The tables of one series that has no options, (3, 1, entries)."""
    return np.array(_read(model, (), {}, {}, {}))


def _read(
    model: Model,
    batch_shape: tuple[int, ...],
    fixed: dict[str, DataLike],
    bounds: dict[str, Pair],
    init: dict[str, DataLike],
) -> Constraints:
    tables: tuple[dict[str, Numbers], ...] = ({}, {}, {})
    for parameter in model.layout:
        name, shape = parameter.name, batch_shape + parameter.shape
        lower, upper = _bounds(parameter, bounds.get(name, parameter.bounds), shape)
        start = _per_series(init.get(name, np.nan), f"init[{name!r}]", shape)
        if name in fixed:
            label = f"fixed[{name!r}]"
            value = _within(parameter.allowed, _per_series(fixed[name], label, shape), label)
            if name in bounds and not is_traced(value, lower, upper):
                require(
                    (lower <= value) & (value <= upper), f"{label} must be in its bounds", value
                )
            lower = upper = value
        elif not is_traced(start, lower, upper):
            inside = parameter.allowed.contains(start) & (lower <= start) & (start <= upper)
            ends = f"[{np.min(lower, initial=np.inf):g}, {np.max(upper, initial=-np.inf):g}]"
            require(inside | np.isnan(start), f"init[{name!r}] must be valid and in {ends}", start)
        for table, value in zip(tables, (lower, upper, start), strict=True):
            table[name] = value
    _check_together(model, fixed, init)

    def pack(table: dict[str, Numbers]) -> Numbers:
        xp = jnp if is_traced(table) else np
        shared = all(table[p.name].ndim <= len(p.shape) for p in model.layout)
        vectors = model.layout.pack(table, () if shared else batch_shape, xp)
        size = vectors.shape[-1]
        return xp.broadcast_to(vectors.reshape(-1, size), (math.prod(batch_shape), size))

    return Constraints._make(map(pack, tables))
