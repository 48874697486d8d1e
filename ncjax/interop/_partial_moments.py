"""E[Yⁿ; Y ≤ z] for an NC or N-t law, or its two-piece form, from the integral R(a) of `special`.

Y is loc ± unit·X, and X ≥ 0 has a density in proportion to

    k(x) = exp(−βx²/2)·(1 + cx²)^(−γ),    c = 1 − β.

So the binomial theorem makes a tail's moment a sum of the integrals T(j) = ∫ xʲ·k(x) dx from some
distance d to ∞. Everything here takes NumPy scalars, and needs JAX's 64-bit mode.
"""

import math
from typing import NamedTuple

import numpy as np

from ncjax.distributions._base import Distribution
from ncjax.distributions._normal_t import NormalT
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.interop._parameters import named_parameters
from ncjax.special import log_kernel_integral

# Away from `loc`, each even order is a difference of lower ones, which loses up to three digits.
# Past this order, quadrature is the more accurate.
HIGHEST_CLOSED_ORDER = 3


class _Tail(NamedTuple):
    """The kernel beyond a distance d ≥ 0."""

    beta: float
    gamma: float
    distance: float

    def _r(self, a: float, beta: float) -> float:
        """∫₀^∞ t^(a−1)·exp(−βt/2)·(1 + (1−β)t)^(−γ) dt, for the given β and γ = `self.gamma`."""
        return np.exp(float(log_kernel_integral(a, beta, self.gamma)))

    def _height(self) -> float:
        """The unnormalised density exp(−βx²/2)·(1 + (1−β)x²)^(−γ) at x = `self.distance`."""
        square = np.square(self.distance)
        return np.exp(-self.beta * square / 2 - self.gamma * np.log1p((1 - self.beta) * square))

    def integral(self, j: int) -> float:
        """∫ xʲ·exp(−βx²/2)·(1 + (1−β)x²)^(−γ) dx from `self.distance` to ∞, for a whole j ≥ 0."""
        if self.distance == 0:
            return self._r((j + 1) / 2, self.beta) / 2
        if not self._height() > 0:
            return 0.0
        if j == 0:
            law = NormalT(2 * self.gamma - 1, self.beta)
            return self._r(0.5, self.beta) * float(law.survival_function(self.distance))
        return self._odd(j // 2) if j % 2 else self._even(j - 2)

    def _odd(self, m: int) -> float:
        """The odd tail moment T(2m + 1), where T(j) = ∫ xʲ·k(x) dx from d = `self.distance` to ∞.

        The density is k(x) = exp(−βx²/2)·(1 + cx²)^(−γ), with c = 1 − β. Substitute t = μ·(x² −
        d²), with μ = β + c/(1 + cd²). Then k(x) is k(d) times the integrand of R, the integral in
        `_r`, with β/μ for β. And x²ᵐ = (d² + t/μ)ᵐ, so

            T(2m + 1) = k(d)/2 · Σᵢ C(m, i)·d^(2(m−i))·R(i + 1)/μ^(i+1).
        """
        square, c = np.square(self.distance), 1 - self.beta
        mu = self.beta + c / (1 + c * square)
        terms = (
            math.comb(m, i) * square ** (m - i) * self._r(i + 1.0, self.beta / mu) / mu ** (i + 1)
            for i in range(m + 1)
        )
        return self._height() / 2 * sum(terms)

    def _even(self, j: int) -> float:
        """The even tail moment T(j + 2), where T(j) = ∫ xʲ·k(x) dx from d = `self.distance` to ∞.

        The density is k(x) = exp(−βx²/2)·(1 + cx²)^(−γ), with c = 1 − β. T₋ and T₊ are the same
        integral with γ − 1 and γ + 1. The factor 1 + cx² gives the first identity, and integrating
        x^(j+1)·k′ by parts the second:

            c·T(j + 2) = T₋(j) − T(j),
            β·T(j + 2) = d^(j+1)·k(d) + (j + 1)·T(j) − 2γ·(T(j) − T₊(j)).

        The first cancels as β → 1, and the second as β → 0.
        """
        beta, gamma, own = self.beta, self.gamma, self.integral(j)
        if beta < (1 - beta) * max(2 * gamma, 1):
            return (self._replace(gamma=gamma - 1).integral(j) - own) / (1 - beta)
        steeper = self._replace(gamma=gamma + 1).integral(j)
        edge = self.distance ** (j + 1) * self._height()
        return (edge + (j + 1) * own - 2 * gamma * (own - steeper)) / beta


def partial_moment(law: Distribution, order: int, z: float) -> float:
    """The lower partial moment E[Y^order; Y ≤ z] of Y drawn from `law`.

    The law is a single NC or N-t law, or its two-piece form, with a positive `beta`. It needs JAX's
    64-bit mode.
    """
    assert isinstance(law, UnivariateDistribution)
    named = {name: float(np.asarray(value)) for name, value in named_parameters(law).items()}
    loc, gamma = named["loc"], named["n"] if "n" in named else (named["df"] + 1) / 2
    left, right = (named["scale"] * named.get(side, 1) for side in ("left_scale", "right_scale"))
    if math.isnan(z):
        return math.nan
    if order > HIGHEST_CLOSED_ORDER and z != loc and math.isfinite(z):
        return float(law.partial_expect(lambda y: y**order, -math.inf, z))
    mass = (left + right) * _Tail(named["beta"], gamma, 0.0).integral(0)

    def beyond(step: float, distance: float) -> float:
        """The contribution to E[Y^order] of the points loc + step·x with x > distance."""
        tail = _Tail(named["beta"], gamma, distance)
        weights = [math.comb(order, j) * loc ** (order - j) * step**j for j in range(order + 1)]
        return abs(step) / mass * sum(w * tail.integral(j) for j, w in enumerate(weights) if w)

    with np.errstate(all="ignore"):
        if z <= loc:
            return float(beyond(-left, (loc - z) / left))
        return float(beyond(-left, 0.0) + beyond(right, 0.0) - beyond(right, (z - loc) / right))
