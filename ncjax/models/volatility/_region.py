"""The allowed values of `arch`, `garch` and `leverage`, as a box.

Besides its own bounds, each is limited by the others:

    arch + leverage ≥ 0,    arch + leverage/2 + garch ≤ 1.

So they are chosen one after another, each as a share of the range that those before it leave. The
shares lie in [0, 1] whatever the others are, and a search in them can reach every constraint.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ncjax.models._parameters import Layout, Params
from ncjax.optimize._coordinates import Bounds
from ncjax.runtime._trees import STATIC, pytree

TIED = ("arch", "leverage", "garch")
# Fixed values such as 0.06 and 0.94 may add up to this much more than 1, even in float32.
ROUNDING = 2e-7


def _ends(layout: Layout, bounds: Bounds) -> tuple[Params, Params]:
    """The lower and the upper bounds, as two dicts by parameter name.

    If `layout` has no `leverage`, both dicts gain one of zero.
    """
    lower, upper = map(layout.unpack, bounds)
    nothing = {"leverage": 0 * lower["arch"]}
    return nothing | lower, nothing | upper


def _least_reaction(lower: Params, upper: Params) -> Array:
    """The least arch + leverage/2 within the GARCH parameters' bounds, with arch + leverage ≥ 0."""
    xp = lower["arch"].__array_namespace__()
    arch = xp.maximum(lower["arch"], -upper["leverage"])
    return arch + xp.maximum(lower["leverage"], -arch) / 2


def is_empty(layout: Layout, bounds: Bounds) -> Array:
    """Whether `bounds` leave no GARCH parameters that meet the model's joint constraints.

    Those are arch + leverage ≥ 0 and arch + leverage/2 + garch ≤ 1. The bounds have the shape (...,
    parameters), and the result (...).
    """
    lower, upper = _ends(layout, bounds)
    is_explosive = _least_reaction(lower, upper) + lower["garch"] > 1 + ROUNDING
    return is_explosive | (upper["arch"] + upper["leverage"] < 0)


def box(layout: Layout, bounds: Bounds) -> Bounds:
    """The optimiser's bounds: `bounds`, with [0, 1] for each of `arch`, `leverage` and `garch`.

    The optimiser moves each of those three as a share of its feasible range. The share of a fixed
    one is fixed at 0. The arrays have the shape (..., parameters).
    """
    is_share = jnp.broadcast_to(layout.mask(*TIED), bounds.lower.shape)
    most = bounds.free.astype(bounds.upper.dtype)
    return Bounds(jnp.where(is_share, 0, bounds.lower), jnp.where(is_share, most, bounds.upper))


def _range(name: str, lower: Params, upper: Params, garch_last: bool) -> tuple[Array, Array]:
    """The least and greatest feasible values of `name`, which is "arch", "leverage" or "garch".

    Feasible means within its bounds, and leaving the other two room in theirs for arch + leverage ≥
    0 and arch + leverage/2 + garch ≤ 1. A parameter that is chosen already has equal bounds, and
    `garch_last` says that `garch` is chosen after the other two. The limits come from
    Fourier–Motzkin elimination.
    """
    room = 1 - lower["garch"]
    if name == "arch":
        least = -upper["leverage"]
        most = jnp.minimum(room - lower["leverage"] / 2, 2 * room)
    elif name == "leverage":
        least, most = -upper["arch"], 2 * (room - lower["arch"])
    else:
        chosen = lower["arch"] + lower["leverage"] / 2
        least, most = lower[name], 1 - (chosen if garch_last else _least_reaction(lower, upper))
    least = jnp.minimum(jnp.maximum(lower[name], least), upper[name])
    return least, jnp.where(most > upper[name], upper[name], jnp.where(most < least, least, most))


@pytree
class Region:
    """The map between one series' parameters and a vector that holds shares in place of `TIED`.

    Attributes:
        layout: The model's parameters.
        bounds: Each parameter's own bounds, (entries,).
        garch_first: Whether `garch` is chosen first, and not last. A range has a kink where its end
            passes from a bound to a constraint, unless the bounded parameter is chosen first.
    """

    layout: Layout = dataclasses.field(metadata=STATIC)
    bounds: Bounds
    garch_first: bool = dataclasses.field(metadata=STATIC)

    def _choose(self, share_of: Callable[[str, Array, Array], Array]) -> tuple[Params, Params]:
        """Set `arch`, `leverage` and `garch` in turn, each within the range that the others leave.

        `share_of(name, least, most)` says where in that range a parameter lies, from 0 to 1. The
        result is two dicts by name: the values, and those shares.
        """
        lower, upper = _ends(self.layout, self.bounds)
        values, shares = {}, {}
        for name in TIED[-1:] + TIED[:-1] if self.garch_first else TIED:
            if name in self.layout.names:
                least, most = _range(name, lower, upper, garch_last=not self.garch_first)
                shares[name] = share = share_of(name, least, most)
                # This form is exact at both ends.
                lower[name] = upper[name] = values[name] = least * (1 - share) + most * share
        return values, shares

    def parameters(self, point: Array) -> Array:
        """The vector of GARCH parameters that the optimiser's vector `point` stands for.

        `point` holds `arch`, `leverage` and `garch` as shares, in [0, 1], of their feasible ranges.
        Its other values pass through unchanged.
        """
        given = self.layout.unpack(point)
        return self.layout.pack(given | self._choose(lambda name, *_: given[name])[0])

    def point(self, parameters: Array, margin: Array) -> Array:
        """The optimiser's vector for a vector of GARCH parameters: the inverse of `parameters`.

        Each of `arch`, `leverage` and `garch` becomes a share of its feasible range, clipped to
        [margin, 1 − margin]. `margin` has a value for each parameter.
        """
        given, margins = map(self.layout.unpack, (parameters, margin))

        def share_of(name: str, least: Array, most: Array) -> Array:
            share = (given[name] - least) / jnp.where(most > least, most - least, 1)
            return jnp.clip(share, margins[name], 1 - margins[name])

        return self.layout.pack(given | self._choose(share_of)[1])

    def has_no_room(self, point: Array) -> Array:
        """A mask over the parameters: which of `arch`, `leverage` and `garch` have no room to move.

        One has none if its bounds and the joint constraints leave it a single value, given those
        chosen before it at the optimiser's vector `point`.
        """
        given, single = self.layout.unpack(point), dict.fromkeys(self.layout.names, jnp.bool(False))

        def share_of(name: str, least: Array, most: Array) -> Array:
            single[name] = least == most
            return given[name]

        self._choose(share_of)
        return self.layout.pack(single)
