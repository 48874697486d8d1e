"""ncjax's laws as the innovations of an `arch` volatility model.

arch fits the mean and the variance itself, and asks a distribution only for its shape. So each
call builds the family's law from the shape parameters, and gives it mean 0 and variance 1.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, final

import jax
import numpy as np
from numpy.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._constraints import unchecked
from ncjax.distributions._law_method import as_shape
from ncjax.inputs._numbers import Numbers
from ncjax.interop._host import HostLaw
from ncjax.interop._partial_moments import partial_moment
from ncjax.models._registry import find_univariate_model

if TYPE_CHECKING:
    from arch import univariate
else:
    univariate = import_extra("arch.univariate", "arch")

__all__ = ["Innovation"]

# The shape parameters, in the order of `parameter_names`, or None for a law without any.
_Parameters = Sequence[float] | ArrayLike | None


class _ShapeRange(NamedTuple):
    """A shape parameter's bounds, and where arch's optimiser starts it."""

    lower: float
    upper: float
    start: float


_RANGES = {
    # β > 0 keeps the variance finite, and this is the least β of the accurate domain.
    "beta": _ShapeRange(lower=1e-12, upper=1.0, start=0.2),
    # df goes as high as for arch's own t.
    "df": _ShapeRange(lower=-1.0, upper=500.0, start=4.0),
    # At ±1 one side would vanish.
    "skew": _ShapeRange(lower=-0.99, upper=0.99, start=0.0),
}
# A parameter this little beyond a bound counts as on it: the optimiser's rounding, or β = 0.
_SLACK = 1e-10
# statsmodels' `approx_hess` goes up to 2·ε^¼·max(|x|, 0.1) from x. `_bound_penalty` reaches twice
# as far past a bound, and a parameter beyond that simply counts as its bound.
_PENALTY_REACH = 4 * np.finfo(np.float64).eps ** 0.25
# The penalty's curvature must dwarf a score (up to 1e9) times a mixed derivative (up to 1e5), as
# found at β's lower bound.
_PENALTY_CURVATURE = 1e20


# Most of arch's finite differences leave the shape as it was.
@functools.lru_cache(maxsize=32)
def _standard_law(family: str, **shape: float) -> HostLaw:
    """The family's law with these shape parameters, mean 0 and variance 1."""
    named = {"loc": 0.0, "scale": 1.0} | shape
    if "skew" in shape:
        named |= {"left_scale": 1 - shape["skew"], "right_scale": 1 + shape["skew"]}
    model = find_univariate_model(family)
    params: dict[str, Numbers] = {name: np.asarray(named[name]) for name in model.layout.names}
    # arch's optimiser may pass NaN, and expects NaN back.
    with jax.enable_x64(True), unchecked():
        return HostLaw(model.distribution(params).with_moments())


def _bound_penalty(excess: np.ndarray, bounded: np.ndarray) -> float:
    """The penalty on each log-likelihood term for parameters `excess` beyond their bounds.

    `bounded` are the parameters clipped to their bounds. The penalty is quadratic, and applies only
    just beyond a bound: it is zero within rounding of it, and further out than finite differences
    go.

    arch inverts a Hessian from central differences, which straddle a bound. There the likelihood
    has no maximum, and for df < 4 no finite slope in β, which spoils every standard error. The
    penalty gives that parameter alone a vast curvature, so the others' errors are those with it
    held fixed.
    """
    reached = excess < _PENALTY_REACH * np.maximum(np.abs(bounded), 0.1)
    return _PENALTY_CURVATURE * float(np.sum(np.where(reached & (excess > _SLACK), excess, 0) ** 2))


