"""The parent family: a product of two Student-t densities.

Factor i is (1 + (y − loc)²/aᵢ²)^(−(dfᵢ+1)/2), which bends at its knee aᵢ = scaleᵢ·√dfᵢ. The
kernel's unit u is given by 1/u² = 1/a₁² + 1/a₂², so that it is smooth in both knees and near the
smaller. In that unit the factors are powers of 1 + cᵢ·x², with cᵢ = u²/aᵢ² and c₁ + c₂ = 1.
With L = log(a₁²/a₂²), c₁ = sigmoid(−L) and c₂ = sigmoid(L), which cannot overflow.
"""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.kernels._kernel import Kernel, log1p_square
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._trees import pytree


@pytree
class DoubleTKernel(Kernel):
    """The product of (1 + c·x²)^(−(df+1)/2) over two pairs (c, df).

    Attributes:
        factors: The two pairs (c, df). All four arrays broadcast against the batch.
    """

    # The second knee may lie 2²⁰ widths out, and in the middle of the graded rule's long panel.
    octaves: ClassVar[tuple[int, int]] = (52, 36)
    refine: ClassVar[int] = 6
    factors: tuple[tuple[Array, Array], ...]

    def _bends(self, x: Array) -> list[tuple[Array, Array]]:
        """For each of the two factors (1 + c·x²)^(−γ), the pair (γ, c/(1 + c·x²)).

        γ is (df + 1)/2, and the second value is the slope of log(1 + c·x²) against x².
        """
        return [((df + 1) / 2, c / (1 + c * x * x)) for c, df in self.factors]

    def log(self, x: Array) -> Array:
        first, second = ((df + 1) / 2 * log1p_square(c, x) for c, df in self.factors)
        return -first - second

    def log_ratio(self, x: Array, u: Array) -> Array:
        # Each factor changes by (1 + c·(x + u)²)/(1 + c·x²) = 1 + bend·u·(2x + u).
        gain = u * (2 * x + u)
        first, second = (
            gamma.astype(u.dtype) * log1p(bend.astype(u.dtype) * gain)
            for gamma, bend in self._bends(x.real)
        )
        return -first - second

    def width(self, x: Array) -> Array:
        # With b = Σ 2γ·bend, the slope of −log k is b·x, and its curvature is at most b.
        first, second = (2 * gamma * bend for gamma, bend in self._bends(x))
        return 1 / ((first + second) * x + jnp.sqrt(2 * (first + second)))

    def slope_decomposition(self) -> tuple[Array, list[tuple[Array, Kernel]]]:
        # −k′/(x·k) = Σ pull/(1 + c·x²) = Σ pull − x²·Σ pull·c/(1 + c·x²), and to divide k by
        # 1 + c·x² raises that factor's df by 2.
        pulls = [(df + 1) * c for c, df in self.factors]
        pairs = zip(pulls, self.factors, self.factors[::-1], strict=True)
        steeper = [
            (pull * c, DoubleTKernel(((c, df + 2), other))) for pull, (c, df), other in pairs
        ]
        return pulls[0] + pulls[1], [*steeper]

    def log_far_mills(self, x: Array) -> Array:
        return log(x) - log(self.tail_power)

    @property
    def tail_power(self) -> Array:
        (_, df1), (_, df2) = self.factors
        return df1 + df2 + 1


@final
class DoubleT(SymmetricDistribution):
    """The law whose density is proportional to the product of two t densities with one centre.

    Its tails are those of a t with df1 + df2 + 1 degrees of freedom, so it has no mgf. As `df1`
    grows, the first factor turns Gaussian and the law tends to `NormalT`.

    Args:
        df1: The first factor's degrees of freedom.
        df2: The second factor's degrees of freedom.
        loc: The centre.
        scale1: The first factor's scale, in the sense of `StudentT`'s `scale`.
        scale2: The second factor's scale.

    Raises:
        ValueError: If a concrete parameter is outside its range, or the parameters do not broadcast
            together.

    Examples:
        >>> law = ncjax.DoubleT(df1=1.0, df2=1.0)  # A squared Cauchy density: 2/π at zero.
        >>> print(f"{law.prob(0.0):.4f}")
        0.6366
    """

    _ranges: ClassVar = {
        "df1": POSITIVE,
        "df2": POSITIVE,
        "loc": REAL,
        "scale1": POSITIVE,
        "scale2": POSITIVE,
    }
    _scales = ("scale1", "scale2")
    df1: Array
    df2: Array
    scale1: Array
    scale2: Array

    def __init__(
        self,
        df1: ArrayLike,
        df2: ArrayLike,
        loc: ArrayLike = 0.0,
        scale1: ArrayLike = 1.0,
        scale2: ArrayLike = 1.0,
    ) -> None:
        self._store(df1=df1, df2=df2, loc=loc, scale1=scale1, scale2=scale2)

    @property
    def _log_knee_ratio(self) -> Array:
        """log(a₁²/a₂²), where aᵢ = scaleᵢ·√dfᵢ is the knee of the density's i-th t factor.

        The knee is the distance from the centre at which that factor turns into a power tail.
        """
        return 2 * jnp.log(self.scale1 / self.scale2) + jnp.log(self.df1 / self.df2)

    @property
    def kernel(self) -> DoubleTKernel:
        first, second = (jnp.exp(jax.nn.log_sigmoid(s * self._log_knee_ratio)) for s in (-1, 1))
        return DoubleTKernel(factors=((first, self.df1), (second, self.df2)))

    @property
    def unit(self) -> Array:
        # u = a₁·√c₁.
        shrink = jnp.exp(jax.nn.log_sigmoid(-self._log_knee_ratio) / 2)
        return self.scale1 * jnp.sqrt(self.df1) * shrink
