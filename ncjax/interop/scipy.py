"""ncjax's laws with the methods of SciPy's frozen distributions."""

from typing import Any, final

import numpy as np

from ncjax.distributions._base import as_shape
from ncjax.interop._host import HostLaw, check_law

__all__ = ["to_scipy"]

_STATS = {"m": "mean", "v": "variance", "s": "skewness", "k": "excess_kurtosis"}


class _Frozen:
    def __init__(self, dist: Any) -> None:
        self._host = HostLaw(dist)

    def __repr__(self) -> str:
        return f"to_scipy({self._host.law!r})"

    def pdf(self, x: Any) -> Any:
        return self._host.at("prob", x)

    def logpdf(self, x: Any) -> Any:
        return self._host.at("log_prob", x)

    def entropy(self) -> Any:
        return self._host.call("entropy")

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        batch = self._host.law.batch_shape
        shape = batch if size is None else as_shape(size)
        if len(shape) < len(batch) or any(
            b not in (1, s) for b, s in zip(batch[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"size must end in the parameters' shape {batch}, but is {shape}")
        if random_state is None:
            random_state = np.random.mtrand._rand  # As in SciPy, np.random.seed governs it.
        if not isinstance(random_state, np.random.RandomState):
            random_state = np.random.default_rng(random_state)
        return self._host.draw(random_state, shape)


@final
class _FrozenMultivariate(_Frozen):
    @property
    def mean(self) -> Any:
        return self._host.call("mean")

    @property
    def cov(self) -> Any:
        return self._host.call("covariance")


@final
class _FrozenUnivariate(_Frozen):
    def cdf(self, x: Any) -> Any:
        return self._host.at("cdf", x)

    def logcdf(self, x: Any) -> Any:
        return self._host.at("log_cdf", x)

    def sf(self, x: Any) -> Any:
        return self._host.at("survival_function", x)

    def logsf(self, x: Any) -> Any:
        return self._host.at("log_survival_function", x)

    def ppf(self, q: Any) -> Any:
        return self._host.at("icdf", q)

    def isf(self, q: Any) -> Any:
        return self._host.at("inverse_survival_function", q)

    def mean(self) -> Any:
        return self._host.call("mean")

    def median(self) -> Any:
        return self._host.call("median")

    def var(self) -> Any:
        return self._host.call("variance")

    def std(self) -> Any:
        return self._host.call("stddev")

    def moment(self, order: int) -> Any:
        return self._host.call("moment", order)

    def stats(self, moments: str = "mv") -> Any:
        if not set(moments) <= set(_STATS):
            raise ValueError(f"moments must be made of the letters 'mvsk', but is {moments!r}")
        values = tuple(
            self._host.call(name) for letter, name in _STATS.items() if letter in moments
        )
        return values[0] if len(values) == 1 else values

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        confidence = np.asarray(confidence, np.float64)
        if np.any((confidence < 0) | (confidence > 1)):
            raise ValueError(f"confidence must be in [0, 1], but is {confidence}")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def support(self) -> tuple[Any, Any]:
        return self.ppf(0.0), self.ppf(1.0)


def to_scipy(dist: Any) -> Any:
    """`dist` as a frozen SciPy distribution: NumPy in and out, in float64 whatever JAX's setting.

    It has `pdf`, `logpdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`, `stats`, `mean`,
    `median`, `var`, `std`, `moment`, `entropy`, `interval` and `support`. A multivariate law has
    `pdf`, `logpdf`, `rvs` and `entropy`, and the attributes `mean` and `cov`.
    """
    check_law(dist)
    return (_FrozenMultivariate if dist.event_shape else _FrozenUnivariate)(dist)
