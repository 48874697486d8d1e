"""The interface between the optimiser and whatever is fitted."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.optimize._taylor import expand


class Problem(abc.ABC):
    """An objective of one vector, `values`, of shape (entries,).

    A problem is a pytree whose leaves are its data, and its methods are written for one series.
    The optimiser stacks many and applies `vmap`. Only `count` and `objective` must be implemented;
    the rest make the search faster or safer. It works best if the values are of order one.
    """

    @property
    @abc.abstractmethod
    def count(self) -> Array:
        """The number of terms in the objective, which divided by this number is of order one."""

    @abc.abstractmethod
    def objective(self, values: Array) -> Array:
        """The scalar to minimise: minus a log-likelihood, so that its Hessian is an information.

        This form has no fast path, and is differentiable to any order in the values and in the
        data.
        """

    def local_objective(self, values: Array) -> Array:
        """`objective / count`, of which only the value, gradient and Hessian need be right.

        The search calls only this form, and never differentiates it in the data. So a fast path may
        read the data once, outside autodiff, and return a Taylor polynomial about `values`.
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
        """The steps after which a search is taken to be on a flat ridge, or None for never.

        From then on, the search uses a looser tolerance.
        """
        return None

    @property
    def rounding(self) -> Array | float:
        """The error in `objective` from rounded data. No search seeks a smaller gain than this."""
        return 0.0

    def parameters(self, values: Array) -> Array:
        """The model's parameters at `values`, which differ if the problem is reparametrised."""
        return values

    def penalties(self, values: Array) -> Array:
        """Minus each entry's log prior, (entries,), which `objective` includes for a free entry."""
        return jnp.zeros_like(values)

    def linearised(self, values: Array) -> "Problem":
        """A problem with the same gradient at `values`, whose Hessian gives the standard errors."""
        return self

    def score_products(self, values: Array, directions: Array) -> Array:
        """Σ uuᵀ over the objective's terms, for robust standard errors, of shape (k, k).

        u is a term's derivative along each of the k `directions`, (entries, k). A term with a
        frequency counts that often. As in `objective`, the data must stay differentiable.
        """
        raise ValueError(f"cov_type='robust' is not available for a {type(self).__name__}")

    def search_bounds(self, bounds: Bounds) -> Bounds:
        """The bounds, moved inwards from any end at which the derivatives are not finite.

        The move must be too small to change the objective noticeably, since a search that stops
        there is reported as lying on the bound itself.
        """
        return bounds

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        """Coordinates about `start` that keep the values within `bounds`."""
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
        """How many further starts `restart` offers. The number must not depend on the data."""
        return 0

    def useful_restarts(self) -> Array:
        """How many of the `restarts`, counted from the first, are worth trying on these data."""
        return jnp.int32(self.restarts)

    def may_have_several_minima(self) -> Array:
        """Whether the data call for restarts, wherever the first search ends."""
        return jnp.bool(False)

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        """Whether a search that ends at `values` may have missed a lower minimum.

        If so, the problem is searched again from its restarts.
        """
        return jnp.bool(False)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        """The further start with this index, (entries,), within the bounds."""
        raise NotImplementedError(f"{type(self).__name__} has no restarts")

    def without_effect(self, values: Array) -> Array:
        """A mask of the entries with no effect at `values`, which get no standard error."""
        return jnp.zeros(values.shape, bool)

    def unreported_covariance(self, values: Array, vector: Array) -> Array:
        """The approximate covariance that `Solution.covariance_root` leaves out, times `vector`.

        It only preconditions the implicit derivative of a problem too large for a dense Hessian.
        """
        return jnp.zeros_like(vector)
