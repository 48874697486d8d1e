"""ncjax's laws with the methods of SciPy's frozen distributions.

Stored pickles name these classes and their attribute `_host`, so both must keep their names.
"""

from collections.abc import Callable, Sequence
from typing import final, overload

import numpy as np
from numpy.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._law_method import as_shape
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._host import HostLaw, check_law

__all__ = ["to_scipy"]

# The letters of SciPy's `stats`, in the order of its results.
_STATS = {"m": "mean", "v": "variance", "s": "skewness", "k": "excess_kurtosis"}


class _Frozen:
    """The methods that SciPy's univariate and multivariate laws share."""

    def __init__(self, dist: Distribution) -> None:
        self._host = HostLaw(dist)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Distribution]]:
        """A pickle names the public function. The law's NumPy leaves load as float64 anywhere."""
        return to_scipy, (self._host.law,)

    def __repr__(self) -> str:
        return f"to_scipy({self._host.law!r})"

    def pdf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("prob", x)

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("log_prob", x)

    def entropy(self) -> np.ndarray:
        return self._host.call("entropy")

    def rvs(
        self,
        size: int | Sequence[int] | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
    ) -> np.ndarray:
        """Draws. As in SciPy, and unlike in `sample`, `size` includes the batch's shape."""
        batch = self._host.law.batch_shape
        shape = batch if size is None else as_shape(size)
        if len(shape) < len(batch) or any(
            b not in (1, s) for b, s in zip(batch[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"size must end in the parameters' shape {batch}, but is {shape}")
        if random_state is None:
            # As in SciPy, np.random.seed then governs the draws.
            return self._host.draw(np.random.bytes, shape)
        if not isinstance(random_state, np.random.RandomState):
            random_state = np.random.default_rng(random_state)
        return self._host.draw(random_state.bytes, shape)


@final
class _FrozenMultivariate(_Frozen):
    """As for `scipy.stats.multivariate_normal`, `mean` and `cov` are attributes."""

    @property
    def mean(self) -> np.ndarray:
        return self._host.call("mean")

    @property
    def cov(self) -> np.ndarray:
        return self._host.call("covariance")


@final
class _FrozenUnivariate(_Frozen):
    """The methods of a frozen `scipy.stats.rv_continuous`."""

    def cdf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("cdf", x)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("log_cdf", x)

    def sf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("survival_function", x)

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return self._host.at("log_survival_function", x)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        return self._host.at("icdf", q)

    def isf(self, q: ArrayLike) -> np.ndarray:
        return self._host.at("inverse_survival_function", q)

    def mean(self) -> np.ndarray:
        return self._host.call("mean")

    def median(self) -> np.ndarray:
        return self._host.call("median")

    def var(self) -> np.ndarray:
        return self._host.call("variance")

    def std(self) -> np.ndarray:
        return self._host.call("stddev")

    def moment(self, order: int) -> np.ndarray:
        return self._host.call("moment", order)

    def stats(self, moments: str = "mv") -> np.ndarray | tuple[np.ndarray, ...]:
        if not set(moments) <= set(_STATS):
            raise ValueError(f"moments must be made of the letters 'mvsk', but is {moments!r}")
        values = tuple(
            self._host.call(name) for letter, name in _STATS.items() if letter in moments
        )
        return values[0] if len(values) == 1 else values

    def interval(self, confidence: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        confidence = np.asarray(confidence, np.float64)
        if np.any((confidence < 0) | (confidence > 1)):
            raise ValueError(f"confidence must be in [0, 1], but is {confidence}")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ppf(0.0), self.ppf(1.0)


@overload
def to_scipy(dist: UnivariateDistribution) -> _FrozenUnivariate: ...
@overload
def to_scipy(dist: Distribution) -> _FrozenUnivariate | _FrozenMultivariate: ...
def to_scipy(dist: Distribution) -> _FrozenUnivariate | _FrozenMultivariate:
    """`dist` as a frozen SciPy distribution: NumPy in and out, in float64 whatever JAX's setting.

    Returns:
        An object with `pdf`, `logpdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`,
        `stats`, `mean`, `median`, `var`, `std`, `moment`, `entropy`, `interval` and `support`.
        For a multivariate law it has `pdf`, `logpdf`, `rvs` and `entropy`, and the attributes
        `mean` and `cov`.

    Examples:
        >>> from ncjax.interop.scipy import to_scipy
        >>> print(f"{to_scipy(ncjax.NC(1, 0.3)).logpdf(1.0):.10f}")
        -1.5498989011
    """
    check_law(dist)
    return _FrozenMultivariate(dist) if dist.event_shape else _FrozenUnivariate(dist)
