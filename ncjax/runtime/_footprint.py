"""Estimating the memory that a traced function needs."""

import math
from typing import Any

from jax.extend import core


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0


def _inside(equation: core.JaxprEqn) -> int:
    """The estimated bytes of temporaries in the largest jaxpr nested in an operation, or 0.

    A parameter of the operation may state its own `footprint`, which counts if it is larger.
    """
    stated = [getattr(parameter, "footprint", 0) for parameter in equation.params.values()]
    return max([0, *stated, *map(footprint, core.jaxprs_in_params(equation.params))])


def footprint(jaxpr: core.Jaxpr) -> int:
    """The peak bytes of a jaxpr's temporaries, if it runs in order and nothing is fused.

    XLA both fuses and reorders, so this is only a guide. `make check-gpu` has the real figures.
    """
    live = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}
    given = {*jaxpr.invars, *jaxpr.constvars}
    live -= given
    most = size = sum(map(_bytes, live))
    # Going backwards, a value becomes live at its last use, and an unused operation is never
    # reached.
    for equation in reversed(jaxpr.eqns):
        if results := live.intersection(equation.outvars):
            operands = {atom for atom in equation.invars if isinstance(atom, core.Var)}
            fresh = operands - given - live
            size += sum(map(_bytes, fresh))
            most = max(most, size + _inside(equation))
            size -= sum(map(_bytes, results))
            live -= results
            live |= fresh
    return most
