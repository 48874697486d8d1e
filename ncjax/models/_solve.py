"""The fit of any model to a batch of series: prepare, screen, search, differentiate."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._model import BaseModel
from ncjax.models._observations import Observations, Tile, frequencies
from ncjax.models._parameters import Constraints
from ncjax.models._posterior import Posterior, Prior
from ncjax.models._series import Series, with_weightless
from ncjax.models._units import ChangeOfUnits, Estimate
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._implicit import with_implicit_derivatives
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._problem import Problem
from ncjax.optimize._profile import profile_of
from ncjax.optimize._sandwich import with_robust_covariance
from ncjax.optimize._sharing import Sharing
from ncjax.optimize._solution import Solution
from ncjax.optimize._status import Status, first_status


class Method(NamedTuple):
    """How a fit differs from plain maximum likelihood. Each method has its own program.

    Attributes:
        robust: Whether the covariance is the sandwich estimate.
        prior: The priors, if there are any.
        sharing: The entries that the whole batch shares, if any. The constraints fix those entries,
            and each estimate has a `profile` likelihood in them.
    """

    robust: bool = False
    prior: Prior | None = None
    sharing: Sharing | None = None

    @property
    def needs_callers_units(self) -> bool:
        """Whether the data must reach the compiled fit without being rescaled on the host.

        They must if there are priors, or if the series share any parameter other than a shape of
        the tails.
        """
        shares_units = self.sharing is not None and not self.sharing.is_adjusted.all()
        return shares_units or self.prior is not None


PLAIN = Method()


class Fitted(NamedTuple):
    """The fits of a batch.

    Attributes:
        estimate: The estimates, in the caller's units.
        standard: The solutions in standard units, from which derivatives are taken.
    """

    estimate: Estimate
    standard: Solution


def fit_batch(
    model: BaseModel,
    settings: SearchSettings,
    observations: Observations,
    constraints: Constraints,
    method: Method = PLAIN,
    hyperparameters: Sequence[Array] = (),
) -> Fitted:
    """Fit a model to each series of a batch. The results are not differentiable.

    Returns the estimates in the data's original units, and the optimiser's solutions in centred and
    scaled units. Bad data and failed searches do not raise: each series' status says what happened.
    `hyperparameters` are those of `method.prior`, with a row for each series.
    """
    series, change, standard = _standardised(model, observations, constraints)
    unknown = constraints.bounds.free
    if method.prior is not None:
        unknown &= ~method.prior.determined(model.layout, constraints.bounds)
    free = jnp.sum(unknown, axis=1, dtype=observations.dtype)
    # Under tracing, a bound that would have raised is NaN or out of order.
    bad_bounds = ~jnp.all(standard.lower <= standard.upper, axis=1)
    screened = first_status(
        (Status.INVALID_DATA, series.invalid | bad_bounds),
        (Status.TOO_FEW, model.has_too_few(series.n_obs, free)),
        (Status.DEGENERATE, series.degenerate),
    )
    problems = _problems(model, method, hyperparameters, series, change, standard.bounds)
    solutions = model.maximise(series, problems, standard, screened, settings)
    found = series, problems, change, constraints.bounds, solutions
    return Fitted(_estimate(model, method, *found, is_plain=False), solutions)


def differentiable_estimate(
    model: BaseModel,
    observations: Observations,
    constraints: Constraints,
    solutions: Solution,
    method: Method,
    hyperparameters: Sequence[Array],
) -> Estimate:
    """Rebuild a finished fit's estimates, so that they are differentiable in the data and bounds.

    No search is run. `solutions` is the `Fitted.standard` of an earlier `fit_batch`, and the
    implicit function theorem gives its derivatives. The observations' `window` must be static.
    """
    series, change, standard = _standardised(model, observations, constraints)
    series = with_weightless(series, model.one_sided)
    problems = _problems(model, method, hyperparameters, series, change, standard.bounds)
    bounds = model.searched(standard.bounds)
    solutions = jax.vmap(with_implicit_derivatives)(problems, bounds, solutions)
    found = series, problems, change, constraints.bounds, solutions
    return _estimate(model, method, *found, is_plain=True)


def _problems(
    model: BaseModel,
    method: Method,
    hyperparameters: Sequence[Array],
    series: Series,
    change: ChangeOfUnits,
    bounds: Bounds,
) -> Problem:
    """Each series' objective as a `Problem`, wrapped in a `Posterior` if `method` has priors.

    `hyperparameters` are the priors', and `change` maps the standardised parameters back to the
    original units, in which the priors are stated.
    """
    problems = jax.vmap(model.problem)(series, bounds)
    if method.prior is None:
        return problems
    count = len(bounds.lower)
    change = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape[1:])), change)
    parts = model.layout, method.prior, hyperparameters, change, bounds.free
    return cast(Problem, Posterior(problems, *parts))


def _without_priors(posterior: Posterior, solution: Solution) -> Solution:
    """The solution with the priors' penalty taken out of its objective."""
    posterior, values = solution.guarded((posterior, solution.values))
    return solution._replace(objective=solution.objective - posterior.penalty(values))


def _estimate(
    model: BaseModel,
    method: Method,
    series: Series,
    problems: Problem,
    change: ChangeOfUnits,
    bounds: Bounds,
    solutions: Solution,
    is_plain: bool,
) -> Estimate:
    """Turn the optimiser's `solutions` for a batch into estimates in the data's original units.

    Adds the profile likelihoods of any parameters that the series share, applies any robust
    covariance, and takes the priors' penalty out of the objective. `change` maps parameters back to
    the original units, in which `bounds` is given. `is_plain` says that the profiles must be
    differentiable in the data.
    """
    profiles = None
    if method.sharing is not None:
        of_each = jax.vmap(functools.partial(profile_of, method.sharing, method.robust, is_plain))
        solutions, profiles = of_each(problems, bounds, solutions, change.factor)
    elif method.robust:
        solutions = jax.vmap(with_robust_covariance)(problems, solutions)
    if isinstance(problems, Posterior):
        solutions, problems = jax.vmap(_without_priors)(problems, solutions), problems.likelihood
    estimate = Estimate(solutions, *jax.vmap(_counts)(series))._replace(profile=profiles)
    return change.from_standard(jax.vmap(model.finished)(problems, estimate))


def _standardised(
    model: BaseModel, observations: Observations, constraints: Constraints
) -> tuple[Series, ChangeOfUnits, Constraints]:
    """Centre and scale each series of a batch, as the model chooses.

    Returns the standardised series, the map from their parameters back to the original units, and
    the constraints converted to the standardised units.
    """
    series = jax.vmap(model.prepare)(observations, lax.stop_gradient(constraints.bounds))
    assert series.observations.units is not None, "`prepare` must choose standard units"
    change = ChangeOfUnits.of(model.layout, series.observations.units)
    return series, change, change.to_standard(constraints)


def _counts(series: Series) -> tuple[Array, Array]:
    """The weighted counts of all observations and of uncensored ones, differentiable in weights."""
    observations = series.observations
    if observations.arrays.weights is None and not observations.is_censored:
        return series.n_obs, series.n_obs

    def counts(tile: Tile) -> tuple[Array, Array]:
        weights = frequencies(tile)
        exact = weights if tile.censored is None else jnp.where(tile.censored == 0, weights, 0)
        return jnp.sum(weights), jnp.sum(exact)

    return observations.total(counts)
