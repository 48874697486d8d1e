"""ncjax's laws as the innovations of an `arch` volatility model."""

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, final

import jax
import numpy as np
from jax import Array

from ncjax._extras import import_extra
from ncjax.distributions._base import as_shape
from ncjax.fitting._families import find_family
from ncjax.interop._host import HostLaw

if TYPE_CHECKING:
    from arch import univariate
    from scipy import integrate
else:
    univariate = import_extra("arch.univariate", "arch")
    integrate = import_extra("scipy.integrate", "arch")

__all__ = ["Innovation"]

# Each parameter's lower bound, upper bound and start. β > 0 keeps the variance finite, and df
# goes as high as for arch's own t.
_RANGES = {"beta": (1e-12, 1.0, 0.2), "df": (-1.0, 500.0, 4.0), "skew": (-0.99, 0.99, 0.0)}
# The inverse hyperbolic sine of a distance beyond the cut-off for the smallest β.
_FARTHEST = 30.0


@jax.jit(static_argnums=0)
def _standard_law(family: str, shape: dict[str, Array]) -> Any:
    named = {"loc": 0.0, "scale": 1.0} | shape
    if "skew" in shape:
        named |= {"left_scale": 1 - shape["skew"], "right_scale": 1 + shape["skew"]}
    model = find_family(family)
    return model.law({name: named[name] for name in model.layout.names}).with_moments()


@final
class Innovation(univariate.Distribution):
    """An `arch` distribution with zero mean and unit variance, computed in float64.

    Its parameters are `beta`, then `df` for the N-t, then `skew` for a two-piece law, whose
    sides are stretched by 1 − skew and 1 + skew.

    Args:
        family: `"nc<n>"` or `"normal-t"`, or either after `"two-piece-"`.
        seed: As for arch's own distributions.
    """

    def __init__(self, family: str = "nc2", *, seed: Any = None) -> None:
        super().__init__(seed=seed)
        names = find_family(family).layout.names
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

    def _law(self, parameters: Any) -> HostLaw:
        with jax.enable_x64(True):
            shape = dict(zip(self._names, np.asarray(parameters, np.float64), strict=True))
            return HostLaw(_standard_law(self._family, shape))

    def _checked(self, parameters: Any) -> HostLaw:
        return self._law(self._check_constraints(parameters))

    def _column(self, index: int) -> np.ndarray:
        return np.array([_RANGES[name][index] for name in self._names])

    def parameter_names(self) -> list[str]:
        return list(self._names)

    def bounds(self, resids: Any) -> list[tuple[float, float]]:
        return [_RANGES[name][:2] for name in self._names]

    def constraints(self) -> tuple[Any, Any]:
        identity = np.eye(self.num_params)
        return np.vstack([identity, -identity]), np.concatenate([self._column(0), -self._column(1)])

    def starting_values(self, std_resid: Any) -> Any:
        return self._column(2)

    def loglikelihood(
        self, parameters: Any, resids: Any, sigma2: Any, individual: bool = False
    ) -> Any:
        # The optimiser and its finite differences step over the bounds.
        law = self._law(
            np.clip(np.asarray(parameters, np.float64), self._column(0), self._column(1))
        )
        resids, sigma2 = np.asarray(resids, np.float64), np.asarray(sigma2, np.float64)
        with np.errstate(all="ignore"):
            terms = law.call("log_prob", resids / np.sqrt(sigma2)) - np.log(sigma2) / 2
        return terms if individual else float(np.sum(terms))

    def simulate(self, parameters: Any) -> Callable[[Any], Any]:
        self._parameters = self._check_constraints(np.atleast_1d(parameters))
        return self._simulator

    def _simulator(self, size: Any) -> Any:
        return self._law(self._parameters).draw(self._generator, as_shape(size))

    def cdf(self, resids: Any, parameters: Any = None) -> Any:
        return self._checked(parameters).at("cdf", resids)

    def ppf(self, pits: Any, parameters: Any = None) -> Any:
        return self._checked(parameters).at("icdf", pits)

    def moment(self, n: int, parameters: Any = None) -> float:
        return math.nan if n < 0 else float(self._checked(parameters).call("moment", n))

    def partial_moment(self, n: int, z: float = 0.0, parameters: Any = None) -> float:
        law = self._checked(parameters)
        if n < 0:
            return math.nan
        centre, width = float(law.law.centre), float(min(law.law.units))

        def integrand(s: float) -> float:
            x = centre + width * math.sinh(s)
            density = float(law.at("prob", x))
            return x**n * density * width * math.cosh(s) if density else 0.0

        end = min(math.asinh((z - centre) / width), _FARTHEST)
        edges = [s for s in np.arange(-_FARTHEST, _FARTHEST, 2.0) if s < end]
        pairs = zip(edges, [*edges[1:], end], strict=False)
        return sum(
            (integrate.quad(integrand, a, b, epsabs=1e-13, epsrel=1e-10)[0] for a, b in pairs), 0.0
        )
