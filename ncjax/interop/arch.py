"""ncjax's laws as the innovations of an `arch` volatility model.

arch fits the mean and the variance itself, and asks a distribution only for its shape. So each
call builds the family's law from the shape parameters, and gives it mean 0 and variance 1.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, final

import jax
import numpy as np
from numpy.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._base import Distribution
from ncjax.distributions._constraints import unchecked
from ncjax.distributions._law_method import as_shape
from ncjax.fitting.inputs._numbers import Numbers
from ncjax.interop._host import HostLaw
from ncjax.models._registry import find_univariate_model

if TYPE_CHECKING:
    from arch import univariate
else:
    univariate = import_extra("arch.univariate", "arch")

__all__ = ["Innovation"]

# The shape parameters, in the order of `parameter_names`, or None for a law without any.
_Parameters = Sequence[float] | ArrayLike | None


class _Range(NamedTuple):
    """A shape parameter's bounds, and where arch's optimiser starts it."""

    lower: float
    upper: float
    start: float


_RANGES = {
    # β > 0 keeps the variance finite, and this is the least β of the accurate domain.
    "beta": _Range(lower=1e-12, upper=1.0, start=0.2),
    # df goes as high as for arch's own t.
    "df": _Range(lower=-1.0, upper=500.0, start=4.0),
    # At ±1 one side would vanish.
    "skew": _Range(lower=-0.99, upper=0.99, start=0.0),
}


def _standard_law(family: str, shape: dict[str, Numbers]) -> Distribution:
    """The family's law with these scalar shape parameters, mean 0 and variance 1."""
    named: dict[str, Numbers] = {"loc": 0.0, "scale": 1.0} | shape
    if "skew" in shape:
        named |= {"left_scale": 1 - shape["skew"], "right_scale": 1 + shape["skew"]}
    model = find_univariate_model(family)
    with unchecked():  # arch's optimiser may pass NaN, and expects NaN back.
        return model.distribution({name: named[name] for name in model.layout.names}).with_moments()


@final
class Innovation(univariate.Distribution):
    """An `arch` distribution with zero mean and unit variance, computed in float64.

    Its parameters are `beta`, then `df` for the N-t, then `skew` for a two-piece law, whose
    sides are stretched by 1 − skew and 1 + skew.

    Args:
        family: `"nc<n>"` or `"normal-t"`, or either after `"two-piece-"`.
        seed: As for arch's own distributions.

    Examples:
        >>> from ncjax.interop.arch import Innovation
        >>> Innovation("two-piece-nc2").parameter_names()
        ['beta', 'skew']
    """

    def __init__(
        self,
        family: str = "nc2",
        *,
        seed: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> None:
        super().__init__(seed=seed)
        names = find_univariate_model(family).layout.names
        if not re.fullmatch(r"(two-piece-)?(nc\d+|normal-t)", family):
            raise ValueError(
                "family must be 'nc<n>' or 'normal-t', or either after 'two-piece-', "
                f"not {family!r}"
            )
        self._family, self._name = family, f"Standardized {family}"
        self._names = [name for name in names if name in _RANGES] + ["skew"] * (
            "left_scale" in names
        )
        self.num_params = len(self._names)

    def _law(self, parameters: _Parameters) -> HostLaw:
        with jax.enable_x64(True):
            shape = dict(zip(self._names, np.asarray(parameters, np.float64), strict=True))
            return HostLaw(_standard_law(self._family, shape))

    def _checked(self, parameters: _Parameters) -> HostLaw:
        return self._law(self._check_constraints(parameters))

    def _column(self, field: str) -> np.ndarray:
        """One field of `_Range`, of shape (parameters,)."""
        return np.array([getattr(_RANGES[name], field) for name in self._names])

    def parameter_names(self) -> list[str]:
        return list(self._names)

    def bounds(self, resids: ArrayLike) -> list[tuple[float, float]]:
        return [(_RANGES[name].lower, _RANGES[name].upper) for name in self._names]

    def constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds as A and b, for arch's rule A·parameters ≥ b."""
        identity = np.eye(self.num_params)
        return np.vstack([identity, -identity]), np.concatenate(
            [self._column("lower"), -self._column("upper")]
        )

    def starting_values(self, std_resid: ArrayLike) -> np.ndarray:
        return self._column("start")

    def loglikelihood(
        self,
        parameters: _Parameters,
        resids: ArrayLike,
        sigma2: ArrayLike,
        individual: bool = False,
    ) -> float | np.ndarray:
        """The sum of log p(resid/σ) − log σ over the days, or with `individual` its terms."""
        # The optimiser and its finite differences step over the bounds.
        law = self._law(
            np.clip(
                np.asarray(parameters, np.float64), self._column("lower"), self._column("upper")
            )
        )
        resids, sigma2 = np.asarray(resids, np.float64), np.asarray(sigma2, np.float64)
        with np.errstate(all="ignore"):
            terms = law.call("log_prob", resids / np.sqrt(sigma2)) - np.log(sigma2) / 2
        return terms if individual else float(np.sum(terms))

    def simulate(self, parameters: _Parameters) -> Callable[[int | tuple[int, ...]], np.ndarray]:
        """A function from a size to draws of that size."""
        self._parameters = self._check_constraints(np.atleast_1d(np.asarray(parameters)))
        return self._simulator

    def _simulator(self, size: int | tuple[int, ...]) -> np.ndarray:
        return self._law(self._parameters).draw(self._generator.bytes, as_shape(size))

    def cdf(self, resids: ArrayLike, parameters: _Parameters = None) -> np.ndarray:
        return self._checked(parameters).at("cdf", resids)

    def ppf(self, pits: ArrayLike, parameters: _Parameters = None) -> np.ndarray:
        return self._checked(parameters).at("icdf", pits)

    def moment(self, n: int, parameters: _Parameters = None) -> float:
        return math.nan if n < 0 else float(self._checked(parameters).call("moment", n))

    def partial_moment(self, n: int, z: float = 0.0, parameters: _Parameters = None) -> float:
        """E[Xⁿ; X ≤ z], which arch needs for the forecasts of asymmetric models."""
        law = self._checked(parameters)
        if n < 0:
            return math.nan
        return float(law.call("partial_expect", lambda x: x**n, -math.inf, float(z)))
