"""ncjax's laws as NumPyro distributions.

Stored pickles name the adapter's class and its attribute `law`, so both must keep their names.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from ncjax._extras import import_extra
from ncjax.distributions._base import Distribution
from ncjax.distributions._normal import Normal
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._host import check_law
from ncjax.interop._numpyro_support import constraint_for
from ncjax.interop._parameters import blank_law, law_from, named_parameters
from ncjax.runtime._dtypes import as_real

if TYPE_CHECKING:
    from numpyro import distributions
    from numpyro.distributions import batch_util, kl, util
else:
    distributions = import_extra("numpyro.distributions", "numpyro")
    batch_util = import_extra("numpyro.distributions.batch_util", "numpyro")
    kl = import_extra("numpyro.distributions.kl", "numpyro")
    util = import_extra("numpyro.distributions.util", "numpyro")

__all__ = ["to_numpyro"]


def _univariate(law: Distribution) -> UnivariateDistribution:
    """The law itself, or a NotImplementedError if it is multivariate."""
    if not isinstance(law, UnivariateDistribution):
        raise NotImplementedError(f"this method needs a univariate law, not {type(law).__name__}")
    return law


class _Adapter(distributions.Distribution):
    """A NumPyro distribution whose one child is the law, so that its leaves are the law's.

    Each structure of law has its own subclass, from `_adapter_class`. It is built from a law or,
    as NumPyro's own are, from parameters by name.
    """

    pytree_data_fields = ("law",)
    pytree_aux_fields = ("_pinned",)
    structure: ClassVar[PyTreeDef]
    # Whether `batch_shape` is the stored one: see `expand`.
    _pinned = False

    def __init__(self, law: Distribution | None = None, **parameters: object) -> None:
        self.law = law_from(self.structure, parameters) if law is None else law
        super().__init__(self.law.batch_shape, self.law.event_shape)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[Distribution], dict[str, object]]:
        """Pickle or copy this NumPyro distribution as a call of `to_numpyro` on its ncjax law."""
        return to_numpyro, (self.law,), dict(vars(self))

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        # The oldest pickles name the base class.
        self.__class__ = _adapter_class(jax.tree.structure(self.law))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The wrapped law's current batch shape, which follows `vmap` and `scan`.

        A copy made by `pinned` gives instead the shape that it stored then.
        """
        return self._batch_shape if self._pinned else self.law.batch_shape

    def pinned(self) -> Self:
        """A copy whose `batch_shape` is frozen at the wrapped law's present one.

        It stays so even if `vmap` or `scan` later adds axes to the parameters.
        """
        adapter = copy.copy(self)
        adapter.__dict__.update(_batch_shape=self.law.batch_shape, _pinned=True)
        return adapter

    def expand(self, batch_shape: Sequence[int]) -> distributions.Distribution:
        """Broadcast the NumPyro distribution to `batch_shape`, as a plate does.

        After `scan`, NumPyro finds the time axis of an expanded distribution by comparing its
        base's batch shape before and after `promote_batch_shape`. So the base must keep the earlier
        one.
        """
        if tuple(batch_shape) == self.batch_shape:
            return self
        return distributions.ExpandedDistribution(self.pinned(), tuple(batch_shape))

    def promoted(self) -> Self:
        """A copy whose batch shape has the axes that `scan` added, for `promote_batch_shape`."""
        return self.pinned() if self._pinned else copy.copy(self)

    @property
    def support(self) -> distributions.constraints.Constraint:
        if isinstance(self.law, UnivariateDistribution):
            return constraint_for(*self.law.support)
        return distributions.constraints.real_vector

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(cast(Array, key), sample_shape)

    @util.validate_sample
    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        return self.law.log_prob(value)

    def _validate_sample(self, value: ArrayLike) -> ArrayLike:
        return super()._validate_sample(as_real(value))  # NumPyro's takes no list.

    def cdf(self, value: ArrayLike) -> Array:
        return _univariate(self.law).cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return _univariate(self.law).icdf(q)

    def entropy(self) -> Array:
        return self.law.entropy()

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def mode(self) -> Array:
        return _univariate(self.law).mode()

    @property
    def variance(self) -> Array:
        """The variance, of each component if the law is multivariate, as in NumPyro."""
        if hasattr(self.law, "covariance"):
            return jnp.diagonal(self.law.covariance(), axis1=-2, axis2=-1)
        return _univariate(self.law).variance()


batch_util.promote_batch_shape.register(_Adapter, _Adapter.promoted)


def _law_of(dist: distributions.Distribution) -> UnivariateDistribution:
    """The ncjax law that a `to_numpyro` result wraps, or that equals NumPyro's normal or t.

    Raises NotImplementedError if the wrapped law is multivariate. NumPyro's losses then sample the
    divergence.
    """
    if isinstance(dist, distributions.Normal):
        return Normal(dist.loc, dist.scale)
    if isinstance(dist, distributions.StudentT):
        return StudentT(dist.df, dist.loc, dist.scale)
    return _univariate(cast(_Adapter, dist).law)


def _kl_divergence(p: distributions.Distribution, q: distributions.Distribution) -> Array:
    return _law_of(p).kl_divergence(_law_of(q))


for _other in (_Adapter, distributions.Normal, distributions.StudentT):
    kl.kl_divergence.add((_Adapter, _other), _kl_divergence)
    kl.kl_divergence.add((_other, _Adapter), _kl_divergence)


def _parameter(name: str) -> property:
    """A property that reads the named parameter from the ncjax law in its owner's `law`."""
    return property(lambda adapter: named_parameters(adapter.law)[name])


@functools.cache
def _adapter_class(structure: PyTreeDef) -> type[_Adapter]:
    """The NumPyro distribution class that wraps ncjax laws of this pytree structure.

    It has the law's parameters as attributes. `LocScaleReparam` reads those, and calls
    `type(adapter)(loc=…, scale=…)`. So the class must know which law to build.
    """
    names = [
        name
        for name in named_parameters(blank_law(structure))
        if name != "law" and not hasattr(_Adapter, name)
    ]
    attributes = {name: _parameter(name) for name in names} | {
        "__module__": __name__,
        "structure": structure,
        "pytree_data_fields": (),
        # NumPyro does not check a `dependent` parameter. The law has checked its own.
        "arg_constraints": dict.fromkeys(names, distributions.constraints.dependent),
        "reparametrized_params": names,
    }
    return type(_Adapter.__name__, (_Adapter,), attributes)


def to_numpyro(dist: Distribution) -> distributions.Distribution:
    """Wrap a law as a reparameterised NumPyro distribution, for use as a prior or a likelihood.

    Args:
        dist: Any ncjax law, univariate or multivariate, or a batch of them.

    Returns:
        A `numpyro.distributions.Distribution` with the law's shapes and support, and its
        parameters as attributes. NumPyro's `kl_divergence` takes a univariate one with another,
        or with a `Normal` or a `StudentT`.

    Raises:
        TypeError: If `dist` is not an ncjax law.

    Examples:
        >>> from ncjax.interop.numpyro import to_numpyro
        >>> print(f"{to_numpyro(ncjax.NC(1, 0.3)).log_prob(1.0):.4f}")
        -1.5499
    """
    check_law(dist)
    return _adapter_class(jax.tree.structure(dist))(dist)
