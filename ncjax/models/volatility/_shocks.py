"""The families of shocks that can be fitted, and their densities at mean 0 and variance 1."""

import dataclasses
import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import Interval
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import DEGREES, NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.distributions._two_piece import TwoPiece
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.kernels._cut_off import NormalTKernel
from ncjax.kernels._radial import RadialKernel, RadialStudentKernel
from ncjax.models._parameters import BETA, Kind, Parameter, Params, shape_parameter
from ncjax.models.independent._normaliser import local_log_mass
from ncjax.runtime._logarithm import log

# Where df may be 2 or less, only β > 0 keeps the variance finite. So β has a positive floor.
CUT_BETA = dataclasses.replace(BETA, allowed=Interval(1e-12, 1, closed=True), bounds=(1e-12, 1))
STUDENT_DF = Parameter(
    "df", Kind.DEGREES, Interval(2, math.inf), bounds=(2.05, 200), widest=(2.001, 1e6)
)
NORMAL_T_DF = Parameter("df", Kind.DEGREES, DEGREES, bounds=(-1, 200), widest=(-19, 1e6))
# The sides are stretched by 1 − skew and 1 + skew, so at ±1 one would vanish.
SKEW = shape_parameter("skew", -0.99, 0.99)
# Nodes in log x for rough masses. They span the widths of all shocks, and x² stays within float32.
LOG_STEP = 0.75
LOG_NODES = np.arange(-9, 39, LOG_STEP)
# Nodes so far apart can put a light tail's quantile slightly too near, so it is stretched by this.
REACH_MARGIN = 1.05


class Density(NamedTuple):
    """The coefficients of a standardised shock's density p.

    With d = z − centre, −log p(z) = constant + square·d² + power·log(1 + bend·d²).

    `square` and `bend` are pairs: below the centre, and above it.
    """

    constant: Array
    centre: Array
    square: tuple[Array, Array]
    bend: tuple[Array, Array]
    power: Array


