"""A robust linear model for scikit-learn, which predicts a whole law for each row."""

import numbers
import warnings
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._linear import fit_lines
from ncjax.models._model import fitted_distribution
from ncjax.models._parameters import LOC, Kind
from ncjax.models._registry import find_family
from ncjax.models.independent._model import IndependentModel
from ncjax.optimize._status import Status

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["Regressor"]

# A fit whose residuals are below this share of its target's range is exact, and gets no warning.
EXACT = 1e-6


def _read_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    """Check `sample_weight`, and return it as an array of shape (rows,); ones for None."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, dtype=float, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have the shape ({rows},), not {weights.shape}")
    if np.any(weights < 0) or not weights.any():
        raise ValueError("sample_weight must have no negative weight, and not be all zero")
    return weights


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression by maximum likelihood, with fat-tailed noise for outliers in the target.

    It computes in float64, whatever JAX's setting. Collinear features share their slope, and a
    constant one gets none. Where the likelihood has no maximum, a heteroscedastic fit is tried
    again with a constant scale. The last resort is least squares, with a near-normal law as wide as
    the leave-one-out errors. Unless the simpler fit is exact, it gives a `ConvergenceWarning`.

    Args:
        family: The distribution of the noise: any univariate family of `ncjax.fit` with a location.
        alpha: The strength of a ridge prior on the slopes. With `"normal"` noise it equals the
            `alpha` of scikit-learn's `Ridge`.
        heteroscedastic: Whether the log of the noise's scale is linear in the features too.

    Attributes:
        coef_: The slopes, `(features,)`, or `(targets, features)` for a two-dimensional y.
        intercept_: The noise's location where every feature is zero.
        scale_coef_: The slopes of the log scale, shaped like `coef_`; zero unless heteroscedastic.
        noise_: By name, the noise's scale and shape where the features are at their mean.
        status_: Each target's `ncjax.Status`. Unless it is `CONVERGED` or `BOUNDARY`, a simpler
            fit was used: with a constant scale, or else by least squares.
        n_features_in_: The number of features.
        feature_names_in_: The features' names, if X had any.

    Examples:
        >>> returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0)
        >>> regressor = ncjax.interop.sklearn.Regressor().fit(returns[:, 1:], returns[:, 0])
        >>> print(regressor.predict_quantiles(returns[:5, 1:], [0.05, 0.95]).shape)
        (5, 2)
    """

    def __init__(
        self, family: str = "nc2", *, alpha: float = 0.0, heteroscedastic: bool = False
    ) -> None:
        self.family = family
        self.alpha = alpha
        self.heteroscedastic = heteroscedastic

    def _checked_model(self) -> IndependentModel:
        """Check the constructor's parameters, and return the model of the noise's family."""
        model = find_family(self.family)
        if not isinstance(model, IndependentModel) or LOC not in model.layout:
            raise ValueError(
                f"family must be univariate and have a location, but is {self.family!r}"
            )
        if not isinstance(self.alpha, numbers.Real) or not 0 <= float(self.alpha) < np.inf:
            raise ValueError(f"alpha must be a finite number of at least 0, but is {self.alpha!r}")
        if not isinstance(self.heteroscedastic, bool | np.bool_):
            raise ValueError(f"heteroscedastic must be True or False, not {self.heteroscedastic!r}")
        return model

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit every target, in one batch.

        Args:
            X: The features, `(rows, features)`: dense and finite.
            y: The targets, `(rows,)` or `(rows, targets)`.
            sample_weight: How many times each row counts. It need not be whole.

        Returns:
            The fitted regressor.

        Raises:
            ValueError: If a parameter is invalid, or the data are not finite or do not match.
        """
        model = self._checked_model()
        x, targets = validate_data(self, X, y, dtype=float, multi_output=True, y_numeric=True)
        targets, weights = np.asarray(targets, float), _read_weights(sample_weight, len(x))
        by_target = targets.reshape(len(x), -1).T
        with jax.enable_x64(True):
            lines = fit_lines(model, x, by_target, weights, float(self.alpha), self.heteroscedastic)

        def shaped(array: np.ndarray) -> Any:
            return array if targets.ndim == 2 else array[0]

        self.coef_, self.scale_coef_ = shaped(lines.slopes), shaped(lines.scale_slopes)
        self.intercept_ = shaped(lines.noise[LOC.name] - lines.slopes @ lines.centre)
        self.noise_ = {name: shaped(v) for name, v in lines.noise.items() if name != LOC.name}
        self.status_ = lines.status if targets.ndim == 2 else Status(lines.status[0])
        self._family, self._centre = self.family, lines.centre
        self._warn_of_failures(x[weights > 0], targets[weights > 0], lines.status)
        return self

    def _warn_of_failures(self, x: np.ndarray, targets: np.ndarray, status: np.ndarray) -> None:
        """Warn of the targets that fell back to a simpler fit, unless that fit is exact.

        `x` and `targets` are the training data, and `status` holds each target's likelihood fit's
        status.
        """
        failed = status > Status.BOUNDARY
        if failed.any():
            misses = np.abs(targets - x @ self.coef_.T - self.intercept_).max(axis=0)
            failed &= misses > EXACT * (np.ptp(targets, axis=0) + EXACT * np.abs(targets[0]))
        if failed.any():
            advice = ". With few rows for the features, give a positive alpha"
            message = (
                f"no maximum of the likelihood was found for {failed.sum()} of {len(failed)} "
                f"targets ({Status(status[failed][0]).name}), so they got a simpler fit, which may "
                f"not be robust{'' if self.alpha else advice}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _features(self, X: ArrayLike) -> np.ndarray:
        """Check that the regressor is fitted and that X suits it, and return X as floats."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=float, reset=False)

    def _law(self, x: np.ndarray) -> UnivariateDistribution:
        """The target's predicted distribution for each row of the features x.

        It needs JAX's 64-bit mode.
        """
        model, params = find_family(self._family), dict(self.noise_)
        if self.scale_coef_.any():
            factors = np.exp((x - self._centre) @ self.scale_coef_.T)
            params |= {name: params[name] * factors for name in model.layout.named(Kind.SCALE)}
        return fitted_distribution(model, params | {LOC.name: x @ self.coef_.T + self.intercept_})

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the centre of each row's law.

        It is X·`coef_` + `intercept_`. For a two-piece family it is instead the mean or, if there
        is none, the median.

        Args:
            X: The features, `(rows, features)`.

        Returns:
            The predictions, `(rows,)`, or `(rows, targets)` for a two-dimensional y.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If X is not finite, or does not have the fitted features.
        """
        x = self._features(X)
        if "left_scale" not in self.noise_:
            return x @ self.coef_.T + self.intercept_
        with jax.enable_x64(True):
            mean = np.array((law := self._law(x)).mean())
            return (
                mean if np.isfinite(mean).all() else np.where(np.isfinite(mean), mean, law.median())
            )

    def predict_law(self, X: ArrayLike) -> UnivariateDistribution:
        """Predict the distribution of the target for each row.

        The law leaves out the error of the estimates. Its parameters are float64, but its methods
        compute in float32 unless JAX's 64-bit mode is on.

        Args:
            X: The features, `(rows, features)`.

        Returns:
            An ncjax law with the batch shape `(rows,)` or `(rows, targets)`.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If X is not finite, or does not have the fitted features.
        """
        x = self._features(X)
        with jax.enable_x64(True):
            return self._law(x)

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> np.ndarray:
        """The quantiles of each row's law, in float64.

        Args:
            X: The features, `(rows, features)`.
            quantiles: One probability or several.

        Returns:
            An array shaped like `predict`'s, with a last axis for several probabilities.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If a probability is not between 0 and 1, or X is not finite or does not have
                the fitted features.
        """
        law, levels = self.predict_law(X), np.asarray(quantiles, float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"quantiles must be probabilities from 0 to 1, not {quantiles!r}")
        with jax.enable_x64(True):
            values = np.array(law.icdf(levels.reshape(-1, *[1] * len(law.batch_shape))))
        return np.moveaxis(values, 0, -1).reshape(*law.batch_shape, *levels.shape)