@final
class Innovation(univariate.Distribution):
    """An `arch` distribution with zero mean and unit variance, computed in float64.

    Its parameters are `beta`, then `df` for the N-t, then `skew` for a two-piece law, whose
    sides are stretched by 1 − skew and 1 + skew.

    Args:
        family: `"nc<n>"` or `"normal-t"`, or either after `"two-piece-"`.
        prefix: A string to put before each parameter's name. FIGARCH has a `beta` too, and without
            a prefix a result's `params["beta"]` then holds both.
        seed: An int, or a NumPy `Generator` or `RandomState`, for simulation. With None, the draws
            are unseeded.

    Raises:
        ValueError: If `family` is not one of those above.
        TypeError: If `prefix` is not a string.

    Examples:
        >>> from ncjax.interop.arch import Innovation
        >>> Innovation("two-piece-nc2").parameter_names()
        ['beta', 'skew']
        >>> Innovation("normal-t", prefix="shock_").parameter_names()
        ['shock_beta', 'shock_df']
    """

    # The default for the oldest pickles, which have no prefix.
    _prefix = ""

    def __init__(
        self,
        family: str = "nc2",
        prefix: str = "",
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
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, not {prefix!r}")
        self._family, self._prefix, self._name = family, prefix, f"Standardized {family}"
        skew = ["skew"] if "left_scale" in names else []
        self._names = [name for name in names if name in _RANGES] + skew
        self.num_params = len(self._names)

    def _law(self, values: np.ndarray) -> HostLaw:
        """The law of mean 0 and variance 1 with these shape parameters, which are not checked."""
        return _standard_law(self._family, **dict(zip(self._names, values.tolist(), strict=True)))

    def _with_bounded(self, parameters: _Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The shape parameters as an array, and a copy clipped to their bounds.

        Raises a ValueError if there are too many or too few.
        """
        values = np.atleast_1d(np.asarray(() if parameters is None else parameters, np.float64))
        if values.shape != (self.num_params,):
            raise ValueError(
                f"parameters must have {self.num_params} elements, {self.parameter_names()}, "
                f"but are {parameters!r}"
            )
        return values, np.clip(values, self._column("lower"), self._column("upper"))

    def _valid(self, parameters: _Parameters) -> np.ndarray:
        """The shape parameters as an array, with any that rounding put past a bound moved onto it.

        Raises a ValueError if one is further out of bounds, or their number is wrong.
        """
        values, bounded = self._with_bounded(parameters)
        return self._check_constraints(np.where(abs(values - bounded) > _SLACK, values, bounded))

    def _checked(self, parameters: _Parameters) -> HostLaw:
        """The law of mean 0 and variance 1 with these shape parameters; a ValueError if invalid."""
        return self._law(self._valid(parameters))

    def _column(self, field: str) -> np.ndarray:
        """Each shape parameter's "lower" bound, "upper" bound or "start", as `field` says."""
        return np.array([getattr(_RANGES[name], field) for name in self._names])

    def parameter_names(self) -> list[str]:
        """The names of the shape parameters, in order, each with the prefix."""
        return [self._prefix + name for name in self._names]

    def bounds(self, resids: ArrayLike) -> list[tuple[float, float]]:
        """The bounds of the shape parameters, for arch's optimiser.

        Args:
            resids: The model's residuals, which are ignored.

        Returns:
            A (lower, upper) pair for each of `parameter_names`.
        """
        return [(_RANGES[name].lower, _RANGES[name].upper) for name in self._names]

    def constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds as A·parameters ≥ b: A of shape (2k, k) and b of (2k,), for k parameters."""
        identity = np.eye(self.num_params)
        limits = np.concatenate([self._column("lower"), -self._column("upper")])
        return np.vstack([identity, -identity]), limits

    def starting_values(self, std_resid: ArrayLike) -> np.ndarray:
        """The shape parameters at which arch's optimiser starts.

        Args:
            std_resid: The standardised residuals, which are ignored.

        Returns:
            An array of shape (parameters,), in the order of `parameter_names`.
        """
        return self._column("start")

    def loglikelihood(
        self,
        parameters: _Parameters,
        resids: ArrayLike,
        sigma2: ArrayLike,
        individual: bool = False,
    ) -> float | np.ndarray:
        """The log-likelihood of the residuals: the sum of log p(resid/σ) − log σ.

        Args:
            parameters: The shape parameters, in the order of `parameter_names`. One that is out of
                bounds counts as its bound, with a steep penalty just beyond it, except for β > 1.
            resids: The residuals, (observations,).
            sigma2: The conditional variances σ², (observations,).
            individual: Whether to return each observation's term instead of the sum.

        Returns:
            A float or, with `individual`, an array of shape (observations,).

        Raises:
            ValueError: If the number of parameters is wrong.
        """
        values, bounded = self._with_bounded(parameters)
        law = self._law(bounded)
        resids, sigma2 = np.asarray(resids, np.float64), np.asarray(sigma2, np.float64)
        with np.errstate(all="ignore"):
            terms = law.call("log_prob", resids / np.sqrt(sigma2)) - np.log(sigma2) / 2
        # β = 1 needs no penalty, since the likelihood is flat there. One would do harm: df has no
        # effect at that point, and only its mixed derivative with β keeps the Hessian regular.
        level = (np.array(self._names) == "beta") & (values > 1)
        terms -= _bound_penalty(np.where(level, 0, np.abs(values - bounded)), bounded)
        return terms if individual else float(np.sum(terms))

    def simulate(self, parameters: _Parameters) -> Callable[[int | tuple[int, ...]], np.ndarray]:
        """Make a sampler of standardised innovations.

        Args:
            parameters: The shape parameters, in the order of `parameter_names`.

        Returns:
            A function from a size, an int or a tuple, to an array of draws of that shape.

        Raises:
            ValueError: If the parameters are out of bounds, or of the wrong number.
        """
        self._parameters = self._valid(parameters)
        return self._simulator

    def _simulator(self, size: int | tuple[int, ...]) -> np.ndarray:
        """Standardised draws of shape `size`, with the parameters last given to `simulate`."""
        return self._checked(self._parameters).draw(self._generator.bytes, as_shape(size))

    def cdf(self, resids: ArrayLike, parameters: _Parameters = None) -> np.ndarray:
        """The distribution function of the standardised innovations.

        Args:
            resids: The points at which to evaluate it.
            parameters: The shape parameters, in the order of `parameter_names`.

        Returns:
            Probabilities, with the shape of `resids`.

        Raises:
            ValueError: If the parameters are out of bounds, or of the wrong number.
        """
        return self._checked(parameters).at("cdf", resids)

    def ppf(self, pits: ArrayLike, parameters: _Parameters = None) -> np.ndarray:
        """The quantile function of the standardised innovations.

        Args:
            pits: Probabilities in [0, 1].
            parameters: The shape parameters, in the order of `parameter_names`.

        Returns:
            Quantiles, with the shape of `pits`.

        Raises:
            ValueError: If the parameters are out of bounds, or of the wrong number.
        """
        return self._checked(parameters).at("icdf", pits)

    def moment(self, n: int, parameters: _Parameters = None) -> float:
        """The raw moment E[Xⁿ] of the standardised innovations.

        Args:
            n: The order, a whole number.
            parameters: The shape parameters, in the order of `parameter_names`.

        Returns:
            The moment as a float, or NaN for a negative order.

        Raises:
            ValueError: If the parameters are out of bounds, or of the wrong number.
        """
        return math.nan if n < 0 else float(self._checked(parameters).call("moment", n))

    def partial_moment(self, n: int, z: float = 0.0, parameters: _Parameters = None) -> float:
        """E[Xⁿ; X ≤ z], which arch needs for the forecasts of asymmetric models.

        Args:
            n: The order, a whole number.
            z: The upper limit of integration.
            parameters: The shape parameters, in the order of `parameter_names`.

        Returns:
            The partial moment of the standardised innovations, or NaN for a negative order.

        Raises:
            ValueError: If `n` is not whole, or the parameters are out of bounds or of the wrong
                number.
        """
        law = self._checked(parameters)
        if n < 0:
            return math.nan
        if n != int(n):
            raise ValueError(f"n must be a whole number, but is {n!r}")
        with jax.enable_x64(True):
            return partial_moment(law.law, int(n), float(z))
