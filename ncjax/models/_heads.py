"""Laws from the unconstrained outputs of a network."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions.composite._mixture import Mixture
from ncjax.models._model import BaseModel, Design
from ncjax.models._parameters import SCALE, Kind, Layout, Parameter, Params
from ncjax.models._registry import find_model
from ncjax.models.independent._model import IndependentModel
from ncjax.runtime._arguments import check_count
from ncjax.runtime._dtypes import with_leading_axes
from ncjax.runtime._sums import dot
from ncjax.runtime.eager._arrays import Workbench
from ncjax.runtime.eager._sweeps import Operand, sweep

# The floors keep a float32 loss and its gradient finite. β's is also the edge of the domain.
LEAST_SCALE, LEAST_BETA = 1e-6, 1e-12
# An output of zero puts the degrees of freedom this far above their lower bound.
MIDDLE_DEGREES = 4.0
# At outputs of zero, a mixture's parts lie evenly up to this far either side of zero. Equal parts
# would get equal gradients, and stay equal.
PARTS_SPREAD = 1.0
# The identity's share in a correlation matrix. It bounds the matrix's condition number.
LEAST_INDEPENDENCE = 1e-4


def _count(name: str, value: int | None) -> int | None:
    return None if value is None else check_count(name, value)


def _outputs_for(parameter: Parameter) -> int:
    p = parameter.shape[0] if parameter.shape else 1
    return p * (p + 1) // 2 if parameter.kind is Kind.SCALE_MATRIX else p


class _Head(NamedTuple):
    """How outputs become parameters.

    Attributes:
        layout: The parameters of one law.
        middle_scale: A scale at an output of zero.
        components: The parts of a mixture, or None.
    """

    layout: Layout
    middle_scale: float
    components: int | None

    @classmethod
    def of(
        cls, family: str, components: int | None, dimension: int | None
    ) -> tuple[BaseModel, Self]:
        model = find_model(family)
        components, dimension = _count("components", components), _count("dimension", dimension)
        if model.event_rank:
            if dimension is None or components is not None:
                raise ValueError(
                    f"{family!r} is not univariate: give its dimension, and no components"
                )
            model = model.for_design(Design(event_shape=(dimension,)))
            return model, cls(layout=model.layout, middle_scale=1.0, components=None)
        if dimension is not None:
            raise ValueError(
                f"dimension needs a multivariate family, such as 'mv-normal-t', not {family!r}"
            )
        if not isinstance(model, IndependentModel):
            raise ValueError(
                f"this needs the family of a law, and {family!r} is another kind of model"
            )
        # NC(n) narrows as n grows, which a larger scale makes up for.
        middle = math.sqrt(max((model.typical_df + 1) / 4, 1))
        return model, cls(layout=model.layout, middle_scale=middle, components=components)

    @property
    def size(self) -> int:
        """How many outputs it takes."""
        own = sum(map(_outputs_for, self.layout))
        return own if self.components is None else self.components * (own + 1)


def num_parameters(
    family: str, *, components: int | None = None, dimension: int | None = None
) -> int:
    """How many outputs `from_unconstrained` needs, given the same arguments.

    Examples:
        >>> ncjax.num_parameters("normal-t"), ncjax.num_parameters("nc2", components=3)
        (4, 12)
    """
    return _Head.of(family, components, dimension)[1].size


def _scale_tril(raw: Array, p: int) -> Array:
    """From p scales and then the entries below a unit diagonal, whose rows set the correlations."""
    places = np.zeros((p, p), np.int32)
    places[np.tril_indices(p, -1)] = np.arange(p, raw.shape[-1])
    identity = with_leading_axes(np.eye(p, dtype=raw.dtype), raw.ndim - 1)
    rows = jnp.where(with_leading_axes(places > 0, raw.ndim - 1), raw[..., places], identity)
    rows /= jnp.linalg.norm(rows, axis=-1, keepdims=True)
    correlations = (1 - LEAST_INDEPENDENCE) * dot(rows, rows.mT) + LEAST_INDEPENDENCE * identity
    return _constrain(SCALE, raw[..., :p, None], 1.0) * jnp.linalg.cholesky(correlations)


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


def _parameters(head: _Head, outputs: Array) -> Params:
    """By name, with a mixture's `logits` among them."""
    params, start = {}, 0
    if (count := head.components) is not None:
        outputs = outputs.reshape(*outputs.shape[:-1], count, head.size // count)
        offsets = PARTS_SPREAD * (2 * np.arange(count) + 1 - count) / max(count - 1, 1)
        outputs = outputs.at[..., 0].add(
            with_leading_axes(offsets.astype(outputs.dtype), outputs.ndim - 2)
        )
        params["logits"] = outputs[..., -1]
    for parameter in head.layout:
        raw = outputs[..., start : (start := start + _outputs_for(parameter))]
        if parameter.kind is Kind.SCALE_MATRIX:
            params[parameter.name] = _scale_tril(raw, parameter.shape[0])
        else:
            params[parameter.name] = _constrain(
                parameter, raw if parameter.shape else raw[..., 0], head.middle_scale
            )
    return params


def from_unconstrained(
    family: str, raw: ArrayLike, *, components: int | None = None, dimension: int | None = None
) -> Any:
    """The law whose parameters are a network's outputs.

    Scales and degrees of freedom go through a softplus, and β through a sigmoid. Zeros give loc 0,
    scale 1 (√(n/2) past NC(2)), β = ½ and about 4 degrees of freedom. Scales cannot go below 1e-6,
    so standardise the targets. Half-precision input is promoted to float32.

    Args:
        family: Any family, as for `fit`.
        raw: Of shape `(..., num_parameters(...))`, in the order of a fit's `parameter_names`:
            the location, the scales, β, and the degrees of freedom.
        components: For a `Mixture` of this many univariate parts. Each takes its outputs in turn,
            with its logit last. Offsets from −1 to 1 are added to the parts' first outputs, so
            that they differ even where all outputs are zero.
        dimension: The p of a multivariate family. Its scales take p outputs, and then its
            correlations p·(p − 1)/2.

    Returns:
        A law whose batch shape is that of `raw` without its last axis.

    Examples:
        >>> ncjax.from_unconstrained("nc2", jnp.zeros((32, 3)))[0]
        NC(n=2, beta=0.5, loc=0, scale=1)
        >>> print(ncjax.from_unconstrained("nc2", jnp.zeros(12), components=3).components.loc)
        [-1.  0.  1.]
    """
    (model, head), bench = (
        _Head.of(family, components, dimension),
        Workbench.for_values({"raw": raw}),
    )
    (outputs,) = bench.arrays
    if outputs.shape[-1:] != (head.size,):
        each_part = "" if components is None else f" and a logit, for each of {components} parts"
        raise ValueError(
            f"raw must have shape (..., {head.size}) for {family!r}, with outputs for "
            f"each of {', '.join(head.layout.names)}{each_part}, but has shape {outputs.shape}"
        )
    if bench.xp is np:
        params = sweep(
            _parameters,
            (head,),
            [outputs],
            (Operand(event_shape=(head.size,), dtype=outputs.dtype),),
        )
    else:
        params = _parameters(head, outputs)
    logits = params.pop("logits", None)
    law = model.distribution(params)
    return law if logits is None else Mixture(law, logits)
