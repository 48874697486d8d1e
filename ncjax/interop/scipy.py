"""ncjax's laws with the methods of SciPy's frozen distributions.

Stored pickles name these classes and their attribute `_host`, so both must keep their names.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, final, overload

import numpy as np
from numpy.typing import ArrayLike

from ncjax.distributions._base import Distribution
from ncjax.distributions._law_method import as_shape
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._expectation import expectation
from ncjax.interop._host import HostLaw, check_law

__all__ = ["to_scipy"]

# The letters of SciPy's `stats`, in the order of its results.
_STATS = {"m": "mean", "v": "variance", "s": "skewness", "k": "excess_kurtosis"}

_Generator = np.random.Generator | np.random.RandomState
# The module is `np.random`, which like None stands for NumPy's global generator.
_Seed = int | _Generator | ModuleType | None
# The generator that `np.random.seed` governs, whose methods are the module's functions.
_GLOBAL: np.random.RandomState = np.random.bytes.__self__  # type: ignore[attr-defined]


def _as_generator(seed: _Seed) -> _Generator:
    """The NumPy generator for a seed or generator; the global one for None or `np.random`."""
    if seed is None or seed is np.random:
        return _GLOBAL
    if isinstance(seed, np.random.RandomState):
        return seed
    return np.random.default_rng(seed)


class _Frozen:
    """The methods that SciPy's univariate and multivariate laws share."""

    _generator: _Generator = _GLOBAL

    def __init__(self, dist: Distribution) -> None:
        self._host = HostLaw(dist)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Distribution], dict[str, object]]:
        """Pickle as a call of `to_scipy`. The law's NumPy leaves load as float64 anywhere."""
        # A copy of the global generator would no longer follow `np.random.seed`.
        own = self._generator is not _GLOBAL
        return to_scipy, (self._host.law,), {"_generator": self._generator} if own else {}

    def __repr__(self) -> str:
        return f"to_scipy({self._host.law!r})"

    @property
    def random_state(self) -> _Generator:
        """The NumPy generator that `rvs` uses by default. It can be set to a seed or generator."""
        return self._generator

    @random_state.setter
    def random_state(self, seed: _Seed) -> None:
        """Set the generator that `rvs` uses by default, from a seed or a NumPy generator."""
        self._generator = _as_generator(seed)

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The probability density.

        Args:
            x: The points, with a last axis of coordinates if the law is multivariate.

        Returns:
            A density for each point, broadcast with the law's batch shape.
        """
        return self._host.at("prob", x)

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The logarithm of the probability density.

        Args:
            x: The points, with a last axis of coordinates if the law is multivariate.

        Returns:
            A log density for each point, broadcast with the law's batch shape.
        """
        return self._host.at("log_prob", x)

    def entropy(self) -> np.ndarray:
        """The differential entropy in nats, with the law's batch shape."""
        return self._host.call("entropy")

    def rvs(
        self, size: int | Sequence[int] | np.ndarray | None = None, random_state: _Seed = None
    ) -> np.ndarray:
        """Draw random variates.

        Args:
            size: The shape of the draws, by default the law's batch shape. As in SciPy, and unlike
                in `sample`, it includes the batch shape.
            random_state: A seed or a NumPy generator, by default the `random_state` attribute.

        Returns:
            Draws of shape `size`, with a last axis of coordinates if the law is multivariate.

        Raises:
            ValueError: If `size` is not a shape to which the batch shape broadcasts.
        """
        batch = self._host.law.batch_shape
        shape = batch if size is None else as_shape(np.asarray(size).tolist())
        if len(shape) < len(batch) or any(
            b not in (1, s) for b, s in zip(batch[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"size must end in the parameters' shape {batch}, but is {shape}")
        generator = self._generator if random_state is None else _as_generator(random_state)
        return self._host.draw(generator.bytes, shape)


@final
class _FrozenMultivariate(_Frozen):
    """A frozen multivariate law. `mean` and `cov` are attributes, as in SciPy's normal one."""

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return self._host.law.event_shape[0]

    @property
    def mean(self) -> np.ndarray:
        """The mean vector, of shape (*batch, dim)."""
        return self._host.call("mean")

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix, of shape (*batch, dim, dim)."""
        return self._host.call("covariance")


@final
class _FrozenUnivariate(_Frozen):
    """A univariate law with the methods of a frozen `scipy.stats.rv_continuous`."""

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The distribution function, P(X ≤ x).

        Args:
            x: The points.

        Returns:
            Probabilities, with the shape of x broadcast with the law's batch shape.
        """
        return self._host.at("cdf", x)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log of the distribution function, log P(X ≤ x).

        Args:
            x: The points.

        Returns:
            Log probabilities, with the shape of x broadcast with the law's batch shape.
        """
        return self._host.at("log_cdf", x)

    def sf(self, x: ArrayLike) -> np.ndarray:
        """The survival function, P(X > x).

        Args:
            x: The points.

        Returns:
            Probabilities, with the shape of x broadcast with the law's batch shape.
        """
        return self._host.at("survival_function", x)

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log of the survival function, log P(X > x).

        Args:
            x: The points.

        Returns:
            Log probabilities, with the shape of x broadcast with the law's batch shape.
        """
        return self._host.at("log_survival_function", x)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile function: the x with P(X ≤ x) = q.

        Args:
            q: Probabilities in [0, 1].

        Returns:
            Quantiles, with the shape of q broadcast with the law's batch shape.
        """
        return self._host.at("icdf", q)

    def isf(self, q: ArrayLike) -> np.ndarray:
        """The inverse survival function: the x with P(X > x) = q.

        Args:
            q: Probabilities in [0, 1].

        Returns:
            Quantiles, with the shape of q broadcast with the law's batch shape.
        """
        return self._host.at("inverse_survival_function", q)

    def mean(self) -> np.ndarray:
        """The mean, with the law's batch shape."""
        return self._host.call("mean")

    def median(self) -> np.ndarray:
        """The median, with the law's batch shape."""
        return self._host.call("median")

    def var(self) -> np.ndarray:
        """The variance, with the law's batch shape."""
        return self._host.call("variance")

    def std(self) -> np.ndarray:
        """The standard deviation, with the law's batch shape."""
        return self._host.call("stddev")

    def moment(self, order: float) -> np.ndarray:
        """The raw moment E[X^order].

        Args:
            order: A whole number, at least 0.

        Returns:
            The moment, with the law's batch shape.

        Raises:
            ValueError: If `order` is negative or not whole.
        """
        if not (order >= 0 and float(order).is_integer()):
            raise ValueError(f"order must be a whole number >= 0, but is {order!r}")
        return self._host.call("moment", int(order))

    def expect(
        self,
        func: Callable[[float], complex] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> np.ndarray:
        """The expectation E[func(X); lb < X < ub], by adaptive quadrature.

        Args:
            func: A Python function of one float, by default the identity.
            lb: The lower limit, by default the lower end of the support.
            ub: The upper limit, by default the upper end of the support.
            conditional: Whether to divide by the probability of the range.
            **kwds: Options for `scipy.integrate.quad`, except `weight`.

        Returns:
            The expectation, as a NumPy scalar.

        Raises:
            ValueError: If the law is a batch.
            TypeError: If `weight` is given.
        """
        if batch := self._host.law.batch_shape:
            raise ValueError(f"expect takes one law, as in SciPy, not a batch of shape {batch}")
        limits = float(self.a if lb is None else lb), float(self.b if ub is None else ub)
        f = float if func is None else func
        return np.array(expectation(self._host, f, limits, conditional, kwds))[()]

    def stats(self, moments: str = "mv") -> np.ndarray | tuple[np.ndarray, ...]:
        """The mean, variance, skewness or excess kurtosis.

        Args:
            moments: Any of the letters "m", "v", "s" and "k", for those four statistics.

        Returns:
            A tuple of the chosen statistics in the order "mvsk", each with the law's batch shape. A
            single statistic is returned without a tuple.

        Raises:
            ValueError: If `moments` has any other letter.
        """
        if not set(moments) <= set(_STATS):
            raise ValueError(f"moments must be made of the letters 'mvsk', but is {moments!r}")
        values = tuple(
            self._host.call(name) for letter, name in _STATS.items() if letter in moments
        )
        return values[0] if len(values) == 1 else values

    def interval(self, confidence: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The interval that holds a given probability, with equal tails on each side.

        Args:
            confidence: The probability, in [0, 1].

        Returns:
            The lower and upper ends, each with the shape of `confidence` broadcast with the law's
            batch shape.

        Raises:
            ValueError: If `confidence` is outside [0, 1].
        """
        confidence = np.asarray(confidence, np.float64)
        if np.any((confidence < 0) | (confidence > 1)):
            raise ValueError(f"confidence must be in [0, 1], but is {confidence}")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the support, each with the law's batch shape."""
        return self.a, self.b

    @property
    def a(self) -> np.ndarray:
        """The lower end of the support, with the law's batch shape."""
        return self.ppf(0.0)

    @property
    def b(self) -> np.ndarray:
        """The upper end of the support, with the law's batch shape."""
        return self.ppf(1.0)


@overload
def to_scipy(dist: UnivariateDistribution) -> _FrozenUnivariate: ...
@overload
def to_scipy(dist: Distribution) -> _FrozenUnivariate | _FrozenMultivariate: ...
def to_scipy(dist: Distribution) -> _FrozenUnivariate | _FrozenMultivariate:
    """Wrap a law as a frozen SciPy distribution, which takes and returns NumPy arrays.

    It computes in float64. But a law that was built with JAX's 64-bit mode off has had its
    parameters rounded to float32, and the results are those of the rounded law.

    Args:
        dist: Any ncjax law, univariate or multivariate, or a batch of them.

    Returns:
        An object with `pdf`, `logpdf`, `cdf`, `logcdf`, `sf`, `logsf`, `ppf`, `isf`, `rvs`,
        `stats`, `mean`, `median`, `var`, `std`, `moment`, `entropy`, `expect`, `interval` and
        `support`, and the attributes `a`, `b` and `random_state`. For a multivariate law it has
        `pdf`, `logpdf`, `rvs` and `entropy`, and the attributes `mean`, `cov`, `dim` and
        `random_state`.

    Raises:
        TypeError: If `dist` is not an ncjax law.

    Examples:
        >>> from ncjax.interop.scipy import to_scipy
        >>> print(f"{to_scipy(ncjax.NC(1, 0.3)).logpdf(1.0):.10f}")
        -1.5498989011
    """
    check_law(dist)
    return _FrozenMultivariate(dist) if dist.event_shape else _FrozenUnivariate(dist)
