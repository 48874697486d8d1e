"""Every member of an elliptical law: the N-t kernel of a Mahalanobis distance.

In p dimensions, X = loc + L·R·U, where L is `scale_tril`, U is uniform on the unit sphere, and
the radius R has a density proportional to r^(p−1)·k(r), of mass M. That is a kernel on r ≥ 0,
so `kernels` supplies its mass, moments and draws. The density of X is

    k(|L⁻¹(x − loc)|) / (M · the unit sphere's area · det L).

Points have the shape (*batch, p), and matrices (*batch, p, p).
"""

import abc
import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import require
from ncjax.distributions._law_method import at_rank, law_method, replace
from ncjax.kernels._draws import draw
from ncjax.kernels._noise import Keys, normal
from ncjax.kernels._quantiles import reparameterise
from ncjax.kernels._radial import RadialKernel, mean_exponential
from ncjax.runtime._dtypes import as_real, as_real_on_host, largest
from ncjax.runtime._logarithm import log1p
from ncjax.runtime._mapping import elementwise
from ncjax.runtime._trees import is_traced

# γ stays above this, as in one dimension, where it is df = −20.
LEAST_GAMMA = -9.5
# Components this far below the root of the largest number can be squared and summed, 4,096 at once.
SQUARE_MARGIN = 64
# From this many points for each law, an eager call stops copying the matrix to every point.
POINTS_FOR_ONE_MATRIX = 256


def _check_shapes(loc: Array | np.ndarray, scale_tril: Array | np.ndarray) -> None:
    """Raise unless the shapes agree and a concrete `scale_tril` is a Cholesky factor."""
    if (
        scale_tril.ndim < 2
        or scale_tril.shape[-1] != scale_tril.shape[-2]
        or not scale_tril.shape[-1]
    ):
        raise ValueError(f"scale_tril must be square, of shape (..., p, p), not {scale_tril.shape}")
    if loc.shape[-1:] != scale_tril.shape[-1:]:
        raise ValueError(
            f"loc must have shape (..., {scale_tril.shape[-1]}) to match scale_tril, "
            f"not {loc.shape}"
        )
    if not is_traced(scale_tril):
        matrix = np.asarray(scale_tril)
        advice = "pass the Cholesky factor of the scale matrix"
        rule = f"scale_tril must be 0 above its diagonal ({advice})"
        require(np.triu(matrix, 1) == 0, rule, matrix)
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        require(diagonal > 0, "scale_tril must not be singular: its diagonal must be > 0", diagonal)


def _times(matrix: Array, vectors: Array) -> Array:
    """matrix·vector over the batch, in full precision, which an accelerator would not use."""
    return jnp.einsum("...ij,...j->...i", matrix, vectors, precision=lax.Precision.HIGHEST)