@dataclasses.dataclass(frozen=True)
class Shock:
    """A family of shocks.

    Attributes:
        base: "normal", "t", "nc" or "normal-t".
        order: The order n of an NC law. It is traced in a program that serves every n.
        is_two_piece: Whether the law is two-piece, and so has a skew.
    """

    base: str
    order: int | Array = 0
    is_two_piece: bool = False

    @property
    def name(self) -> str:
        """The family's name as `garch.fit` takes it, such as "two-piece-nc2"."""
        return f"{'two-piece-' * self.is_two_piece}{self.base}{self.order or ''}"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The family's shape parameters: those of `beta`, `df` and `skew` that it has."""
        of_base = {
            "normal": (),
            "t": (STUDENT_DF,),
            "nc": (CUT_BETA if self.order == 1 else BETA,),
            "normal-t": (CUT_BETA, NORMAL_T_DF),
        }
        return of_base[self.base] + (SKEW,) * self.is_two_piece

    @property
    def start(self) -> dict[str, float]:
        """Starting values of `df`, `skew` and `beta` for a fit, even those that this family lacks.

        They are typical of standardised daily returns.
        """
        return {"df": 6.0, "skew": 0.0, "beta": 0.2} | (
            {"df": 3.0, "beta": 0.1} if self.base == "normal-t" else {}
        )

    @property
    def typical_df(self) -> float | Array:
        """The degrees of freedom of the shock's power-law part, as known before a fit.

        They are exactly 2n − 1 for an NC law of order n, and a nominal 3 for any other family.
        """
        return 2 * self.order - 1 if self.base == "nc" else 3.0

    def _symmetric(self, params: Params) -> SymmetricDistribution:
        """The shock's law without its skew, at a location of 0 and a scale of 1."""
        if self.base == "normal":
            return NC(1, np.ones((), params["mu"].dtype))
        if self.base == "t":
            return StudentT(params["df"])
        if self.base == "nc" and isinstance(self.order, int):
            return NC(self.order, params["beta"])
        return NormalT(params.get("df", self.typical_df), params["beta"])

    def law(self, params: Params) -> UnivariateDistribution:
        """The shock's law with the shape in `params`, at a location of 0 and a scale of 1."""
        if not self.is_two_piece:
            return self._symmetric(params)
        return TwoPiece(self._symmetric(params), 1 - params["skew"], 1 + params["skew"])

    def rough_peak_and_reach(self, params: Params, share: float) -> tuple[Array, Array]:
        """The standardised shock's highest density, and the size that a small `share` exceed.

        Both ignore any skew, and come from the trapezoid rule in log x, which is cheap but coarse.
        The peak is within a tenth. The reach errs on the high side, by up to a half for the
        lightest tails.
        """
        zero = jnp.zeros_like(params["mu"])
        if self.base == "normal":
            return zero + NormalDist().pdf(0), zero + NormalDist().inv_cdf(1 - share / 2)
        beta, df = params.get("beta", zero), zero + params.get("df", self.typical_df)
        logs, squares = (a.astype(zero.dtype) for a in (LOG_NODES, np.exp(2 * LOG_NODES)))
        log_kernel = -beta / 2 * squares - (df + 1) / 2 * log(1 + (1 - beta) * squares)
        masses, seconds = (LOG_STEP * jnp.exp(log_kernel + p * logs) for p in (1, 3))
        total = jnp.sum(masses)
        stddev = jnp.sqrt(jnp.sum(seconds) / total)
        # Each node's mass is spread evenly over its step. `within` is its share inside the reach.
        wanted = (1 - share) * total - (jnp.cumsum(masses) - masses)
        within = jnp.clip(wanted / jnp.maximum(masses, jnp.finfo(masses.dtype).tiny), 0, 1)
        reach = jnp.exp(float(LOG_NODES[0]) + LOG_STEP * (jnp.sum(within) - 0.5))
        return stddev / (2 * total), REACH_MARGIN * reach / stddev

    def local_density(self, params: Params) -> Density:
        """The coefficients of minus the shock's log density, at mean 0 and variance 1.

        The value and the first two derivatives in `params` are right, but not higher ones. `params`
        must hold scalars, and any `beta` must be positive.

        Let k be the symmetric unnormalised density, and M(p) = ∫ xᵖ⁻¹·k(x) dx over x > 0, its mass
        in p dimensions. With the skew s, a variable X whose sides are stretched by 1 ∓ s has the
        density k/(2·M(1)), and

            E X = 2s·M(2)/M(1),    E X² = (1 + 3s²)·M(3)/M(1).
        """
        zero = jnp.zeros_like(params["mu"])
        if self.base == "normal":
            half = zero + 0.5
            return Density(half * math.log(2 * math.pi), zero, (half, half), (zero, zero), zero)
        beta, skew = params.get("beta", zero), params.get("skew", zero)
        df = zero + params.get("df", self.typical_df)

        def log_mass(p: int) -> Array:
            if self.base == "t":
                return local_log_mass(RadialStudentKernel(beta, df - (p - 1), dimension=p))
            if p == 1:
                return local_log_mass(NormalTKernel(beta, df))
            return local_log_mass(RadialKernel(beta, df - (p - 1), dimension=p))

        mass = log_mass(1)
        mean = 2 * skew * jnp.exp(log_mass(2) - mass) if self.is_two_piece else zero
        variance = (1 + 3 * skew**2) * jnp.exp(log_mass(3) - mass) - mean**2
        left, right = (variance / (1 + side * skew) ** 2 for side in (-1, 1))
        return Density(
            constant=mass + math.log(2) - jnp.log(variance) / 2,
            centre=-mean / jnp.sqrt(variance),
            square=(beta / 2 * left, beta / 2 * right),
            bend=((1 - beta) * left, (1 - beta) * right),
            power=(df + 1) / 2,
        )
