"""A law's parameters by name, for a library that takes a law apart and builds another like it."""

from collections.abc import Mapping

import jax
from jax.tree_util import PyTreeDef

from ncjax.distributions._base import Distribution
from ncjax.distributions._law_method import promoted
from ncjax.distributions._leaves import at_rank
from ncjax.distributions._two_piece import TwoPiece


def named_parameters(law: Distribution) -> dict[str, object]:
    """The law's arrays and static values by name, with a `TwoPiece`'s base's merged in.

    Any other law within it stays nested as one value, since that law's `loc` and `scale` need not
    be those of the whole.
    """
    named = dict(vars(law))
    if isinstance(law, TwoPiece):
        named |= vars(named.pop("base"))
    return named


def blank_law(structure: PyTreeDef) -> Distribution:
    """A placeholder law with this pytree structure, whose leaves are the integers 0, 1, 2, …."""
    return jax.tree.unflatten(structure, range(structure.num_leaves))


def law_from(structure: PyTreeDef, parameters: Mapping[str, object]) -> Distribution:
    """Build the law with this pytree structure from its parameters by name.

    Every array must be given, since a default would silently replace the original law's value. A
    static parameter may be left out, but not changed. A missing, changed or unknown parameter
    raises a TypeError.
    """
    blank = blank_law(structure)
    arrays = [path[-1].name for path, _ in jax.tree.leaves_with_path(blank)]
    if missing := [name for name in arrays if name not in parameters]:
        raise TypeError(
            f"{type(blank).__name__} also needs {missing}: "
            "list them in LocScaleReparam's shape_params"
        )
    static = named_parameters(blank)
    for name, value in parameters.items():
        if name not in arrays and (name not in static or static[name] != value):
            raise TypeError(f"this {type(blank).__name__} cannot have {name}={value!r}")
    law = jax.tree.unflatten(structure, [parameters[name] for name in arrays])
    return at_rank(promoted(law), 0)
