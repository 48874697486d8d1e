"""Checking `fixed`, `bounds` and `init`, and laying them out by series."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from ncjax.distributions._constraints import Interval, require
from ncjax.fitting._families import Family
from ncjax.fitting._inputs import as_numbers
from ncjax.fitting._parameters import Kind, Parameter
from ncjax.fitting._records import Constraints
from ncjax.runtime._trees import is_traced


def by_name(family: Family, option: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{option} must be a dict by parameter name, not {type(given).__name__}")
    for name in given or {}:
        if name not in family.layout.names:
            raise ValueError(
                f"{option} names {name!r}, but the parameters of {family.name!r} are "
                f"{', '.join(family.layout.names)}"
            )
        if option == "bounds" and family.radial is not None and name in ("loc", "scale_tril"):
            raise ValueError(f"a multivariate {name} can be fixed, but not bounded")
    return dict(given or {})


def _per_series(value: Any, label: str, shape: tuple[int, ...]) -> Any:
    array = as_numbers(value, label)
    array = array.astype(float) if is_traced(array) else np.asarray(array, dtype=float)
    try:
        return array if array.ndim == 0 else array.__array_namespace__().broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{label} must be a number or broadcast to the shape {shape}, not {array.shape}"
        ) from None


def _within(interval: Interval, value: Any, label: str) -> Any:
    """`value`, which raises if it is outside the interval, or under tracing becomes NaN."""
    interval.check(label, value)
    return jnp.where(interval.contains(value), value, jnp.nan) if is_traced(value) else value


def _bounds(parameter: Parameter, pair: Any, shape: tuple[int, ...]) -> list[Any]:
    label = f"bounds[{parameter.name!r}]"
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(f"{label} must be a pair (lower, upper), not {pair!r}")
    if parameter.kind is Kind.TRIANGLE:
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


def _check_together(family: Family, fixed: dict[str, Any], init: dict[str, Any]) -> None:
    """The law's constructor knows which values have no density."""
    plain = {
        p.name: np.eye(p.shape[0]) if len(p.shape) == 2 else np.full(p.shape, 0.5)
        for p in family.parameters
    }
    plain |= {name: np.array(3.0) for name in family.layout.named(Kind.DEGREES)}
    matrices = {name: init[name] for name in init if name == "scale_tril"}
    for given in (fixed, matrices):
        if given and not is_traced(given):
            family.law(
                plain | {k: as_numbers(v, k) + np.zeros(plain[k].shape) for k, v in given.items()}
            )


def read_constraints(
    family: Family,
    batch_shape: tuple[int, ...],
    fixed: dict[str, Any],
    bounds: dict[str, Any],
    init: dict[str, Any],
) -> Constraints:
    """Arrays of (series, entries)."""
    tables: tuple[dict[str, Any], ...] = ({}, {}, {})
    for parameter in family.parameters:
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
    _check_together(family, fixed, init)

    def pack(table: dict[str, Any]) -> Any:
        xp: Any = jnp if is_traced(table) else np
        shared = all(table[p.name].ndim <= len(p.shape) for p in family.parameters)
        vectors = family.layout.pack(table, xp, () if shared else batch_shape)
        size = vectors.shape[-1]
        return xp.broadcast_to(vectors.reshape(-1, size), (math.prod(batch_shape), size))

    return Constraints(*map(pack, tables))
