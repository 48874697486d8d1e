"""Checking `fixed`, `bounds` and `init`, and laying them out by series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ncjax.distributions._constraints import Interval, is_traced, require
from ncjax.fitting._families import Family
from ncjax.fitting._inputs import as_numbers
from ncjax.fitting._parameters import Parameter


class Constraints(NamedTuple):
    """Arrays of (series, parameters). A fixed parameter has equal bounds; NaN is no start."""

    lower: Any
    upper: Any
    init: Any


def by_name(family: Family, option: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{option} must be a dict by parameter name, not {type(given).__name__}")
    for name in given or {}:
        if name not in family.names:
            raise ValueError(
                f"{option} names {name!r}, but the parameters of {family.name!r} are "
                f"{', '.join(family.names)}"
            )
    return dict(given or {})


def _per_series(value: Any, label: str, batch_shape: tuple[int, ...]) -> Any:
    array = as_numbers(value, label)
    array = array.astype(float) if is_traced(array) else np.asarray(array, dtype=float)
    try:
        return array if array.ndim == 0 else array.__array_namespace__().broadcast_to(array, batch_shape)
    except ValueError:
        raise ValueError(
            f"{label} must be a number or have the batch's shape {batch_shape}, not {array.shape}"
        ) from None


def _within(interval: Interval, value: Any, label: str) -> Any:
    """`value`, which raises if it is outside the interval, or under tracing becomes NaN."""
    interval.check(label, value)
    return jnp.where(interval.contains(value), value, jnp.nan) if is_traced(value) else value


def _bounds(parameter: Parameter, pair: Any, batch_shape: tuple[int, ...]) -> list[Any]:
    label = f"bounds[{parameter.name!r}]"
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(f"{label} must be a pair (lower, upper), not {pair!r}")
    closure = Interval(parameter.allowed.lower, parameter.allowed.upper, closed=True)
    widest = parameter.widest or parameter.bounds
    ends = [
        _within(closure, _per_series(wide if end is None else end, label, batch_shape), label)
        for end, wide in zip(pair, widest, strict=True)
    ]
    if not is_traced(ends):
        require(ends[0] <= ends[1], f"the lower end of {label} must not pass the upper", ends[0])
    return [end.clip(*widest) for end in ends]


def read_constraints(
    family: Family,
    batch_shape: tuple[int, ...],
    fixed: dict[str, Any],
    bounds: dict[str, Any],
    init: dict[str, Any],
) -> Constraints:
    columns = []
    for parameter in family.parameters:
        name = parameter.name
        lower, upper = _bounds(parameter, bounds.get(name, parameter.bounds), batch_shape)
        start = _per_series(init.get(name, np.nan), f"init[{name!r}]", batch_shape)
        if name in fixed:
            label = f"fixed[{name!r}]"
            value = _within(parameter.allowed, _per_series(fixed[name], label, batch_shape), label)
            if name in bounds and not is_traced(value, lower, upper):
                require((lower <= value) & (value <= upper), f"{label} must be in its bounds", value)
            lower = upper = value
        elif not is_traced(start, lower, upper):
            inside = parameter.allowed.contains(start) & (lower <= start) & (start <= upper)
            ends = f"[{np.min(lower, initial=np.inf):g}, {np.max(upper, initial=-np.inf):g}]"
            require(inside | np.isnan(start), f"init[{name!r}] must be valid and in {ends}", start)
        columns.append((lower, upper, start))
    if fixed:  # The law's constructor knows which combinations have no density.
        family.law(**({name: 0.5 for name in family.names} | {name: as_numbers(v, name) for name, v in fixed.items()}))

    xp: Any = jnp if is_traced(columns) else np

    def stack(parts: tuple[Any, ...]) -> Any:
        table = xp.stack(xp.broadcast_arrays(*parts), axis=-1)
        return xp.broadcast_to(table, (*batch_shape, len(parts))).reshape(-1, len(parts))

    return Constraints(*map(stack, zip(*columns, strict=True)))
