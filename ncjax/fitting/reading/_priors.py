"""Checking `priors`, and tracing them as one function of all the entries."""

import abc
import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.fitting._entries import EntryNames
from ncjax.fitting.reading._options import Options, by_entry
from ncjax.inputs._numbers import Numbers, as_numbers, stays_on_device
from ncjax.models._parameters import Entry, Params
from ncjax.models._posterior import Prior
from ncjax.models.user._laws import explaining_tracers
from ncjax.runtime._dtypes import common_rank
from ncjax.runtime._trees import is_traced, partition
from ncjax.runtime.eager._user_functions import trace

# A law of any library, or a function that gives a log density.
PriorLike: TypeAlias = Any | Callable[[Array], Array]


class JointPrior(abc.ABC):
    """A prior on one parameter that depends on the others too. Only ncjax's own code makes one."""

    @abc.abstractmethod
    def __call__(self, value: Array, params: Params) -> Array:
        """The log prior density of each element of a parameter's `value`, given all `params`."""


def priors_by_entry(names: EntryNames, priors: Mapping[str, PriorLike] | None) -> dict[Entry, Any]:
    """Check the priors' names and types, and rekey them by (parameter name, index within it).

    Priors on whole parameters, whose index is `()`, come first.
    """
    found = by_entry(names, "priors", priors)
    if found and names.model.event_rank:
        raise ValueError("a multivariate family takes no priors: fix or bound its shape instead")
    for entry, prior in found.items():
        if isinstance(prior, type) or not (hasattr(prior, "log_prob") or callable(prior)):
            raise TypeError(
                f"priors[{names.label(entry)!r}] must be a law with log_prob, such as "
                f"ncjax.Normal(0, 1), or a function that gives a log density, not {prior!r}"
            )
    return dict(sorted(found.items(), key=lambda item: len(item[0][1])))


def support_of(prior: Any) -> tuple[Any, Any]:
    """The `(lower, upper)` ends of a prior's support, infinite where it does not state them.

    The `support` attributes of ncjax and NumPyro distributions are understood.
    """
    support = getattr(prior, "support", None)
    if isinstance(support, tuple):
        return support
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def within_supports(names: EntryNames, priors: dict[Entry, Any], options: Options) -> Options:
    """The options, with each parameter's bounds narrowed to the support of its prior.

    Fixed parameters are left alone. A support wholly outside the bounds raises a ValueError, unless
    either is traced.
    """
    bounds = dict(options.bounds)
    for entry, prior in priors.items():
        parameter, whole = names.model.layout.find(entry[0]), (entry[0], ())
        low, high = (as_numbers(end, "a prior's support") for end in support_of(prior))
        widest = parameter.widest or parameter.bounds
        is_wide = not is_traced(low, high) and np.all(low <= widest[0]) & np.all(high >= widest[1])
        if is_wide or entry in options.fixed or whole in options.fixed:
            continue
        pair = bounds.get(entry, bounds.get(whole, parameter.bounds))
        ends = [np.asarray(w) if end is None else end for end, w in zip(pair, widest, strict=True)]
        xp = jnp if is_traced(low, high, ends) else np
        bounds[entry] = [
            tighter(*common_rank(xp.asarray(end), xp.asarray(limit)))
            for tighter, end, limit in zip((xp.maximum, xp.minimum), ends, (low, high), strict=True)
        ]
        if xp is np and np.any(bounds[entry][0] > bounds[entry][1]):
            label = names.label(entry)
            raise ValueError(
                f"the support of priors[{label!r}] lies outside that parameter's bounds"
            )
    return options._replace(bounds=bounds)


def _log_density(prior: Any, value: Array, label: str) -> Array:
    """The prior's log density at each element of `value`, in the shape of `value`.

    `prior` is a distribution with `log_prob`, or a function of one number. `label` names it in
    errors.
    """
    with explaining_tracers(label):
        if hasattr(prior, "log_prob"):
            shape = tuple(getattr(prior, "batch_shape", ()))
            if getattr(prior, "event_shape", ()) or shape not in ((), (1,), value.shape):
                raise ValueError(
                    f"{label} must be one law of a single number, or a batch of them with the "
                    f"parameter's shape, {value.shape}"
                )
            density = jnp.ravel(prior.log_prob(value))
        else:
            density = jax.vmap(lambda entry: jnp.asarray(prior(entry)))(value.ravel())
    if density.size != value.size:
        raise ValueError(f"{label} must give one log density for a single number")
    return density.reshape(value.shape).astype(value.dtype)


def _is_number(leaf: object) -> bool:
    is_array = isinstance(leaf, float | np.generic | np.ndarray | Array)
    return is_array and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def read_priors(
    names: EntryNames, priors: dict[Entry, Any], dtype: np.dtype
) -> tuple[Prior | None, list[Numbers]]:
    """Trace the priors as one log-density function of the flat parameter vector.

    The result is that `Prior` and the arrays that it needs: a vector of the priors'
    hyperparameters, then any traced values that they close over. Without priors it is `(None, [])`.
    """
    if not priors:
        return None, []
    layout = names.model.layout
    numbers, rebuild = partition(list(priors.values()), _is_number)
    xp = jnp if stays_on_device(numbers) else np
    flattened = [xp.asarray(leaf).astype(dtype).ravel() for leaf in numbers.values()]
    vector = xp.concatenate([np.zeros(0, dtype), *flattened])
    ends = list(itertools.accumulate(map(len, flattened)))

    def log_densities(vector: Array, values: Array) -> Array:
        pieces = zip(numbers.items(), jnp.split(vector, ends), strict=False)
        given = {i: piece.reshape(np.shape(leaf)) for (i, leaf), piece in pieces}
        params, densities = layout.unpack(values), layout.unpack(jnp.zeros_like(values))
        for (name, index), prior in zip(priors, rebuild(given), strict=True):
            label = f"priors[{names.label((name, index))!r}]"
            value, is_joint = params[name][index], isinstance(prior, JointPrior)
            density = prior(value, params) if is_joint else _log_density(prior, value, label)
            densities[name] = densities[name].at[index].set(density) if index else density
        return layout.pack(densities)

    avals = (jax.ShapeDtypeStruct((len(each),), dtype) for each in (vector, layout.entries))
    function, captured, _ = trace(log_densities, *avals)
    covers = tuple(entry in priors or (entry[0], ()) in priors for entry in layout.entries)
    return Prior(function, covers, len(vector)), [vector, *captured]
