"""Laws from the unconstrained outputs of a network."""

import math
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from ncjax.fitting._families import find_family
from ncjax.fitting._parameters import Kind, Parameter
from ncjax.runtime._dtypes import as_real, promote

# The floors keep a float32 loss and its gradient finite. β's is also the edge of the domain.
LEAST_SCALE, LEAST_BETA = 1e-6, 1e-12
# An output of zero puts the degrees of freedom this far above their lower bound.
MIDDLE_DEGREES = 4.0


def num_parameters(family: str) -> int:
    """How many outputs `from_unconstrained` needs for a univariate family."""
    return len(find_family(family).parameters)


def _constrain(parameter: Parameter, raw: Array, middle_scale: float) -> Array:
    if parameter.kind is Kind.LOCATION:
        return raw
    if parameter.kind is Kind.BETA:
        return LEAST_BETA + (1 - LEAST_BETA) * jax.nn.sigmoid(raw)
    positive = jax.nn.softplus(raw) / math.log(2)
    if parameter.kind is Kind.SCALE:
        return LEAST_SCALE + middle_scale * positive
    return parameter.bounds[0] + MIDDLE_DEGREES * positive


def from_unconstrained(family: str, raw: ArrayLike) -> Any:
    """The law whose parameters are a network's outputs `raw[..., num_parameters(family)]`.

    The outputs are in the order of a fit's `parameter_names`: the location, the scales, β, and
    the degrees of freedom. Scales and degrees of freedom go through a softplus, and β through a
    sigmoid. Zeros give loc 0, scale 1 (√(n/2) past NC(2)), β = ½ and about 4 degrees of freedom.

    Scales cannot go below 1e-6, so standardise the targets. Half-precision input is promoted
    to float32.
    """
    model, (raw,) = find_family(family), promote(as_real(raw, "raw"))
    if raw.shape[-1:] != (len(model.parameters),):
        raise ValueError(
            f"raw must have shape (..., {len(model.parameters)}) for {family!r}, one output for "
            f"each of {', '.join(model.layout.names)}, but has shape {raw.shape}"
        )
    # NC(n) narrows as n grows, which a larger scale makes up for.
    middle = math.sqrt(max((model.beta_warp + 1) / 4, 1))
    named = {p.name: _constrain(p, raw[..., i], middle) for i, p in enumerate(model.parameters)}
    return model.law(named)
