"""The methods of an elliptical law, whose density is the N-t kernel of a Mahalanobis distance.

In p dimensions, X = loc + L·R·U, where L is `scale_tril`, U is uniform on the unit sphere, and
the radius R has a density proportional to r^(p−1)·k(r), of mass M. That is a kernel on r ≥ 0,
so `kernels` supplies its mass, moments and draws. The density of X is

    k(|L⁻¹(x − loc)|) / (M · the unit sphere's area · det L).

A `Marginal` is the first few coordinates of such a law, with the others integrated out of k.

Points have the shape (*batch, p), and matrices (*batch, p, p).
"""

import abc
import math
import warnings
from collections.abc import Sequence
from typing import ClassVar, Self, TypeVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import REAL, UNIT, require
from ncjax.distributions._coordinate import Coordinate
from ncjax.distributions._law_method import Method, law_method
from ncjax.distributions._leaves import assembled, at_rank, each_law, promote_law, replace
from ncjax.distributions._names import names_of
from ncjax.distributions._subsets import split_components, triangular_factor
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.composite._affine import Affine
from ncjax.distributions.integrals._edges import graded_edges, merged
from ncjax.distributions.integrals._expectation import normalised, scaled_rule, weighted_sum
from ncjax.inputs._containers import is_pandas
from ncjax.inputs._labels import read_labelled
from ncjax.kernels._kernel import log1p_square
from ncjax.kernels._marginal import log_marginal, log_sphere, spherical_draws
from ncjax.kernels._noise import Keys
from ncjax.kernels._radial import RadialKernel, mean_exponential
from ncjax.numerics._derivatives import constant_where
from ncjax.runtime._arguments import broadcast_or_explain
from ncjax.runtime._dtypes import as_real, as_real_on_host, largest, smallest, with_leading_axes
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import elementwise
from ncjax.runtime._trees import is_traced
from ncjax.runtime.eager._arrays import PromotedArrays

Law = TypeVar("Law", bound="Elliptical")

# γ stays above this, as in one dimension, where it is df = −20.
LEAST_GAMMA = -9.5
# Up to 4,096 components can be squared and summed without overflow, if each is smaller than the
# square root of the largest float by this factor.
SQUARE_MARGIN = 64
# From this many points for each law, an eager call stops copying the matrix to every point.
POINTS_FOR_ONE_MATRIX = 256


def _density_method(formula: Method) -> Method:
    """A `law_method` for which an eager call groups the points that share a scale matrix."""
    return law_method(formula, set_width=POINTS_FOR_ONE_MATRIX)


def _check_shapes(loc: Array | np.ndarray, scale_tril: Array | np.ndarray) -> None:
    """Raise a ValueError unless `loc` is (..., p) and `scale_tril` is (..., p, p).

    A concrete `scale_tril` must also be lower triangular, with a positive diagonal.
    """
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
    """The batched matrix-vector product, at full precision even on an accelerator."""
    return jnp.einsum("...ij,...j->...i", matrix, vectors, precision=lax.Precision.HIGHEST)


def _marked(law: Law, converted: PromotedArrays) -> Law:
    """The law with `loc` set to NaN wherever its parameters are invalid.

    Laws derived from it are then NaN too. `scale_tril` is also cut to its lower triangle.
    `converted` is the record of the law's conversion to one array library. If it holds NumPy
    arrays, as in an eager call, the law is returned unchanged.
    """
    if converted.xp is np:
        return law
    loc = jnp.where(law.is_valid()[..., None], law.loc, jnp.nan)
    return replace(law, loc=loc, scale_tril=jnp.tril(law.scale_tril))


