"""Adaptive quadrature panels on x ≥ 0: split where a function needs it, up to a fixed number.

The arrays have room for `MOST_PANELS` panels, and those in use come first. `in_used_groups` skips
the rest, so an easy function costs little.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.runtime._mapping import largest_in_batch

Result = TypeVar("Result")

# The greatest number of panels, and how many are evaluated at once. A smooth function needs one
# group.
MOST_PANELS, GROUP = 256, 32
# The panel that starts at zero is split at this share of it, and the others at their geometric
# mean.
FIRST_SHARE = 1 / 8
# If a panel's ends differ by a larger factor, its nodes miss what lies near the lower end.
WIDEST_RATIO = 32.0


class Refinement(NamedTuple):
    """The panels of an adaptive subdivision, in no order, along each array's first axis.

    Attributes:
        lower: Each panel's lower end. A panel that is not in use has both ends at 1.
        upper: Each panel's upper end.
        samples: What `refine`'s `sample` returned for each panel, or zeros if it is unused.
        urgency: Each panel's error relative to its tolerance. Above 1, it needs splitting.
    """

    lower: Array
    upper: Array
    samples: Any
    urgency: Array


def refine(sample: Callable[[Array, Array], tuple[Any, Array]], edges: Array) -> Refinement:
    """Subdivide a range for quadrature, splitting the worst panel until all are within tolerance.

    It also stops at `MOST_PANELS` panels. The result holds every panel's ends, samples and urgency,
    and is not differentiable.

    Args:
        sample: Maps the lower and upper ends of some panels to their samples (any pytree) and their
            urgency (error relative to tolerance).
        edges: The ends of the initial panels, each of which is split at least once.
    """
    sample, first = jax.jit(sample), len(edges) - 1

    def padded(values: Array, filler: float) -> Array:
        return jnp.pad(values, (0, MOST_PANELS - first), constant_values=filler)

    def split(state: tuple[Array, Refinement]) -> tuple[Array, Refinement]:
        count, panels = state
        worst = jnp.argmax(panels.urgency)
        start, end = panels.lower[worst], panels.upper[worst]
        middle = jnp.where(start == 0, FIRST_SHARE * end, jnp.sqrt(start * end))
        lower, upper = jnp.stack([start, middle]), jnp.stack([middle, end])
        samples, urgency = sample(lower, upper)
        urgency = jnp.where((lower > 0) & (upper > WIDEST_RATIO * lower), jnp.inf, urgency)
        halves = Refinement(lower=lower, upper=upper, samples=samples, urgency=urgency)

        def put(every: Array, two: Array) -> Array:
            every = lax.dynamic_update_index_in_dim(every, two[0], worst, 0)
            return lax.dynamic_update_index_in_dim(every, two[1], count, 0)

        return count + 1, jax.tree.map(put, panels, halves)

    def is_unfinished(state: tuple[Array, Refinement]) -> Array:
        return (state[0] < MOST_PANELS) & largest_in_batch(jnp.max(state[1].urgency) > 1)

    avals, _ = sample.eval_shape(edges[:2], edges[:2])
    start = Refinement(
        lower=padded(edges[:-1], 1),
        upper=padded(edges[1:], 1),
        samples=jax.tree.map(lambda a: jnp.zeros((MOST_PANELS, *a.shape[1:]), a.dtype), avals),
        urgency=padded(jnp.full_like(edges[1:], jnp.inf), 0),
    )
    return lax.while_loop(is_unfinished, split, (jnp.int32(first), start))[1]


def in_used_groups(
    function: Callable[..., Result], lower: Array, upper: Array, *rest: Array
) -> Result:
    """Apply `function(lower, upper, *rest)` to `GROUP` quadrature panels at a time, and stack.

    Each array has a row for each panel, with those in use first. An unused panel has equal ends,
    and a group of only such panels is skipped and gives zeros.
    """
    groups = [array.reshape(-1, GROUP, *array.shape[1:]) for array in (lower, upper, *rest)]
    function = jax.jit(function)
    avals = function.eval_shape(*(group[0] for group in groups))

    def nothing(*_: Array) -> Result:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), avals)

    # Recompute for a derivative, which would otherwise store residuals for the unused groups too.
    @jax.checkpoint
    def of_group(group: list[Array]) -> Result:
        return lax.cond(largest_in_batch(group[1][0] != group[0][0]), function, nothing, *group)

    return lax.map(of_group, groups)
