"""The interface between the optimiser and whatever is fitted."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from ncjax.optimize._coordinates import Bounds, Coordinates, LinearAxis
from ncjax.optimize._taylor import expand


class Problem(abc.ABC):
    """An objective of one vector, `values`, of shape (entries,).

    A problem is a pytree whose leaves are its data, and its methods are written for one series.
    The optimiser stacks many and applies `vmap`. Only `count` and `objective` must be stated;
    the rest make the search faster or safer. It works best if the values are of order one.
    """

    @property
    @abc.abstractmethod
    def count(self) -> Array:
        """How many terms the objective adds up. Divided by this, it is of order one."""

    @abc.abstractmethod
    def objective(self, values: Array) -> Array:
        """The scalar to minimise: minus a log-likelihood, so that its Hessian is an information.

        This is the plain form, differentiable to any order in the values and in the data.
        """

    def local_objective(self, values: Array) -> Array:
        """`objective / count`, of which only the value, gradient and Hessian need be right.

        The search calls this alone, and never differentiates it in the data. So a fast path may
        read the data once, outside autodiff, and return a Taylor polynomial about `values`.
        """
        # An eager call's loops have no reverse mode, which a line search would ask for.
        problem, present = lax.stop_gradient((self, values))
        return expand(problem.objective, present).at(values - present) / self.count

    @property
    def has_partial_hessian(self) -> bool:
        """Whether `local_objective` leaves out some curvature, which a search must then learn."""
        return False

    @property
    def ridge_steps(self) -> int | None:
        """The steps after which a search is taken to be creeping along a ridge, if it ever is."""
        return None

    @property
    def rounding(self) -> Array | float:
        """The error in `objective` from rounded data. No search seeks a smaller gain than this."""
        return 0.0

    def parameters(self, values: Array) -> Array:
        """The parameters that the values stand for, if the search is in other terms."""
        return values

    def penalties(self, values: Array) -> Array:
        """Minus each entry's log prior, (entries,), which `objective` includes for a free entry."""
        return jnp.zeros_like(values)

    def linearised(self, values: Array) -> "Problem":
        """The problem with the same gradient at `values`, whose Hessian there gives the errors."""
        return self

    def score_products(self, values: Array, directions: Array) -> Array:
        """Σ uuᵀ over the objective's terms, for robust errors: (count, count).

        u is a term's derivative along each of the `directions`, (entries, count). A term with a
        frequency counts that often. As in `objective`, the data must stay differentiable.
        """
        raise ValueError(f"cov_type='robust' is not available for a {type(self).__name__}")

    def search_bounds(self, bounds: Bounds) -> Bounds:
        """The bounds, drawn in from any end at which the derivatives are not finite.

        They must move by too little for the objective to tell, since a search that stops there
        is reported as lying on the bound itself.
        """
        return bounds

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        """Coordinates about `start` that keep the values within `bounds`."""
        axis = LinearAxis.about(start, jnp.ones((), start.dtype), bounds)
        return Coordinates(axes=(axis,), free=bounds.free)

    def is_hopeless(self, values: Array) -> Array:
        """Whether a search that gets here is falling into a pole, and should be abandoned."""
        return jnp.bool(False)

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether the objective falls for ever from where a search ended, within the bounds.

        It may fall towards a limit, too slowly for the search's tolerance to tell.
        """
        return jnp.bool(False)

    @property
    def restarts(self) -> int:
        """How many further starts `restart` offers. It must not depend on the data."""
        return 0

    def useful_restarts(self) -> Array:
        """How many of the `restarts`, from the first on, these data can gain from."""
        return jnp.int32(self.restarts)

    def may_have_several_minima(self) -> Array:
        """Whether to restart, wherever the first search ends."""
        return jnp.bool(False)

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        """Whether a search that ends here may have missed a lower minimum, and should restart."""
        return jnp.bool(False)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        """One of the further starts, within the bounds."""
        raise NotImplementedError(f"{type(self).__name__} has no restarts")

    def without_effect(self, values: Array) -> Array:
        """Which entries the objective does not depend on here. They get no standard error."""
        return jnp.zeros(values.shape, bool)

    def unreported_covariance(self, values: Array, vector: Array) -> Array:
        """Roughly the covariance that a solution leaves out of its root, times `vector`.

        It only preconditions the implicit derivative, for a problem too large for a dense Hessian.
        """
        return jnp.zeros_like(vector)
