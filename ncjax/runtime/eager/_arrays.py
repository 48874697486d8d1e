"""Light work on a few arrays, such as reshaping a law's parameters, without compiling any of it.

Each eager JAX operation is compiled for its shapes. So concrete values are handled in NumPy, by
the same code that handles traced ones in JAX.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ncjax.runtime._dtypes import as_real, as_real_on_host, is_weak, promote, promote_on_host
from ncjax.runtime.eager._buffers import to_device
from ncjax.runtime.eager._host import is_eager

Tree = TypeVar("Tree")


class PromotedArrays(NamedTuple):
    """Values in one floating dtype: NumPy arrays in an eager call, and otherwise JAX arrays.

    Attributes:
        xp: `numpy` or `jax.numpy`.
        arrays: The values, as that library's arrays.
        weak: Whether all were Python numbers, whose dtype can still adapt to a later argument's.
    """

    xp: ModuleType
    arrays: list[Any]
    weak: bool

    @classmethod
    def from_values(cls, values: Mapping[Any, object], also: object = None) -> Self:
        """Promote `values` to one floating dtype. Their keys name them in any TypeError.

        They become NumPy arrays if `is_eager` allows (chiefly, on a CPU with nothing traced), and
        otherwise JAX arrays. `also` is a pytree of anything else that the work will involve, which
        must pass the same test.
        """
        given = list(values.values())
        weak = all(map(is_weak, given))
        if not is_eager(given, also):
            arrays = promote(*(as_real(value, str(name)) for name, value in values.items()))
            return cls(xp=jnp, arrays=arrays, weak=weak)
        for name, value in values.items():
            as_real_on_host(value, str(name))  # Called for its error, which names the value.
        return cls(xp=np, arrays=promote_on_host(*given), weak=weak)

    def to_jax(self, tree: Tree, weak: bool = True) -> Tree:
        """`tree`, a result computed from these arrays, as JAX arrays.

        NumPy results are copied, so that they share no memory with the caller's, and are weakly
        typed if the original values were, unless `weak` is false. If the arrays are JAX's already,
        `tree` is returned unchanged.
        """
        if self.xp is jnp:
            return tree
        return to_device(jax.tree.map(np.array, tree), weak and self.weak)
