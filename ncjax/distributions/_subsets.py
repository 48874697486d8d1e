"""Choosing some components of a multivariate law, in NumPy or in JAX."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ncjax.runtime._trees import is_traced


class Subset(NamedTuple):
    """Some of p components, in the caller's order, and the others in their own."""

    chosen: np.ndarray
    others: np.ndarray

    @classmethod
    def of(cls, indices: int | Sequence[int], p: int) -> Self:
        """From a user's indices, which may count from the end; or an error."""
        if is_traced(indices):
            raise TypeError("indices set the result's shape, so they must not be traced")
        array = np.atleast_1d(np.asarray(indices))
        if array.ndim != 1 or not len(array) or array.dtype.kind not in "iu":
            raise ValueError(f"indices must be a list of one or more ints, but is {indices!r}")
        if np.any((array < -p) | (array >= p)):
            raise IndexError(f"indices must be of the {p} components, but are {array.tolist()}")
        if len(set(array % p)) < len(array):
            raise ValueError(f"indices must not repeat a component, but are {array.tolist()}")
        return cls(chosen=array % p, others=np.setdiff1d(np.arange(p), array % p))


def triangular_factor(rows: Array) -> Array:
    """The Cholesky factor of rows·rowsᵀ. A QR decomposition finds it without squaring anything."""
    xp = rows.__array_namespace__()
    lower = xp.linalg.qr(rows.mT, mode="reduced")[1].mT
    signs = xp.sign(xp.diagonal(lower, axis1=-2, axis2=-1))
    return xp.tril(lower * signs[..., None, :])
