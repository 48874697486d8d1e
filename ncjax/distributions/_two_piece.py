"""The two-piece law: a symmetric law with its halves stretched apart."""

from typing import ClassVar, Self, final

from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE
from ncjax.distributions._kernel_distribution import KernelDistribution, Sides
from ncjax.distributions._leaves import at_rank, replace
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._kernel import Kernel


@final
class TwoPiece(KernelDistribution):
    """A skewed law: `base`, stretched by one factor below `base.loc` and by another above.

    The density is continuous, so the probability below `base.loc` is left/(left + right).

    Args:
        base: An `NC`, `NormalT`, `StudentT`, `DoubleT` or `Normal`.
        left_scale: The stretch below `base.loc`. It multiplies the base's own scale.
        right_scale: The stretch above `base.loc`. It multiplies the base's own scale.

    Raises:
        TypeError: If `base` is not one of those symmetric laws.
        ValueError: If a concrete stretch is not positive and finite, or the stretches do not
            broadcast against the base's batch.

    Examples:
        >>> law = ncjax.TwoPiece(ncjax.NC(2, 0.1), left_scale=3.0, right_scale=1.0)
        >>> print(f"{law.cdf(0.0):.4f}")
        0.7500
    """

    _parts = ("base",)
    _ranges: ClassVar = {"left_scale": POSITIVE, "right_scale": POSITIVE}
    placement: ClassVar = frozenset({"base", "left_scale", "right_scale"})
    base: SymmetricDistribution
    left_scale: Array
    right_scale: Array

    def __init__(
        self, base: SymmetricDistribution, left_scale: ArrayLike = 1.0, right_scale: ArrayLike = 1.0
    ) -> None:
        if not isinstance(base, SymmetricDistribution):
            raise TypeError(
                f"base must be an NC, NormalT, StudentT, DoubleT or Normal, not {base!r}"
            )
        self._store(left_scale=left_scale, right_scale=right_scale)
        self._store_parts(base=base)

    @property
    def kernel(self) -> Kernel:
        return self.base.kernel

    @property
    def centre(self) -> Array:
        return self.base.loc

    @property
    def units(self) -> Sides:
        return Sides(left=self.base.unit * self.left_scale, right=self.base.unit * self.right_scale)

    @property
    def shares(self) -> Sides:
        total = self.left_scale + self.right_scale
        return Sides(left=self.left_scale / total, right=self.right_scale / total)

    def transformed(self, shift: Array, factor: Array) -> Self:
        law, where = at_rank(self, factor.ndim), factor.__array_namespace__().where
        left, right = law.left_scale, law.right_scale
        return replace(
            law,
            base=law.base.transformed(shift, factor),
            left_scale=where(factor < 0, right, left),
            right_scale=where(factor < 0, left, right),
        )
