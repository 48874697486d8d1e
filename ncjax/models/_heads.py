"""Laws from the unconstrained outputs of a network."""

import math

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._parameters import Kind, Layout, Parameter, Params
from ncjax.models._registry import find_univariate_model
from ncjax.models.independent._model import IndependentModel
from ncjax.runtime.eager._arrays import Workbench
from ncjax.runtime.eager._sweeps import Operand, sweep

# The floors keep a float32 loss and its gradient finite. β's is also the edge of the domain.
LEAST_SCALE, LEAST_BETA = 1e-6, 1e-12
# An output of zero puts the degrees of freedom this far above their lower bound.
MIDDLE_DEGREES = 4.0


def _find_law(family: str) -> IndependentModel:
    model = find_univariate_model(family)
    if not isinstance(model, IndependentModel):
        raise ValueError(f"this needs the family of a law, and {family!r} is another kind of model")
    return model


def num_parameters(family: str) -> int:
    """How many outputs `from_unconstrained` needs for a univariate family.

    Examples:
        >>> ncjax.num_parameters("normal-t")
        4
    """
    return len(_find_law(family).layout)


def _constrain(parameter: Parameter, raw: Array, middle_scale: float) -> Array:
    lower, upper = parameter.bounds
    if parameter.kind is Kind.LOCATION:
        return raw
    if parameter.kind is Kind.CUT_OFF:
        return LEAST_BETA + (1 - LEAST_BETA) * jax.nn.sigmoid(raw)
    if parameter.kind is Kind.SHAPE:
        return lower + (upper - lower) * jax.nn.sigmoid(raw)
    positive = jax.nn.softplus(raw) / math.log(2)  # One at zero.
    if parameter.kind is Kind.SCALE:
        return LEAST_SCALE + middle_scale * positive
    return lower + MIDDLE_DEGREES * positive


def _parameters(layout: Layout, middle_scale: float, outputs: Array) -> Params:
    return {p.name: _constrain(p, outputs[..., i], middle_scale) for i, p in enumerate(layout)}


def from_unconstrained(family: str, raw: ArrayLike) -> UnivariateDistribution:
    """The law whose parameters are a network's outputs.

    Scales and degrees of freedom go through a softplus, and β through a sigmoid. Zeros give loc 0,
    scale 1 (√(n/2) past NC(2)), β = ½ and about 4 degrees of freedom. Scales cannot go below 1e-6,
    so standardise the targets. Half-precision input is promoted to float32.

    Args:
        family: Any univariate family, as for `fit`.
        raw: Of shape `(..., num_parameters(family))`, in the order of a fit's `parameter_names`:
            the location, the scales, β, and the degrees of freedom.

    Returns:
        A law whose batch shape is that of `raw` without its last axis.

    Examples:
        >>> ncjax.from_unconstrained("nc2", jnp.zeros((32, 3)))[0]
        NC(n=2, beta=0.5, loc=0, scale=1)
    """
    model, bench = _find_law(family), Workbench.for_values({"raw": raw})
    layout, (outputs,) = model.layout, bench.arrays
    if outputs.shape[-1:] != (len(layout),):
        raise ValueError(
            f"raw must have shape (..., {len(layout)}) for {family!r}, one output for "
            f"each of {', '.join(layout.names)}, but has shape {outputs.shape}"
        )
    # NC(n) narrows as n grows, which a larger scale makes up for.
    middle = math.sqrt(max((model.typical_df + 1) / 4, 1))
    if bench.xp is np:
        operand = Operand(event_shape=(len(layout),), dtype=outputs.dtype)
        params = sweep(_parameters, (layout, middle), [outputs], (operand,))
    else:
        params = _parameters(layout, middle, outputs)
    return model.distribution(params)
