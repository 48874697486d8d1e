"""Root finding at a fixed cost."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def bisect(holds: Callable[[Array], Array], inside: Array, outside: Array, steps: int) -> Array:
    """A point just past where `holds` turns false, going from `inside` to `outside`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = bracket
        middle = (inside + outside) / 2
        keep = holds(middle)
        return jnp.where(keep, middle, inside), jnp.where(keep, outside, middle)

    return lax.fori_loop(0, steps, halve, (inside, outside))[1]
