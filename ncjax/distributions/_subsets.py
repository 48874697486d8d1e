"""Choosing some components of a multivariate law, in NumPy or in JAX."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.runtime._sums import dot
from ncjax.runtime._trees import is_traced


def split_components(indices: int | Sequence[int], p: int) -> tuple[np.ndarray, np.ndarray]:
    """Split p components into the chosen `indices`, in the caller's order, and the others, sorted.

    A negative index counts from the end. Indices that are traced, empty, repeated, out of range or
    not ints raise an error.
    """
    if is_traced(indices):
        raise TypeError("indices set the result's shape, so they must not be traced")
    array = np.atleast_1d(np.asarray(indices))
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "iu":
        raise ValueError(f"indices must be a list of one or more ints, but is {indices!r}")
    if np.any((array < -p) | (array >= p)):
        raise IndexError(f"indices must refer to the {p} components, but are {array.tolist()}")
    if len(set(array % p)) < len(array):
        raise ValueError(f"indices must not repeat a component, but are {array.tolist()}")
    return array % p, np.setdiff1d(np.arange(p), array % p)


@jax.custom_jvp
def _qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced QR decomposition of a matrix with no more columns than rows.

    JAX's own derivative multiplies at the default precision, which on a GPU has three digits.
    """
    q, r = jnp.linalg.qr(matrix, mode="reduced")
    return q, r


@_qr.defjvp
def _qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """The reduced QR decomposition (Q, R) of a matrix A, and its tangents (dQ, dR).

    With B = dA·R⁻¹, QᵀB is the antisymmetric QᵀdQ plus the upper triangular U = dR·R⁻¹. So
    dR = U·R, and dQ = B − Q·U.
    """
    q, r = _qr(*primals)
    b = lax.linalg.triangular_solve(r, *tangents)
    both = dot(q.mT, b)
    upper = jnp.triu(both) + jnp.tril(both, -1).mT
    return (q, r), (b - dot(q, upper), dot(upper, r))


def triangular_factor(rows: Array) -> Array:
    """The Cholesky factor of rows·rowsᵀ. A QR decomposition finds it without squaring anything."""
    xp = rows.__array_namespace__()
    lower = (np.linalg.qr if xp is np else _qr)(rows.mT)[1].mT
    signs = xp.sign(xp.diagonal(lower, axis1=-2, axis2=-1))
    return xp.tril(lower * signs[..., None, :])