class Elliptical(Distribution):
    """The law of loc + scale_tril·X, where X has a density proportional to k(|X|).

    `kernel`, `hidden` and `radial_df` are for implementers, and outside the public contract.
    """

    event_ranks: ClassVar = {"loc": 1, "scale_tril": 2}
    placement: ClassVar = frozenset({"loc"})
    # How many coordinates have been integrated out.
    hidden = 0
    _draws_set_width = POINTS_FOR_ONE_MATRIX
    beta: Array
    loc: Array
    scale_tril: Array

    def _store_all(self, loc: ArrayLike, scale_tril: ArrayLike, **shape: ArrayLike) -> None:
        """For `__init__`: check the parameters, and set them as attributes.

        `loc` and `scale_tril` must agree in dimension. `shape` holds the shape parameters, such as
        `beta`.
        """
        named = {"loc": loc, "scale_tril": scale_tril}
        _check_shapes(
            *((as_real if is_traced(v) else as_real_on_host)(v, k) for k, v in named.items())
        )
        self._store(**shape, loc=loc, scale_tril=scale_tril)

    @property
    @abc.abstractmethod
    def radial_df(self) -> Array:
        """For implementers: the degrees of freedom of the multivariate t that results at β = 0.

        They are 2γ − p, where the density in p dimensions has the factor (1 + (1−β)r²)^(−γ) at the
        radius r.
        """

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The shape of one draw: (p,), for a law with p components."""
        return jnp.shape(self.loc)[-1:]

    @property
    def kernel(self) -> RadialKernel:
        """For implementers: the unnormalised density of the Mahalanobis distance from `loc`.

        For a marginal law, the distance is that of the whole law from which it came.
        """
        return RadialKernel(
            beta=self.beta, df=self.radial_df, dimension=self.event_shape[0] + self.hidden
        )

    @property
    def _factor(self) -> Array:
        """The lower triangle of `scale_tril`, so that elements above it get no gradient."""
        return jnp.tril(self.scale_tril)

    def is_valid(self) -> Array:
        diagonal = jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)
        lower = jnp.all(self._factor == self.scale_tril, axis=(-2, -1))
        integrable = ((self.beta > 0) | (self.radial_df > 0)) & (self.kernel.gamma > LEAST_GAMMA)
        return super().is_valid() & jnp.all(diagonal > 0, axis=-1) & lower & integrable

    def without_nan(self) -> Self:
        law = super().without_nan()
        factor = jnp.where(jnp.isnan(self.scale_tril), jnp.tril(law.scale_tril), self.scale_tril)
        return replace(law, scale_tril=factor)

    def _log_volume(self) -> Array:
        """log(the unit sphere's area · det `scale_tril`), a term of the density's normaliser."""
        diagonal = jnp.diagonal(self.scale_tril, axis1=-2, axis2=-1)
        return log_sphere(self.kernel.dimension) + jnp.sum(jnp.log(diagonal), axis=-1)

    def _whiten(self, offsets: Array) -> Array:
        """scale_tril⁻¹·offsets. Points that share a matrix are solved together, without copies."""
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

    @_density_method
    def log_prob(self, x: ArrayLike) -> Array:
        """The logarithm of the density at `x`.

        Args:
            x: Points, of shape (..., p).

        Returns:
            The log density, of the shape to which the leading axes of `x` and the batch broadcast.

        Raises:
            ValueError: If the last axis of `x` is not of length p, its other axes do not broadcast
                against the batch, or its labels name the fitted components in a different order.
        """
        infinite = jnp.isinf(x)
        z = self._whiten(jnp.where(infinite, 0, x) - self.loc)
        # Far points are scaled down first, since their squares would overflow.
        size = lax.stop_gradient(jnp.max(jnp.abs(z), axis=-1))
        huge, kernel = size > math.sqrt(largest(z)) / SQUARE_MARGIN, self.kernel
        size = jnp.where(huge, size, 1)
        square = jnp.sum((z / size[..., None]) ** 2, axis=-1)
        near, radius = jnp.where(huge, 0, square), size * jnp.sqrt(jnp.where(huge, square, 1))
        radius = jnp.where(huge, radius, 0)
        cut = self.beta * near + (self.beta * radius) * radius
        log_rho = jnp.where(
            huge, log1p_square(1 - self.beta, radius), log1p((1 - self.beta) * near)
        )
        value = log_marginal(kernel, self.hidden, cut, log_rho)
        value -= kernel.log_mass() + self._log_volume()
        return jnp.where(jnp.any(infinite, axis=-1) & ~jnp.isnan(value), -jnp.inf, value)

    @_density_method
    def prob(self, x: ArrayLike) -> Array:
        """The density at `x`.

        Args:
            x: Points, of shape (..., p).

        Returns:
            The density, of the shape to which the leading axes of `x` and the batch broadcast.

        Raises:
            ValueError: If the last axis of `x` is not of length p, its other axes do not broadcast
                against the batch, or its labels name the fitted components in a different order.
        """
        return jnp.exp(self.log_prob(x))

    def _draws(self, keys: Keys) -> Array:
        standard = spherical_draws(keys, self.kernel)[..., : self.event_shape[0]]
        return self.loc + _times(self._factor, standard)

    @law_method
    def mean(self) -> Array:
        """The mean vector, of shape (*batch_shape, *event_shape): `loc`, or NaN if undefined."""
        return jnp.where(self.kernel.tail_power[..., None] > 1, self.loc, jnp.nan)

    @law_method
    def covariance(self) -> Array:
        """The covariance matrix of the p components, of shape (*batch_shape, p, p).

        If the second moments diverge, an element is ±∞, or NaN where the scale matrix has a zero.
        All are NaN if there is no mean either.
        """
        # E[U·Uᵀ] = I/p, so the covariance is L·Lᵀ·E[R²]/p.
        kernel, factor = self.kernel, self._factor
        power = kernel.tail_power[..., None, None]
        log_mean_square = jnp.where(power > 2, kernel.log_moment(2.0)[..., None, None], 0)
        matrix = jnp.matmul(factor, factor.mT, precision=lax.Precision.HIGHEST)
        missing = lax.stop_gradient(matrix) * jnp.where(power > 1, jnp.inf, jnp.nan)
        return jnp.where(power > 2, matrix * jnp.exp(log_mean_square) / kernel.dimension, missing)

    @law_method
    def entropy(self) -> Array:
        """The differential entropy in nats, of shape `batch_shape`."""
        return self.kernel.entropy() + self._log_volume()

    def _projected(self, t: ArrayLike) -> tuple[Array, Array, Array]:
        """t·loc, the squared norm of scale_trilᵀ·t, and a mask of where t is infinite.

        Each has the shape (*batch,). The mask also covers a squared norm that overflows, and that
        norm is zero where the mask holds. By elliptical symmetry, the mgf and the characteristic
        function depend on t through these alone.
        """
        infinite = jnp.isinf(t)
        t = jnp.where(infinite, 0, t)
        square = jnp.sum(_times(self._factor.mT, t) ** 2, axis=-1)
        infinite = (jnp.any(infinite, axis=-1) & ~jnp.isnan(square)) | jnp.isinf(square)
        return jnp.sum(t * self.loc, axis=-1), jnp.where(infinite, 0, square), infinite

    @law_method
    def log_mgf(self, t: ArrayLike) -> Array:
        """The logarithm of the moment generating function, log E[exp(t·X)].

        Args:
            t: Vectors, of shape (..., p).

        Returns:
            An array of the shape to which the leading axes of `t` and the batch broadcast. At β = 0
            it is ∞ unless t = 0.

        Raises:
            ValueError: If the last axis of `t` is not of length p, its other axes do not broadcast
                against the batch, or its labels name the fitted components in a different order.
        """
        shift, square, infinite = self._projected(t)
        diverges = infinite | ((self.beta == 0) & (square > 0))
        size, factor = elementwise(mean_exponential, self.kernel, jnp.where(diverges, 0, square))
        return jnp.where(diverges, jnp.inf, shift + size + jnp.log(factor))

    @law_method
    def characteristic_function(self, t: ArrayLike) -> Array:
        """The characteristic function, E[exp(it·X)].

        Args:
            t: Real vectors, of shape (..., p).

        Returns:
            A complex array, of the shape to which the leading axes of `t` and the batch broadcast.

        Raises:
            ValueError: If the last axis of `t` is not of length p, its other axes do not broadcast
                against the batch, or its labels name the fitted components in a different order.
        """
        shift, square, infinite = self._projected(t)
        # This is the mgf at the imaginary argument i·t, whose square is negative.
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

    # Laws of some of the components, or of a combination of them.

    def _with_vector(
        self, name: str, vector: ArrayLike, places: Sequence[int]
    ) -> tuple[PromotedArrays, Self, Array]:
        """Convert the law and a batch of vectors to one array library, dtype and batch rank.

        `vector` has an element for each of the components at the indices `places`, and is called
        `name` in errors. A pandas object is matched by label if the law has names. The result is
        the record of the conversion, whose `to_jax` returns to JAX arrays, then the law and the
        vectors.
        """
        length, components = len(places), names_of(self).components
        if components is not None and is_pandas(vector):
            vector = read_labelled(vector, name).arranged(
                [tuple(components[i] for i in places)], name
            )
        if any(axis.dtype.kind not in "iu" for axis in getattr(vector, "axes", ())[-1:]):
            message = (
                f"this law has no names, so the labels of {name} are ignored: put them in the "
                f"order of the fitted columns, as in {name}[columns].to_numpy()"
            )
            warnings.warn(message, stacklevel=3)
        converted, law = promote_law(self, **{name: vector})
        (array,) = converted.arrays
        if array.shape[-1:] != (length,):
            raise ValueError(f"{name} must have shape (..., {length}), but has shape {array.shape}")
        rank = len(
            broadcast_or_explain({"the law's batch": self.batch_shape, name: array.shape[:-1]})
        )
        law = at_rank(law, rank)
        array = with_leading_axes(array, rank + 1 - array.ndim)
        if is_traced(array):
            array = constant_where(jnp.isnan(law.scale_tril[..., 0, :1]), array)
        return converted, _marked(law, converted), array

    def project(self, weights: ArrayLike) -> UnivariateDistribution:
        """The univariate law of weights·X, such as a portfolio's return.

        The result is exact, and is not a `NormalT`. The density's power γ, which is n or
        (df + p)/2 in p dimensions, must be positive, as every fit's is by default.

        Args:
            weights: The components' weights, of shape (..., p), and not all zero.
                After a fit of named columns, a pandas object is matched to them by label.

        Returns:
            A univariate law, whose batch is this law's broadcast against the weights' leading axes.

        Raises:
            ValueError: If `weights` has the wrong shape or lacks a fitted column's label or, for
                concrete values, if a weight is not finite, all are zero, or γ is not positive.

        Examples:
            >>> law = ncjax.MultivariateNC(2, 0.2, jnp.zeros(3), jnp.eye(3))
            >>> print(f"{law.project([0.6, 0.8, 0.0]).log_prob(1.0):.4f}")
            -1.5821
        """
        converted, law, vector = self._with_vector("weights", weights, range(self.event_shape[0]))
        REAL.check("weights", weights)
        if not is_traced(weights):
            size = np.max(np.abs(np.asarray(weights)), axis=-1)
            require(size > 0, "the largest of the weights must not be 0", size)
        dimension = self.event_shape[0] + self.hidden
        if not is_traced(law.radial_df):
            gamma = (np.asarray(law.radial_df) + dimension) / 2
            require(~(gamma <= 0), f"project needs a positive gamma = (df + {dimension})/2", gamma)
        with np.errstate(all="ignore"):
            loadings = (law.scale_tril * vector[..., None]).sum(-2)
            base = assembled(Coordinate, dimension=dimension, df=law.radial_df, beta=law.beta)
            size = converted.xp.abs(loadings).max(-1)  # Their own squares could overflow or vanish.
            shift = (vector * law.loc).sum(-1)
            factor = size * converted.xp.sqrt(((loadings / size[..., None]) ** 2).sum(-1))
        return converted.to_jax(assembled(Affine, base=base, shift=shift, factor=factor))

    def marginal(self, indices: int | Sequence[int]) -> "Elliptical":
        """The multivariate law of the components at `indices`, in that order.

        For one component as a univariate law, call `project` with a unit vector.

        Args:
            indices: The positions of one or more distinct components. Negative ones count from the
                end.

        Returns:
            A law with the same batch, and one component for each index. Unless all the components
            are kept it is not in this law's family, but it has the same methods.

        Raises:
            TypeError: If `indices` is traced.
            ValueError: If `indices` is empty, is not an int or a list of ints, or repeats a
                component.
            IndexError: If an index is out of range.

        Examples:
            >>> law = ncjax.MultivariateNC(2, 0.2, jnp.zeros(3), jnp.eye(3))
            >>> law.marginal([2, 0]).event_shape
            (2,)
        """
        chosen, others = split_components(indices, self.event_shape[0])
        converted, law = promote_law(self)
        law = _marked(law, converted)
        loc, scale_tril = law.loc[..., chosen], triangular_factor(law.scale_tril[..., chosen, :])
        if not len(others):
            return converted.to_jax(replace(law, loc=loc, scale_tril=scale_tril))
        fields = {"df": law.radial_df, "beta": law.beta, "loc": loc, "scale_tril": scale_tril}
        return converted.to_jax(assembled(Marginal, hidden=self.hidden + len(others), **fields))

    def conditional(self, indices: int | Sequence[int], values: ArrayLike) -> Self:
        """The law of the other components, in order, given the values of those at `indices`.

        The farther out the values lie, the wider and the nearer to normal the result is.

        Args:
            indices: The positions of the given components: some, but not all. Negative ones count
                from the end.
            values: The given components' values, of shape (..., len(indices)), or (...) if
                `indices` is a single int.

        Returns:
            A law of the same class, whose density has the same power γ. Its batch is this law's
            broadcast against the leading axes of `values`.

        Raises:
            TypeError: If `indices` is traced.
            ValueError: If `indices` is empty, is not an int or a list of ints, repeats a component
                or leaves none; or if `values` has the wrong shape, lacks a given component's label,
                or is concrete and infinite.
            IndexError: If an index is out of range.

        Examples:
            >>> law = ncjax.MultivariateNC(2, 0.2, jnp.zeros(3), jnp.eye(3))
            >>> print(f"{law.conditional([0], [2.0]).beta:.4f}")
            0.5122
        """
        given, others = split_components(indices, self.event_shape[0])
        if not len(others):
            raise ValueError("indices must leave at least one component that is not given")
        if not np.ndim(indices):
            converted = PromotedArrays.from_values({"values": values})
            values = converted.to_jax(converted.arrays[0][..., None])
        converted, law, point = self._with_vector("values", values, given.tolist())
        count = len(given)
        if not is_traced(values):
            require(~np.isinf(np.asarray(values)), "values must be finite", np.asarray(values))
        xp = converted.xp
        factor = triangular_factor(law.scale_tril[..., np.append(given, others), :])
        with np.errstate(all="ignore"):
            offsets = point - law.loc[..., given]
            z = xp.linalg.solve(factor[..., :count, :count], offsets[..., None])[..., 0]
            # Given the squared distance q, the kernel in the others is exp(−βt/2)·(1 + ct)^(−γ).
            c = (1 - law.beta) / (1 + (1 - law.beta) * (z * z).sum(-1))
            fields = {
                "beta": law.beta / (law.beta + c),
                "loc": law.loc[..., others]
                + (factor[..., count:, :count] * z[..., None, :]).sum(-1),
                "scale_tril": factor[..., count:, count:] / xp.sqrt(law.beta + c)[..., None, None],
            }
        if "df" in self._ranges:
            fields["df"] = law.radial_df + count
        return converted.to_jax(replace(law, **fields))


@final
class Marginal(Elliptical):
    """The law of some components of an elliptical law, as `marginal` returns it.

    `df` and `beta` are the whole law's parameters, and that law has `hidden` more components.
    """

    _static = ("hidden",)
    _ranges: ClassVar = {"df": REAL, "beta": UNIT, "loc": REAL, "scale_tril": REAL}
    df: Array

    @property
    def radial_df(self) -> Array:
        return self.df

    def _standard_entropy(self) -> Array:
        """The entropy of one marginal law, without its log normaliser, by quadrature.

        This is −E[log k], where k is the unnormalised density as a function of the Mahalanobis
        distance from `loc`.
        """

        def log_kernel(r: Array) -> Array:
            return log_marginal(
                self.kernel, self.hidden, self.beta * r * r, log1p_square(1 - self.beta, r)
            )

        def log_density(r: Array) -> Array:
            p = self.event_shape[0]
            return log_kernel(r) + ((p - 1) * log(jnp.where(r > 0, r, smallest(r))) if p > 1 else 0)

        zero, width = self.kernel.origin, self.kernel.profile.central_width

        def about(centre: Array) -> Array:
            return graded_edges(log_density, centre, width + centre / 8, zero, zero + jnp.inf)

        # The mass may lie in a narrow shell, near the whole law's most likely radius.
        edges = merged(jax.vmap(about)(jnp.stack([zero, lax.stop_gradient(self.kernel).peak()])))
        rule = normalised(scaled_rule(log_density, edges, zero, zero + jnp.inf)[0])
        return -weighted_sum(rule.weights, log_kernel(rule.nodes))

    @law_method
    def entropy(self) -> Array:
        return (
            each_law(Marginal._standard_entropy, self) + self.kernel.log_mass() + self._log_volume()
        )
