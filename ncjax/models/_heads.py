"""Laws from the unconstrained outputs of a network, and those outputs from a law.

A head is the last stage of a network, which maps its outputs to the parameters of a law.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import require
from ncjax.distributions._leaves import promote_law
from ncjax.distributions._nc import NC
from ncjax.distributions._normal import Normal
from ncjax.distributions._two_piece import TwoPiece
from ncjax.distributions.composite._mixture import Mixture
from ncjax.models._links import Link, correlation_factor, correlation_outputs
from ncjax.models._model import BaseModel, Design, fitted_distribution
from ncjax.models._parameters import Kind, Layout, Parameter, Params
from ncjax.models._registry import find_model
from ncjax.models.independent._model import IndependentModel
from ncjax.runtime._arguments import check_count
from ncjax.runtime._dtypes import with_leading_axes
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import PromotedArrays
from ncjax.runtime.eager._sweeps import sweep
from ncjax.runtime.eager._tile_loop import Operand

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]

# At outputs of zero, a mixture's parts lie evenly up to this far either side of zero. Equal parts
# would get equal gradients, and stay equal.
PARTS_SPREAD = 1.0
# A part of weight zero has no finite output, and gets a logit this far below the largest.
ABSENT_LOGIT = 100.0


def _count(name: str, value: int | None) -> int | None:
    """Return `value` as an int, or None for None. Raises ValueError unless it is an integer ≥ 1."""
    return None if value is None else check_count(name, value)


def _outputs_for(parameter: Parameter) -> int:
    """How many of a network's outputs this parameter takes."""
    p = parameter.shape[0] if parameter.shape else 1
    return p * (p + 1) // 2 if parameter.kind is Kind.SCALE_MATRIX else p


def _bounded(parameter: Parameter, link: Link, pair: Any) -> Link:
    """Check the caller's (lower, upper) `pair` for a parameter, and return `link` so bounded.

    `link` maps a network's output to the parameter. An end of None keeps the link's own bound, and
    a lower bound at the edge of the allowed range keeps the link's floor.
    """
    label, allowed = f"bounds[{parameter.name!r}]", parameter.allowed
    if is_traced(pair) or np.array(pair, object).shape != (2,):
        raise TypeError(f"{label} must be a pair of Python numbers or None, not {pair!r}")
    lower, upper = (
        own if end is None else float(end) for end, own in zip(pair, link, strict=False)
    )
    if not allowed.lower <= lower <= upper <= allowed.upper or lower == math.inf:
        raise ValueError(f"{label} must be in order and within {allowed}, but is {pair!r}")
    # An end of the allowed range may itself be no valid value, so the usual floor stays.
    return link._replace(
        lower=min(link.lower, upper) if lower == allowed.lower else lower, upper=upper
    )


class _Head(NamedTuple):
    """The map from a network's outputs to the parameters of a law.

    Attributes:
        layout: The parameters of one law.
        links: The map to each parameter. A scale matrix's link gives the scale of each dimension.
        components: The number of parts of a mixture, or None for a single law.
    """

    layout: Layout
    links: tuple[Link, ...]
    components: int | None

    @classmethod
    def of(
        cls,
        family: str,
        components: int | None,
        dimension: int | None,
        bounds: Bounds | None = None,
    ) -> tuple[BaseModel, Self]:
        """Check the arguments of `from_unconstrained`, and return the family's model and a `_Head`.

        The `_Head` maps a network's outputs to that model's parameters.
        """
        model, middle_scale = find_model(family), 1.0
        components, dimension = _count("components", components), _count("dimension", dimension)
        if model.event_rank:
            if dimension is None or components is not None:
                raise ValueError(
                    f"{family!r} is not univariate: give its dimension, and no components"
                )
            model = model.for_design(Design(event_shape=(dimension,)))
        elif dimension is not None:
            raise ValueError(
                f"dimension needs a multivariate family, such as 'mv-normal-t', not {family!r}"
            )
        elif isinstance(model, IndependentModel):
            # NC(n) narrows as n grows, which a larger scale makes up for.
            middle_scale = math.sqrt(max((model.typical_df + 1) / 4, 1))
        else:
            raise ValueError(
                f"family must name a law, such as 'nc2', but {family!r} is another kind of model"
            )
        links = {parameter.name: Link.of(parameter, middle_scale) for parameter in model.layout}
        known = [p.name for p in model.layout if p.kind is not Kind.SCALE_MATRIX]
        if not isinstance(bounds, Mapping | None):
            raise TypeError(f"bounds must be a dict of (lower, upper) by name, not {bounds!r}")
        for name, pair in (bounds or {}).items():
            if name not in known:
                raise ValueError(f"bounds names {name!r}, but can name only {', '.join(known)}")
            links[name] = _bounded(model.layout.find(name), links[name], pair)
        return model, cls(model.layout, tuple(links.values()), components)

    @property
    def size(self) -> int:
        """How many network outputs one law takes, counting a mixture's components and logits."""
        own = sum(map(_outputs_for, self.layout))
        return own if self.components is None else self.components * (own + 1)

    def offsets(self, outputs: Array) -> np.ndarray:
        """Constants to add to a network's `outputs`, so that a mixture's components start apart.

        `outputs` has the shape (..., components, outputs of each). Only each component's first
        output is shifted, by amounts spaced evenly between ±PARTS_SPREAD.
        """
        count, each = outputs.shape[-2:]
        spread = PARTS_SPREAD * (2 * np.arange(count) + 1 - count) / max(count - 1, 1)
        offsets = np.outer(spread, np.arange(each) == 0).astype(outputs.dtype)
        return with_leading_axes(offsets, outputs.ndim - 2)