class Elliptical(Distribution):
    """The law of loc + scale_tril·X, where X has a density proportional to k(|X|).

    `kernel` is for implementers, and outside the public contract.
    """

    event_ranks: ClassVar = {"loc": 1, "scale_tril": 2}
    _draws_set_width = POINTS_FOR_ONE_MATRIX
    beta: Array
    loc: Array
    scale_tril: Array

    def _store_all(self, loc: ArrayLike, scale_tril: ArrayLike, **shape: ArrayLike) -> None:
        """`_store`, after checking the vector and the matrix against each other."""
        named = {"loc": loc, "scale_tril": scale_tril}
        _check_shapes(
            *((as_real if is_traced(v) else as_real_on_host)(v, k) for k, v in named.items())
        )
        self._store(**shape, loc=loc, scale_tril=scale_tril)

    @property
    @abc.abstractmethod
    def _df(self) -> Array:
        """2γ − p: the power of the radius's tail at β = 0."""

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw: (p,)."""
        return jnp.shape(self.loc)[-1:]

    @property
    def kernel(self) -> RadialKernel:
        """For implementers: the unnormalised density of the radius."""
        return RadialKernel(beta=self.beta, df=self._df, dimension=self.event_shape[0])

    @property
    def _factor(self) -> Array:
        """L, such that the entries above its diagonal get no gradient."""
        return jnp.tril(self.scale_tril)

    def is_valid(self) -> Array:
        diagonal = jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)
        lower = jnp.all(self._factor == self.scale_tril, axis=(-2, -1))
        integrable = ((self.beta > 0) | (self._df > 0)) & (self.kernel.gamma > LEAST_GAMMA)
        return super().is_valid() & jnp.all(diagonal > 0, axis=-1) & lower & integrable

    def _log_volume(self) -> Array:
        """The logarithm of the unit sphere's area, 2π^(p/2)/Γ(p/2), times det L."""
        p, diagonal = self.event_shape[0], jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)
        sphere = math.log(2) + p / 2 * math.log(math.pi) - math.lgamma(p / 2)
        return sphere + jnp.sum(jnp.log(diagonal), axis=-1)

    def _whiten(self, offsets: Array) -> Array:
        """scale_tril⁻¹·offsets. Points that share a matrix are solved together, not copied to."""
        p, own = self.event_shape[0], self.scale_tril.shape[:-2]
        shape = jnp.broadcast_shapes(offsets.shape[:-1], own)
        # The axes along which L varies go first, to give right-hand sides (sets, points, p).
        shared = [axis for axis, size in enumerate(own) if size == 1]
        order = [axis for axis, size in enumerate(own) if size != 1] + shared
        sets, points = math.prod(own), math.prod(shape[axis] for axis in shared)
        rows = jnp.broadcast_to(offsets, (*shape, p)).transpose(*order, len(shape))
        solved = lax.linalg.triangular_solve(
            self.scale_tril.reshape(sets, p, p),
            rows.reshape(sets, points, p),
            lower=True,
            transpose_a=True,
        )
        return solved.reshape(rows.shape).transpose(*np.argsort(order), len(shape))

    @law_method(set_width=POINTS_FOR_ONE_MATRIX)
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`, whose last axis has length p."""
        infinite = jnp.isinf(x)
        z = self._whiten(jnp.where(infinite, 0, x) - self.loc)
        # Far points are scaled down first, since their squares would overflow.
        size = lax.stop_gradient(jnp.max(jnp.abs(z), axis=-1))
        huge, kernel = size > math.sqrt(largest(z)) / SQUARE_MARGIN, self.kernel
        size = jnp.where(huge, size, 1)
        square = jnp.sum((z / size[..., None]) ** 2, axis=-1)
        near, radius = jnp.where(huge, 0, square), size * jnp.sqrt(jnp.where(huge, square, 1))
        value = -self.beta / 2 * near - kernel.gamma * log1p((1 - self.beta) * near)
        value = jnp.where(huge, kernel.profile.log(radius), value)
        value -= kernel.log_mass() + self._log_volume()
        return jnp.where(jnp.any(infinite, axis=-1) & ~jnp.isnan(value), -jnp.inf, value)

    @law_method(set_width=POINTS_FOR_ONE_MATRIX)
    def prob(self, x: ArrayLike) -> Array:
        """The density at `x`, whose last axis has length p."""
        return jnp.exp(self.log_prob(x))

    def _draws(self, keys: Keys) -> Array:
        kernel = self.kernel
        radius = reparameterise(kernel, kernel.origin, draw(keys, kernel))
        # A normal vector over its length is uniform on the sphere.
        direction = normal(keys, radius.dtype, self.event_shape)
        length = jnp.linalg.norm(direction, axis=-1, keepdims=True)
        direction = jnp.where(length > 0, direction / length, self.event_shape[0] ** -0.5)
        return self.loc + radius[..., None] * _times(self._factor, direction)

    @law_method
    def mean(self) -> Array:
        """The mean: `loc`, or NaN if there is none."""
        return jnp.where(self.kernel.tail_power[..., None] > 1, self.loc, jnp.nan)

    @law_method
    def covariance(self) -> Array:
        """The covariance matrix: infinite if it diverges, and NaN if there is no mean either."""
        # E[U·Uᵀ] = I/p, so the covariance is L·Lᵀ·E[R²]/p.
        kernel, factor = self.kernel, self._factor
        power = kernel.tail_power[..., None, None]
        log_mean_square = jnp.where(power > 2, kernel.log_moment(2.0)[..., None, None], 0)
        matrix = jnp.matmul(factor, factor.mT, precision=lax.Precision.HIGHEST)
        missing = lax.stop_gradient(matrix) * jnp.where(power > 1, jnp.inf, jnp.nan)
        return jnp.where(
            power > 2, matrix * jnp.exp(log_mean_square) / self.event_shape[0], missing
        )

    @law_method
    def entropy(self) -> Array:
        """The differential entropy, in nats."""
        return self.kernel.entropy() + self._log_volume()

    def _projected(self, t: ArrayLike) -> tuple[Array, Array, Array]:
        """t·loc, |Lᵀt|², and whether t is infinite, each of shape (*batch,).

        R·U has no preferred direction, so both transforms depend on t through these alone.
        """
        infinite = jnp.isinf(t)
        t = jnp.where(infinite, 0, t)
        square = jnp.sum(_times(self._factor.mT, t) ** 2, axis=-1)
        infinite = (jnp.any(infinite, axis=-1) & ~jnp.isnan(square)) | jnp.isinf(square)
        return jnp.sum(t * self.loc, axis=-1), jnp.where(infinite, 0, square), infinite

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """log E[exp(t·X)]. At β = 0 it is ∞ unless t = 0."""
        shift, square, infinite = self._projected(t)
        diverges = infinite | ((self.beta == 0) & (square > 0))
        size, factor = elementwise(mean_exponential, self.kernel, jnp.where(diverges, 0, square))
        return jnp.where(diverges, jnp.inf, shift + size + jnp.log(factor))

    @law_method
    def characteristic_function(self, t: ArrayLike) -> Array:
        """E[exp(it·X)], a complex array."""
        shift, square, infinite = self._projected(t)
        # It is the mgf at it, whose square is negative.
        size, factor = elementwise(mean_exponential, self.kernel, -square)
        value = jnp.where(infinite, 0, jnp.exp(size) * factor)
        return lax.complex(value * jnp.cos(shift), value * jnp.sin(shift))

    def _component_stddev(self) -> Array:
        xp = self.loc.__array_namespace__()
        return xp.sqrt(xp.diagonal(xp.asarray(self.covariance()), axis1=-2, axis2=-1))

    def _with_mean(self, mean: Array, factor: Array) -> Self:
        law = at_rank(self, factor.ndim - 1)
        loc = mean.__array_namespace__().broadcast_to(mean, mean.shape[:-1] + self.event_shape)
        return replace(law, loc=loc, scale_tril=factor[..., None] * law.scale_tril)
