"""The likelihood of one series under a user's model."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.models._observations import Data
from ncjax.models._parameters import Layout
from ncjax.models.user._definition import Model
from ncjax.models.user._laws import log_tail, method_of, over_laws
from ncjax.optimize._problem import SumProblem
from ncjax.runtime._dtypes import epsilon
from ncjax.runtime._trees import STATIC, pytree
from ncjax.runtime.eager._user_functions import TracedFunction


class FilledSeries(NamedTuple):
    """One series without NaN, which would reach the derivatives even from a term that is left out.

    The first complete observation stands in for missing ones, since the law allows its values.

    Attributes:
        y: The values, (observations,).
        x: The covariates, (observations, k), or None.
        censored: The censoring codes, (observations,), or None.
        is_missing: Which observations lack their value or a covariate.
    """

    y: Array
    x: Array | None
    censored: Array | None
    is_missing: Array

    @classmethod
    def of(cls, data: Data) -> Self:
        """The series with each NaN or infinite number replaced from its first complete observation.

        The rows affected are marked in `is_missing`, and the caller must give them no weight.
        """
        y, _, codes, x = data
        is_missing = ~jnp.isfinite(y) if x is None else ~jnp.isfinite(y) | ~jnp.isfinite(x).all(1)
        first = jnp.argmin(is_missing)
        return cls(
            y=jnp.where(is_missing, lax.stop_gradient(y[first]), y),
            x=x if x is None else jnp.where(jnp.isfinite(x), x, lax.stop_gradient(x[first, None])),
            censored=codes if codes is None else jnp.where(is_missing, 0, codes),
            is_missing=is_missing,
        )


def log_likelihoods(model: Model, layout: Layout, values: Array, series: FilledSeries) -> Array:
    """Each observation's log-likelihood, (observations,), at a vector of parameters."""

    def of_law(law: object, y: Array, codes: Array | None) -> Array:
        terms = method_of(law, "log_prob", "a fit", y)
        if codes is None:
            return terms
        return jnp.where(codes == 0, terms, log_tail(law, y, codes < 0, "censoring"))

    y, x, codes, is_missing = series
    return over_laws(model, of_law, layout.unpack(values), y, x, is_missing, codes).astype(y.dtype)


@pytree
class UserProblem(SumProblem):
    """Minus the log-likelihood of one series.

    Attributes:
        log_likelihoods: Each observation's log-likelihood, traced for the model.
        captured: The traced values that the model's functions close over.
        series: The data.
        weights: The observations' frequencies, with zero for those that are missing.
    """

    log_likelihoods: TracedFunction = dataclasses.field(metadata=STATIC)
    captured: list[Array]
    series: FilledSeries
    weights: Array

    @property
    def count(self) -> Array:
        return jnp.sum(self.weights)

    def terms(self, values: Array) -> tuple[Array, Array]:
        (terms,) = self.log_likelihoods(self.captured, values, self.series)
        # An observation of weight zero keeps a term that is finite, for the weight's gradient.
        counts = (self.weights > 0) | (~self.series.is_missing & jnp.isfinite(terms))
        return jnp.where(counts, -terms, 0), self.weights

    def mixes_rows(self, values: Array, x: Any) -> Array:
        """Whether the covariates have NaNs, and the user's law mixes rows, as `x.mean(0)` does.

        The test compares each log-likelihood term of positive weight, at the parameters `values`,
        between the original covariates `x` and the copy whose NaNs were filled.
        """

        def terms_for(x: Array) -> Array:
            return self.log_likelihoods(self.captured, values, self.series._replace(x=x))[0]

        # In one batch, the two are rounded alike.
        filled, gapped = jax.vmap(terms_for)(jnp.array([self.series.x, x]))
        tolerance = epsilon(filled) ** 0.5
        differs = ~jnp.isclose(filled, gapped, rtol=tolerance, atol=tolerance)
        return jnp.any(jnp.isnan(x)) & jnp.any(differs & (self.weights > 0))
