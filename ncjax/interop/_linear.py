"""A linear model that gives a usable fit for any design, as scikit-learn's users expect.

`ncjax.fit` gives a status for collinear columns, too few rows or an exact fit. Here the columns
are first reduced to independent ones, and a target that still fails gets least squares.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax._extras import import_extra
from ncjax.distributions._kernel_distribution import KernelDistribution
from ncjax.fitting._fit import fit
from ncjax.fitting.reading._priors import JointPrior
from ncjax.models._model import BaseModel, fitted_distribution
from ncjax.models._parameters import Kind, Params
from ncjax.models.independent._regression import size_class
from ncjax.optimize._status import Status
from ncjax.runtime._trees import STATIC, pytree

# A direction with less than this share of the largest one's variance is collinear. The variances
# come from squares, so they are good to about 1e-14 of the largest.
COLLINEAR = 1e-12
# A column or a residual this small, beside the values that it came from, is rounding.
ROUNDING = 1e-13
# Least squares gets this ridge, beside a column's sum of squares, so that a fit through every row
# still has errors when a row is left out.
LEAST_RIDGE = 1e-9
# With fewer rows than this for each slope, a fat-tailed likelihood collapses onto a subset of the
# rows.
FEWEST_ROWS = 2
# The shapes with which a law is as near to normal as its family allows.
NEAR_NORMAL = {Kind.CUT_OFF: 1.0, Kind.DEGREES: 200.0}


@pytree
class _Ridge(JointPrior):
    """The penalty alpha·slope²/2, times the curvature of any `noise`'s log density at its centre.

    For normal noise, the slopes then minimise Σ residual² + alpha·Σ slope², as in `Ridge`. The
    penalty grows as the noise narrows, so the scale cannot collapse onto an exact fit.
    """

    alpha: float
    noise: BaseModel | None = dataclasses.field(metadata=STATIC)

    def __call__(self, value: Array, params: Params) -> Array:
        if self.noise is not None:
            law = self.noise.distribution({name: params[name] for name in self.noise.layout.names})
            assert isinstance(law, KernelDistribution)
            curvature, _ = law.kernel.slope_decomposition()
            unit = (law.units.left + law.units.right) / 2
            return -self.alpha * curvature * (value / unit) ** 2 / 2
        return -self.alpha * value * value / 2


class Lines(NamedTuple):
    """The fitted linear models of several targets, in NumPy.

    Attributes:
        centre: The features' mean, (features,).
        noise: The parameters of each target's law at `centre`, each (targets,).
        slopes: The slopes of the location, (targets, features).
        scale_slopes: The slopes of the log scale, (targets, features).
        status: The status of the fit that was asked for, (targets,). Where it failed, a simpler
            one is in its place.
    """

    centre: np.ndarray
    noise: dict[str, np.ndarray]
    slopes: np.ndarray
    scale_slopes: np.ndarray
    status: np.ndarray


def _independent_directions(
    x: np.ndarray, shares: np.ndarray, mean: np.ndarray, is_ridge: bool
) -> np.ndarray:
    """A basis, (features, rank), of the slopes that the centred features x can identify.

    `shares` are the rows' weights, which sum to 1, and `mean` is what centring subtracted. Constant
    and collinear directions are left out. With `is_ridge` the basis is orthonormal, so that a ridge
    penalty is unchanged.
    """
    x = np.sqrt(shares)[:, None] * x
    deviations = np.sqrt(np.einsum("ij,ij->j", x, x))
    varies = deviations > ROUNDING * np.abs(mean)
    own = deviations[varies, None]
    if len(x) < len(own):
        vectors, roots, _ = np.linalg.svd(x.T[varies] / own, full_matrices=False)
        variances = roots**2
    else:
        variances, vectors = np.linalg.eigh((x.T @ x)[np.ix_(varies, varies)] / own / own.T)
    vectors = vectors[:, variances > COLLINEAR * variances.max(initial=0)]
    basis = np.zeros((x.shape[1], vectors.shape[1]))
    if vectors.shape[1] == len(vectors):
        basis[varies] = np.eye(len(vectors)) / (1 if is_ridge else own)
    else:
        basis[varies] = np.linalg.qr(own * vectors)[0] if is_ridge else vectors / own
    return basis


def _by_likelihood(
    model: BaseModel,
    x: np.ndarray,
    y: np.ndarray,
    weights: Any,
    alpha: float,
    has_scale_slopes: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Regress each row of y on the features x with `ncjax.fit`; return parameters and statuses.

    The parameters are arrays by name, and like the statuses have a row for each row of y. `weights`
    are the observations' frequencies, or None. `model` is the noise's family. With
    `has_scale_slopes`, the log scale is linear in x too. `alpha` is the strength of a ridge prior
    on the slopes of the location, and on any of the log scale. A failed fit gives no warning, and
    shows only in its status.
    """
    rank, options = x.shape[1], dict[str, Any]()
    if rank and alpha:
        # A prior keeps the slopes of the extra columns at zero, and few programs serve all ranks.
        x = np.pad(x, ((0, 0), (0, size_class(rank) - rank)))
        # With a prior of its own, even a flat one, a scale needs no row for each slope.
        priors: dict[str, Any] = dict.fromkeys(model.layout.named(Kind.SCALE), jnp.zeros_like)
        if has_scale_slopes:
            priors["scale_coef"] = _Ridge(alpha, None)
        options["priors"] = priors | {"coef": _Ridge(alpha, model)}
    if rank:
        options |= {"covariates": x, "scale_covariates": x if has_scale_slopes else None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* series failed to fit", RuntimeWarning)
        result = fit(y, model.name, weights=weights, **options)
    params = {name: np.asarray(value) for name, value in result.params.items()}
    slopes = {name: params[name][:, :rank] for name in ("coef", "scale_coef") if name in params}
    return params | slopes, np.array(result.status)


def _by_least_squares(
    model: BaseModel, x: np.ndarray, y: np.ndarray, weights: np.ndarray, alpha: float
) -> dict[str, Any]:
    """Regress one target y on the centred features x by ridge least squares; return parameters.

    They are `loc`, the slopes `coef`, and those that make `model`'s noise nearly normal and as wide
    as the leave-one-out errors. Without features, it is as wide as y itself. `weights` weight the
    rows, and `alpha` is the ridge's strength.
    """
    centre = np.average(y, weights=weights)
    slopes, variance = np.zeros(0), np.average((y - centre) ** 2, weights=weights)
    if x.shape[1]:
        ridge = max(alpha, LEAST_RIDGE * np.min(weights @ x**2))
        estimator = import_extra("sklearn.linear_model", "sklearn").RidgeCV([ridge])
        estimator.fit(x, y, weights)
        slopes, variance = estimator.coef_, -estimator.best_score_
    params: dict[str, Any] = {p.name: np.array(NEAR_NORMAL.get(p.kind, 1.0)) for p in model.layout}
    stddev = max(np.sqrt(variance), ROUNDING * (np.abs(y).max() or 1))
    factor = stddev / float(fitted_distribution(model, params).stddev())
    scales = dict.fromkeys(model.layout.named(Kind.SCALE), factor)
    return params | scales | {"loc": centre, "coef": slopes}


def fit_lines(
    model: BaseModel,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    alpha: float,
    heteroscedastic: bool,
) -> Lines:
    """Fit a linear regression with `model`'s noise to each row of y, (targets, rows), on x.

    x is (rows, features), and `weights`, (rows,), are the rows' frequencies. The result holds the
    features' mean and, for each target, its law's parameters at that mean, the slopes of its
    location and log scale, and its status. If `heteroscedastic`, the log scale is linear in the
    features x too. `alpha` is the strength of a ridge prior on all slopes, including the log
    scale's. A target whose likelihood fit fails falls back, without a warning, to a constant scale
    and then to least squares, which is also used if rows are too few. It needs JAX's 64-bit mode.
    """
    if not (is_used := weights > 0).all():
        x, y, weights = x[is_used], y[:, is_used], weights[is_used]
    # The fit treats weights as counts, of which it needs more than it has parameters.
    weights, alpha = weights / min(weights.mean(), 1), alpha / min(weights.mean(), 1)
    shares = weights / weights.sum()
    mean = shares @ x
    x = x - mean
    basis = _independent_directions(x, shares, mean, is_ridge=alpha > 0)
    x, rank = x @ basis, basis.shape[1]

    params = {name: np.zeros(len(y)) for name in model.layout.names}
    params |= {name: np.zeros((len(y), rank)) for name in ("coef", "scale_coef")}
    has_enough = len(x) > len(model.layout) + (0 if alpha else FEWEST_ROWS * rank)
    statuses, pending = [], np.arange(len(y))
    attempts = [True, False] if heteroscedastic else [False]
    for has_scale_slopes in attempts if has_enough else []:
        counts = None if np.all(weights == 1) else weights
        found, status = _by_likelihood(model, x, y[pending], counts, alpha, has_scale_slopes)
        statuses.append(status)
        for name, value in found.items():
            params[name][pending[status <= Status.BOUNDARY]] = value[status <= Status.BOUNDARY]
        if not len(pending := pending[status > Status.BOUNDARY]):
            break
    for target in pending:
        for name, value in _by_least_squares(model, x, y[target], weights, alpha).items():
            params[name][target] = value
    slopes = params.pop("coef") @ basis.T, params.pop("scale_coef") @ basis.T
    status = statuses[0] if statuses else np.full(len(y), Status.TOO_FEW)
    return Lines(mean, params, *slopes, status)
