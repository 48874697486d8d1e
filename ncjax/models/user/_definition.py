"""The public `Model`, which holds the functions that a user writes."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np

from ncjax.distributions._constraints import Interval
from ncjax.runtime._trees import is_traced


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A model of your own, which gives each observation a law.

    Pass a `Model` to `fit` in place of a family's name. Write its functions for one series, in
    `jax.numpy`. `params` is a dict of scalars and small arrays, in any units. A law is anything
    with `log_prob`, such as ncjax's or NumPyro's. Residuals and censoring need its `log_cdf` and
    `log_survival_function`, or else its `cdf`, and simulation its `sample`.

    Args:
        law: The function that gives the observations their laws. Without a state, `law(params, x)`
            gets the series' covariates, `(observations, k)` or None, and returns one law or a law
            for each observation. With a state, `law(params, x, state)` gets one row of them and
            returns that observation's law.
        init: The starting values by name, or a function `init(y, x)` that returns them. y has NaN
            where it is missing. The starts give the parameters their names, order and shapes.
        bounds: `(lower, upper)` by name, with None for no bound. A call's `bounds` may narrow them.
        initial_state: `initial_state(params)` gives the state before the first observation: any
            pytree of numbers and arrays.
        next_state: `next_state(params, state, y, x)` gives the state after one observation. A
            missing observation adds no term to the likelihood, and leaves the state as it was.
        name: The model's name in summaries and comparisons.

    Raises:
        TypeError: If an argument has the wrong type, or only one of the state's functions is given.
        ValueError: If a start lies outside its bounds, a pair of bounds is out of order, or
            `bounds` has a name that is not a parameter.

    Examples:
        >>> ar1 = ncjax.Model(
        ...     lambda p, x, last: ncjax.Normal(p["phi"] * last, p["scale"]),
        ...     init=lambda y, x: {"phi": 0.0, "scale": jnp.nanstd(y)},
        ...     bounds={"phi": (-1, 1), "scale": (0, None)},
        ...     initial_state=lambda p: 0.0,
        ...     next_state=lambda p, last, y, x: y,
        ... )
        >>> print(f"{ncjax.fit(ncjax.datasets.manaus(), ar1).params['phi']:.2f}")
        0.85
    """

    law: Callable[..., Any]
    init: Mapping[str, Any] | Callable[..., Mapping[str, Any]]
    _: dataclasses.KW_ONLY
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    initial_state: Callable[..., Any] | None = None
    next_state: Callable[..., Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        has_state = self.initial_state is not None or self.next_state is not None
        for name in ("law", *["initial_state", "next_state"] * has_state):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"{name} must be a function, not {function!r}")
        if not isinstance(self.init, Mapping) and not callable(self.init):
            raise TypeError(f"init must be a dict by name or a function, not {self.init!r}")
        if not isinstance(self.bounds, Mapping | None):
            raise TypeError(f"bounds must be a dict by parameter name, not {self.bounds!r}")
        if not isinstance(self.name, str | None):
            raise TypeError(f"name must be a string, not {self.name!r}")
        for name in self.bounds or ():
            range_of(self, name)
        if isinstance(self.init, Mapping):
            check_names(self, self.init)
            for name, start in self.init.items():
                if not is_traced(start):
                    range_of(self, name).check(f"init[{name!r}]", np.asarray(start, float))


def range_of(model: Model, name: str) -> Interval:
    """The closed interval that `model.bounds` gives parameter `name`; unbounded if it has none.

    Raises TypeError or ValueError if the pair of bounds is malformed or out of order.
    """
    pair = (model.bounds or {}).get(name, (None, None))
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if not is_pair or not all(isinstance(end, numbers.Real | None) for end in pair):
        raise TypeError(
            f"bounds[{name!r}] must be a pair (lower, upper) of numbers or None, not {pair!r}: "
            "pass bounds that differ by entry or by series to ncjax.fit"
        )
    lower = -math.inf if pair[0] is None else float(pair[0])
    upper = math.inf if pair[1] is None else float(pair[1])
    if not lower <= upper:
        raise ValueError(f"the lower end of bounds[{name!r}] must not pass the upper: {pair}")
    return Interval(lower, upper, closed=True)


def check_names(model: Model, starts: object) -> None:
    """Raise unless `starts` is a dict by name that has every parameter which the model bounds."""
    if not isinstance(starts, Mapping) or not starts or not all(type(n) is str for n in starts):
        raise TypeError(f"init must give a dict of starting values by name, not {starts!r}")
    if unknown := [name for name in model.bounds or () if name not in starts]:
        advice = ": pass the bounds of one entry to ncjax.fit" * ("[" in unknown[0])
        raise ValueError(
            f"bounds names {unknown[0]!r}, but init gives only {', '.join(starts)}{advice}"
        )