def num_parameters(
    family: str, *, components: int | None = None, dimension: int | None = None
) -> int:
    """The number of network outputs that `from_unconstrained` needs for a family.

    Args:
        family: The name of any family, as for `fit`.
        components: The number of univariate parts in a `Mixture`, or None for a single law.
        dimension: The dimension p of a multivariate family, or None for a univariate one.

    Returns:
        The length of the last axis of `raw`, for `from_unconstrained` with the same arguments.

    Raises:
        ValueError: If the family is unknown, or `components` or `dimension` is not a positive int
            or does not suit the family.

    Examples:
        >>> ncjax.num_parameters("normal-t"), ncjax.num_parameters("nc2", components=3)
        (4, 12)
    """
    return _Head.of(family, components, dimension)[1].size


def _parameters(head: _Head, outputs: Array) -> Params:
    """Map a network's unconstrained `outputs` to a law's parameters, by name, as `head` says.

    For a mixture, the result also has the components' `logits`.
    """
    params, start = {}, 0
    if (count := head.components) is not None:
        outputs = outputs.reshape(*outputs.shape[:-1], count, head.size // count)
        outputs += head.offsets(outputs)
        params["logits"] = outputs[..., -1]
    for parameter, link in zip(head.layout, head.links, strict=True):
        raw = outputs[..., start : (start := start + _outputs_for(parameter))]
        if parameter.kind is Kind.SCALE_MATRIX:
            p = parameter.shape[0]
            value = link.value(raw[..., :p, None]) * correlation_factor(raw[..., p:], p)
        else:
            value = link.value(raw if parameter.shape else raw[..., 0])
        params[parameter.name] = value
    return params


def from_unconstrained(
    family: str,
    raw: ArrayLike,
    *,
    components: int | None = None,
    dimension: int | None = None,
    bounds: Bounds | None = None,
) -> Any:
    """Build a law from the unconstrained outputs of a network.

    Scales and degrees of freedom go through a softplus, and β through a sigmoid. Zeros give loc 0,
    scale 1 (√(n/2) past NC(2)), β = ½ and about 4 degrees of freedom. Scales cannot go below 1e-6,
    so standardise the targets. Half-precision input is promoted to float32.

    Args:
        family: The name of any family, as for `fit`.
        raw: The outputs, of shape `(..., num_parameters(...))`, in the order of a fit's
            `parameter_names`: the location, the scales, β, and the degrees of freedom.
        components: The number of univariate parts in a `Mixture`, or None for a single law. Each
            part takes its outputs in turn, with its logit last. Offsets from −1 to 1 are added to
            the parts' first outputs, so that they differ even where all outputs are zero.
        dimension: The dimension p of a multivariate family. After the location, the scales take p
            outputs, and then the correlations p·(p − 1)/2.
        bounds: `(lower, upper)` by parameter name, as Python numbers, with None for the default
            bound. A parameter with two bounds follows a sigmoid, and with one a softplus.

    Returns:
        A law whose batch shape is that of `raw` without its last axis.

    Raises:
        ValueError: If the family is unknown, `components` or `dimension` is not a positive int or
            does not suit the family, or the last axis of `raw` has the wrong length. Also if
            `bounds` names an unknown parameter, or a pair is out of order or out of range.
        TypeError: If `bounds` is not a dict of pairs of Python numbers or None.

    Examples:
        >>> ncjax.from_unconstrained("nc2", jnp.zeros((32, 3)))[0]
        NC(n=2, beta=0.5, loc=0, scale=1)
        >>> print(ncjax.from_unconstrained("nc2", jnp.zeros(12), components=3).components.loc)
        [-1.  0.  1.]
    """
    model, head = _Head.of(family, components, dimension, bounds)
    converted = PromotedArrays.from_values({"raw": raw})
    (outputs,) = converted.arrays
    if outputs.shape[-1:] != (head.size,):
        each_part = "" if components is None else f" and a logit, for each of {components} parts"
        raise ValueError(
            f"raw must have shape (..., {head.size}) for {family!r}, with outputs for "
            f"each of {', '.join(head.layout.names)}{each_part}, but has shape {outputs.shape}"
        )
    if converted.xp is np:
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


def _as_nc(part: Any) -> Any:
    """A `Normal` as the equal NC(1) law with β = 1. Anything else is returned unchanged."""
    return NC(1, 1.0, part.loc, part.scale) if isinstance(part, Normal) else part


def _params_of(family: str, model: BaseModel, law: Any) -> Params:
    """The parameters, by name, from which the family's `model` would build `law`.

    Raises ValueError if the law is not of that family. Under tracing, a β that the family does not
    allow gives a `loc` of NaN instead.
    """
    xp, held = jax.tree.leaves(law)[0].__array_namespace__(), {"normal": 1, "mv-t": 0}
    plain: dict[str, Any] = {parameter.name: parameter.plain_value for parameter in model.layout}
    if len(set(map(jax.tree.structure, (law, fitted_distribution(model, plain))))) > 1:
        raise ValueError(f"law must be of the family {family!r}, but is {law!r}")
    if family in held and not is_traced(law):
        rule = f"a law of the family {family!r} must have a beta of {held[family]}"
        require((law.beta == held[family]) | np.isnan(law.beta), rule, law.beta)
    params = dict(vars(law))
    if family in held:
        is_held = law.beta == held[family]
        params["loc"] = xp.where(
            is_held[..., None] if law.event_shape else is_held, law.loc, xp.nan
        )
    if isinstance(law, TwoPiece):  # The family holds its base's scale at 1.
        scale = vars(law.base)["scale"]
        params = vars(law.base) | {
            name: params[name] * scale for name in ("left_scale", "right_scale")
        }
    if family == "mv-t":  # The N-t's factor is the t's times √df.
        params["scale_tril"] = law.scale_tril / xp.sqrt(law.df)[..., None, None]
    return params


def to_unconstrained(family: str, law: Distribution, *, bounds: Bounds | None = None) -> Array:
    """The network outputs from which `from_unconstrained` builds this law.

    Put a fitted law's outputs in a network's last bias, and training starts from that law. A value
    on a bound, such as a β of 0, is moved a millionth of the range inside, where it is slow to
    train.

    Args:
        family: The name of any family, as for `fit`.
        law: A law of that family, such as a fit's `distribution`, or a `Mixture` of them.
        bounds: `(lower, upper)` by parameter name: the same as are given to `from_unconstrained`.

    Returns:
        An array of shape `(*batch_shape, num_parameters(...))`. A failed fit's outputs are NaN.

    Raises:
        ValueError: If the family is unknown, the law is of another family, `bounds` is invalid, or
            the law lies outside the range that `from_unconstrained` can give.
        TypeError: If `law` is not a law, or `bounds` is not a dict of pairs of numbers or None.

    Examples:
        >>> raw = ncjax.to_unconstrained("nc2", ncjax.NC(2, 0.25, loc=3.0, scale=2.0))
        >>> ncjax.from_unconstrained("nc2", raw)
        NC(n=2, beta=0.25, loc=3, scale=2)
    """
    if not isinstance(law, Distribution):
        raise TypeError(
            f"law must be a law, such as a fit's .distribution, not {type(law).__name__}"
        )
    if family == "normal":  # The family's laws are NC(1) with a β of 1.
        law = jax.tree.map(_as_nc, law, is_leaf=lambda part: isinstance(part, Normal))
    converted, law = promote_law(law.broadcast())
    xp, columns = converted.xp, []
    parts, count = (
        (law.components, law.logits.shape[-1]) if isinstance(law, Mixture) else (law, None)
    )
    model, head = _Head.of(family, count, next(iter(law.event_shape), None), bounds)
    params, shape = _params_of(family, model, parts), law.batch_shape + (count,) * bool(count)
    for parameter, link in zip(head.layout, head.links, strict=True):
        value, correlations = params[parameter.name], []
        if parameter.kind is Kind.SCALE_MATRIX:
            scales = xp.sqrt((value * value).sum(-1))
            value, correlations = scales, [correlation_outputs(value / scales[..., None])]
        if not is_traced(value):
            rule = f"{parameter.name} must be in the head's range, [{link.lower:g}, {link.upper:g}]"
            require(np.asarray(link.holds(value) | np.isnan(value)), rule, np.asarray(value))
        raw = xp.where(link.holds(value), link.raw(value), xp.nan)
        raw = raw if parameter.shape else xp.broadcast_to(raw, shape)[..., None]
        columns += [raw, *correlations]
    if not isinstance(law, Mixture):
        return converted.to_jax(xp.concatenate(columns, axis=-1), weak=False)
    least = law.logits.max(-1, keepdims=True) - ABSENT_LOGIT
    outputs = xp.concatenate([*columns, xp.maximum(law.logits, least)[..., None]], axis=-1)
    outputs = (outputs - head.offsets(outputs)).reshape(*law.batch_shape, head.size)
    return converted.to_jax(outputs, weak=False)
