"""The likelihood of one series under GARCH, and where and how its maxima are sought."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import filled, frequencies
from ncjax.models._parameters import Kind, Layout, Params
from ncjax.models._series import Series
from ncjax.models.volatility._collapse import FAR_SHARE, STALE, has_collapsed
from ncjax.models.volatility._coordinates import coordinates_about
from ncjax.models.volatility._moves import Moves
from ncjax.models.volatility._one_pass import OnePass
from ncjax.models.volatility._recursion import GARCH, OMEGA, Dynamics
from ncjax.models.volatility._region import Region
from ncjax.models.volatility._starts import MARGIN, ORDINARY, STARTS, default_start
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.optimize._coordinates import Bounds, Coordinates
from ncjax.optimize._problem import SumProblem
from ncjax.optimize._taylor import Neighbourhood
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._sums import dot
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.models.volatility._model import GarchModel

# β stays above the machine epsilon to this power. The likelihood goes as √β, so it cannot tell
# that value from zero.
LEAST_BETA_POWER = 1.5
# A maximum is in doubt if log(1 − garch) has a standard error above VAGUE_MEMORY, or if the
# strength of the volatility clustering times the number of days is below FAINT. Of 505 stocks, the
# first start misses the best maximum for one in ten, and these two tests catch all but a few.
VAGUE_MEMORY, FAINT = 0.3, 100.0
# That strength stays finite at a persistence of 1, as if the memory were some hundreds of days.
LEAST_FORGETTING = 0.004


@pytree
class GarchProblem(SumProblem):
    """Minus the log-likelihood of one series, at a point of the `region`'s box.

    Attributes:
        model: The GARCH model that is being fitted.
        series: The data, in standard units.
        region: The map from a point of the box to the parameters.
        moves: Where the data begin, and how far they move.
    """

    model: "GarchModel" = dataclasses.field(metadata=STATIC)
    series: Series
    region: Region
    moves: Moves

    @property
    def count(self) -> Array:
        return self.series.n_obs

    def parameters(self, values: Array) -> Array:
        return self.region.parameters(values)

    def _params(self, values: Array) -> Params:
        """The GARCH parameters by name, converted from the optimiser's vector `values`."""
        return self.model.layout.unpack(self.region.parameters(values))

    def presample(self, params: Params) -> Array:
        """The variance before the first day: `start` if given, else the mean of (return − mu)²."""
        if "start" in params:
            return params["start"]
        total, mu = self.series.observations.total, params["mu"]
        squares = total(lambda tile: jnp.sum(frequencies(tile) * (filled(tile) - mu) ** 2))
        return squares / self.count

    def terms(self, values: Array) -> tuple[Array, Array]:
        params, days = self._params(values), self.series.observations.whole()
        laws = self.model.laws(params | {"start": self.presample(params)}, days)
        return -laws.log_prob(filled(days)), frequencies(days)

    def one_pass(self, values: Array) -> tuple[OnePass, Array]:
        """Prepare a second-order expansion of minus the log-likelihood about the point `values`.

        Returns:
            A `OnePass`, which computes the expansion with gradients stopped; and the step at which
            to evaluate it, a vector of zeros that carries the parameters' derivatives in `values`.
        """
        layout = Layout(each for each in self.model.layout if each.name != "start")
        parameters = self.region.parameters(values)
        start = self.model.layout.unpack(parameters).get("start")
        parameters = parameters[: len(layout)]  # A start is fixed, and comes last.
        # β moves in units of √β, in which no derivative overflows as β → 0.
        units = jnp.where(layout.mask(Kind.CUT_OFF), jnp.sqrt(jnp.abs(parameters)), 1)
        near = Neighbourhood.of(parameters, units)
        fixed = lax.stop_gradient((self.series, self.moves.first, near, start))
        return OnePass(layout, self.model.shock, *fixed), near.step

    def local_objective(self, values: Array) -> Array:
        one_pass, step = self.one_pass(values)
        return one_pass.expansion().at(step) / self.count

    def score_products(self, values: Array, directions: Array) -> Array:
        arguments = self, values, directions
        problem, values, directions = lax.stop_gradient(arguments)
        # β may lie on zero, where it has no unit, and then does not move.
        inside = problem.search_bounds(Bounds(values, values)).lower
        jacobian = jax.jacfwd(lambda values: problem.one_pass(values)[1])(inside)
        steps = dot(jacobian, directions)
        products = dot(steps.T, dot(problem.one_pass(inside)[0].score_products(), steps))
        return with_derivatives_of(lambda a: SumProblem.score_products(*a), products, arguments)

    def search_bounds(self, bounds: Bounds) -> Bounds:
        is_cut_off = self.model.layout.mask(Kind.CUT_OFF)
        least = epsilon(bounds.lower) ** LEAST_BETA_POWER
        return Bounds._make(jnp.where(is_cut_off, jnp.maximum(end, least), end) for end in bounds)

    def coordinates(self, start: Array, bounds: Bounds) -> Coordinates:
        return coordinates_about(start, bounds, self.region, self.model.shock.typical_df)

    def start(self, index: Array | int, init: Array) -> Array:
        """The optimiser's starting vector, from the model's default start number `index`.

        `init` has a value for each parameter, which overrides the default unless it is NaN, or is
        an `omega` of zero. The result holds `arch`, `leverage` and `garch` as shares of their
        feasible ranges.
        """
        layout = self.model.layout
        # omega moves in units of its start, so it could not leave a start of zero.
        is_default = jnp.isnan(init) | (layout.mask(Kind.VARIANCE) & (init == 0))
        default, margin = default_start(layout, self.model.shock, self.series, index)
        margin = jnp.where(is_default, margin, 0)
        point = self.region.point(jnp.where(is_default, default, init), margin)
        # The bounds may have changed the persistence, and omega keeps the variance where it was.
        before, after = (
            1 - Dynamics.of(layout.unpack(values)).persistence()
            for values in (default, self.region.parameters(point))
        )
        factor = jnp.maximum(after, MARGIN) / before
        return jnp.where(layout.mask(Kind.VARIANCE) & is_default, factor * point, point)

    @property
    def restarts(self) -> int:
        return len(STARTS) - 1

    def useful_restarts(self) -> Array:
        return jnp.where(self.moves.has_outlier, self.restarts, len(ORDINARY) - 1)

    def restart(self, index: Array, bounds: Bounds) -> Array:
        return jnp.clip(self.start(index + 1, jnp.full_like(bounds.lower, jnp.nan)), *bounds)

    def may_have_several_minima(self) -> Array:
        """Whether restarts are always needed: true if the series has an outlier or normal shocks.

        An outlier can make a local maximum of the likelihood that looks sharp. With normal shocks a
        mild one can too.
        """
        return self.moves.has_outlier | (self.model.shock.base == "normal")

    def is_doubtful(self, values: Array, covariance_root: Array) -> Array:
        """Whether a search that ended at `values` may have missed a higher likelihood elsewhere.

        That is so if the volatility clustering is weak, `garch` is imprecise or at its lower limit,
        or `omega` is almost zero. The covariance of `values` is `covariance_root` times its
        transpose.
        """
        dynamics = Dynamics.of(self._params(values))
        persistence = dynamics.persistence()
        # For a small arch, Var h/(E h)² is in proportion to this.
        strength = (persistence - dynamics.garch) ** 2 / (1 + LEAST_FORGETTING - persistence**2)
        change = dot(jax.jacfwd(self.region.parameters)(values)[GARCH], covariance_root)
        error = jnp.sqrt(dot(change, change))
        is_sharp = (error < VAGUE_MEMORY * (1 - dynamics.garch)) & (values[GARCH] > 0)
        # A search that ends with omega near 0 may have collapsed, passing an ordinary maximum.
        may_be_collapsed = dynamics.omega < (STALE * self.moves.large) ** 2
        return ~is_sharp | (self.count * strength < FAINT) | may_be_collapsed

    def has_no_minimum(self, values: Array, bounds: Bounds) -> Array:
        """Whether the fit at `values` is degenerate, its law having shrunk onto repeated returns.

        The likelihood then keeps rising as the law narrows about days whose returns are almost
        equal. Too many returns far out in the law's tails also count as a sign of that.
        """
        series, params = lax.stop_gradient(self.series), self._params(values)
        dynamics, least_omega = Dynamics.of(params), bounds.lower[OMEGA]
        start = params.get("start", series.mean_square_about(dynamics.mu))
        first_variance = dynamics.first_variance(start)
        peak, reach = self.model.shock.rough_peak_and_reach(params, FAR_SHARE)
        return has_collapsed(
            series.observations, self.moves, dynamics, first_variance, peak, reach, least_omega
        )

    def without_effect(self, values: Array) -> Array:
        """A mask of the elements of the optimiser's vector `values` that do not affect the fit.

        They are any of `arch`, `leverage` and `garch` whose feasible range is a single value, and
        `df` when `beta` is 1, which makes the shock normal.
        """
        layout = self.model.layout
        is_normal = jnp.any(layout.mask(Kind.CUT_OFF) & (values == 1))
        return self.region.has_no_room(values) | (is_normal & layout.mask(Kind.DEGREES))
