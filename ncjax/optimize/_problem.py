"""The interface between the optimiser and whatever is fitted."""

import abc
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.optimize._taylor import expand
from ncjax.runtime._sums import dot


class Problem(abc.ABC):
    """An objective of one vector, `values`, of shape (entries,).

    A problem is a pytree whose leaves are its data, and its methods are written for one series.
    The optimiser stacks many and applies `vmap`. Only `count` and `objective` must be implemented;
    the rest make the search faster or safer. It works best if the values are of order one.
    """

    @property
    @abc.abstractmethod
    def count(self) -> Array:
        """The number of terms summed in the objective. Their mean should be of order one."""

    @abc.abstractmethod
    def objective(self, values: Array) -> Array:
        """The scalar to minimise: minus the log-likelihood at the parameter vector `values`.

        Its Hessian is thus an information matrix. Unlike `local_objective`, this form takes no
        short cuts, and is differentiable to any order in the values and in the data.
        """

    def local_objective(self, values: Array) -> Array:
        """`objective(values) / count`, of which only the value, gradient and Hessian must be right.

        The search calls only this form, and never differentiates it in the data. So a fast path may
        read the data once, outside autodiff, and return a second-order Taylor polynomial about
        `values`.
        """
        # An eager call's loops have no reverse mode, which a line search would ask for.
        problem, present = lax.stop_gradient((self, values))
        return expand(problem.objective, present).at(values - present) / self.count

    @property
    def has_partial_hessian(self) -> bool:
        """Whether `local_objective` leaves out some curvature, which a search must estimate."""
        return False

    @property
    def ridge_steps(self) -> int | None:
        """The number of steps after which a search loosens its tolerance, or None for never.

        A search that takes so long is assumed to be on a flat ridge of the objective.
        """
        return None

    @property
    def rounding(self) -> Array | float:
        """The error in `objective` from rounded data, zero by default.

        The search's tolerance is raised to at least this.
        """
        return 0.0

    def parameters(self, values: Array) -> Array:
        """The model's parameter vector for the vector `values` that the optimiser searches.

        By default the two are the same. A reparametrised problem converts one to the other.
        """
        return values

    def penalties(self, values: Array) -> Array:
        """Minus the log prior density of each scalar in `values`, zero by default.

        `objective` includes these penalties for the scalars that are not fixed.
        """
        return jnp.zeros_like(values)

    def linearised(self, values: Array) -> "Problem":
        """A problem with the same gradient at `values`, whose Hessian gives the standard errors.

        By default that is this problem. A curve fit replaces its curve by the tangent at `values`.
        """
        return self

    def score_products(self, values: Array, directions: Array) -> Array:
        """The sum of the scores' outer products, (k, k), for robust standard errors.

        A score is the derivative of one term of the objective at `values`, along each of the k
        columns of `directions`. A term with a frequency weight counts that often. An override must
        stay differentiable in the data. The default raises a ValueError.
        """
        raise ValueError(f"cov_type='robust' is not available for a {type(self).__name__}")

    def search_bounds(self, bounds: Bounds) -> Bounds:
        """`bounds`, moved inwards from any end at which the objective's derivatives are not finite.

        By default they are unchanged. The move must be too small to change the objective
        noticeably, since a search that stops there is reported as lying on the bound itself.
        """
        return bounds

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        """A map from unbounded coordinates to parameters within `bounds`, with zero at `start`."""
        axis = LinearAxis.about(start, jnp.ones((), start.dtype), bounds)
        return Coordinates(axes=(axis,), free=bounds.free)

    def is_diverging(self, values: Array) -> Array:
        """Whether a search at `values` is heading for a singularity, and should be abandoned."""
        return jnp.bool(False)

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether the objective keeps falling, within the bounds, from where a search ended.

        The objective may approach a limit so slowly that the search meets its tolerance anyway.
        """
        return jnp.bool(False)

    @property
    def restarts(self) -> int:
        """How many further starting points the method `restart` offers, zero by default.

        The number must not depend on the data.
        """
        return 0

    def useful_restarts(self) -> Array:
        """How many of the further starting points, from the first, are worth trying on these data.

        By default all `restarts` of them are.
        """
        return jnp.int32(self.restarts)

    def may_have_several_minima(self) -> Array:
        """Whether the data call for searches from further starts, wherever the first one ends."""
        return jnp.bool(False)

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        """Whether a search that ends at `values` may have missed a lower minimum.

        If so, and restarts are allowed, the problem is searched again from further starting points.
        `covariance_root` times its transpose is the covariance of the estimates at `values`.
        """
        return jnp.bool(False)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        """The further starting point numbered `index`: a parameter vector within `bounds`.

        The default raises NotImplementedError, since it offers none.
        """
        raise NotImplementedError(f"{type(self).__name__} has no restarts")

    def without_effect(self, values: Array) -> Array:
        """A mask of the scalars in `values` that do not affect the objective there.

        They get no standard error. By default there are none.
        """
        return jnp.zeros(values.shape, bool)

    def unreported_covariance(self, values: Array, vector: Array) -> Array:
        """The approximate covariance that `Solution.covariance_root` leaves out, times `vector`.

        It is zero by default. It only preconditions the implicit derivative of a problem too large
        for a dense Hessian, whose root covers just some of the parameters.
        """
        return jnp.zeros_like(vector)


class SumProblem(Problem):
    """A problem whose objective is a weighted sum of terms, all of which are computed at once."""

    @abc.abstractmethod
    def terms(self, values: Array) -> tuple[Array, Array]:
        """Each observation's term of the objective, and its weight: both (observations,)."""

    def objective(self, values: Array) -> Array:
        return dot(*self.terms(values))

    def scores(self, values: Array, directions: Array) -> tuple[Array, Array, Array]:
        """Each observation's term of the objective at `values`, its weight, and its derivatives.

        The derivatives are along each of the k columns of `directions`, of shape (k, observations).
        """
        along = functools.partial(jax.jvp, self.terms, (values,), has_aux=True)
        terms, scores, weights = jax.vmap(along, 1, (None, 0, None))((directions,))
        return terms, weights, scores

    def score_products(self, values: Array, directions: Array) -> Array:
        _, weights, scores = self.scores(values, directions)
        return dot(scores * weights[None], scores.T)
