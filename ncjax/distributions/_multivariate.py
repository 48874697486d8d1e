"""The two multivariate laws. They differ only in how they state the kernel's power γ."""

import math
from typing import ClassVar, final

from jax import Array
from jax.typing import ArrayLike

from ncjax.distributions._constraints import REAL, UNIT, Interval, check_integrable
from ncjax.distributions._elliptical import LEAST_GAMMA, Elliptical
from ncjax.special._mixing_integral import check_order


@final
class MultivariateNC(Elliptical):
    """The law with density ∝ exp(−βq/2)·(1 + (1−β)q)^(−n), where q = |scale_tril⁻¹(y − loc)|².

    Its marginals are not in the family. In many dimensions prefer `MultivariateNormalT`, whose
    power grows with p.

    Args:
        n: The power, a Python int of at least 1; the paper's law has n = 1.
        beta: From 0 (a multivariate t, which needs 2n > p) to 1 (normal).
        loc: The centre, of shape (..., p).
        scale_tril: The lower Cholesky factor of the scale matrix, of shape (..., p, p). The
            scale matrix is a multiple of the covariance.

    Raises:
        ValueError: If a concrete parameter is outside its range, a concrete `scale_tril` is not
            lower triangular with a positive diagonal, or the shapes do not agree.

    Examples:
        >>> law = ncjax.MultivariateNC(1, beta=1.0, loc=jnp.zeros(2), scale_tril=jnp.eye(2))
        >>> print(f"{law.prob(jnp.zeros(2)):.4f}")  # Normal, so 1/(2π).
        0.1592
    """

    _static = ("n",)
    _ranges: ClassVar = {"beta": UNIT, "loc": REAL, "scale_tril": REAL}
    n: int

    def __init__(self, n: int, beta: ArrayLike, loc: ArrayLike, scale_tril: ArrayLike) -> None:
        vars(self)["n"] = check_order(n)
        self._store_all(loc, scale_tril, beta=beta)
        p = self.event_shape[0]
        if 2 * n <= p:
            Interval(0, math.inf).check(f"with n = {n} in {p} dimensions, beta", beta)

    @property
    def radial_df(self) -> Array:
        xp = self.beta.__array_namespace__()
        return xp.full((1,) * self.beta.ndim, 2 * self.n - self.event_shape[0], self.beta.dtype)


@final
class MultivariateNormalT(Elliptical):
    """The law with density ∝ exp(−βq/2)·(1 + (1−β)q)^(−(df+p)/2), q = |scale_tril⁻¹(y − loc)|².

    Args:
        df: The degrees of freedom. Where β > 0 they may be zero or negative (above −19 − p).
        beta: From 0 (a multivariate t with the factor `scale_tril`/√df) to 1 (normal).
        loc: The centre, of shape (..., p).
        scale_tril: The lower Cholesky factor of the scale matrix, of shape (..., p, p). The
            scale matrix is a multiple of the covariance.

    Raises:
        ValueError: If a concrete parameter is outside its range, a concrete `scale_tril` is not
            lower triangular with a positive diagonal, or the shapes do not agree.

    Examples:
        >>> law = ncjax.MultivariateNormalT(4.0, 0.0, jnp.zeros(2), jnp.eye(2))
        >>> print(f"{law.covariance()[0, 0]:.4f}")  # A t, so 1/(df − 2).
        0.5000
    """

    _ranges: ClassVar = {"df": REAL, "beta": UNIT, "loc": REAL, "scale_tril": REAL}
    df: Array

    def __init__(
        self, df: ArrayLike, beta: ArrayLike, loc: ArrayLike, scale_tril: ArrayLike
    ) -> None:
        self._store_all(loc, scale_tril, df=df, beta=beta)
        Interval(2 * LEAST_GAMMA - self.event_shape[0], math.inf).check("df", df)
        check_integrable("df", df, 0, beta)

    @property
    def radial_df(self) -> Array:
        return self.df
