"""The base class of the models that are built on a user's function."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ncjax.models._model import BaseModel
from ncjax.models._observations import Data, Observations, StandardUnits
from ncjax.models._series import Series, summarise
from ncjax.optimize._coordinates import Bounds


@dataclasses.dataclass(frozen=True)
class WholeSeriesModel(BaseModel):
    """A model that gives a user's function each series in one piece, and in the caller's units.

    Attributes:
        length: The length of a series, without padding. `for_series` sets it before a fit.
    """

    takes_whole_series: ClassVar[bool] = True
    length: int = dataclasses.field(default=0, kw_only=True)

    def standardise_on_host(self, data: Data) -> tuple[Data, StandardUnits]:
        zeros = np.zeros(len(data.values))
        return data, StandardUnits._make([zeros, zeros + 1, None])

    def prepare(self, observations: Observations, bounds: Bounds) -> Series:
        """Summarise one series and flag invalid data, without centring or scaling it.

        The series is never marked degenerate, since even a constant one may have a maximum.
        """
        zero = jnp.zeros((), observations.dtype)
        series = summarise(observations, StandardUnits(centre=zero, spread=zero + 1))
        invalid = series.invalid
        if (x := self.data_of(series).covariates) is not None:
            invalid |= jnp.any(jnp.isinf(x))
        return series._replace(degenerate=jnp.bool(False), invalid=invalid)

    def data_of(self, series: Series) -> Data:
        """The series' values, weights, censoring codes and covariates as given, without padding."""
        return series.observations.as_given(self.length)
