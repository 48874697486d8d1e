"""∫ f(x)·exp(iωx) dx for any ω, by Filon's method: f is a polynomial on each panel.

On [−1, 1], the polynomial through f at the Gauss–Legendre nodes is Σ cₖ·Pₖ(u), and

    ∫ Pₖ(u)·exp(iωu) du = 2·iᵏ·jₖ(ω),

with the spherical Bessel function jₖ. So the error is that of the interpolation, however fast the
exponential oscillates. The recurrence for jₖ is unstable for a small ω, where a Taylor series takes
over.

A complex array is a `Pair`, whose first axis holds the real and the imaginary part, since XLA does
not vectorise complex arithmetic on a CPU.
"""

import functools
import math
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.numerics._quadrature import unit_panel
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._fusion import materialise, reciprocal
from ncjax.runtime._sums import dot
from ncjax.runtime._trigonometry import sine_and_versine

Pair: TypeAlias = Array

# Nodes in a panel. A power is then interpolated to about rounding error over a factor of 3.
DOUBLE_NODES, SINGLE_NODES = 24, 12
# Beyond this ω, the recurrence magnifies rounding errors less than the coefficients fall.
SERIES_UNTIL = 4.0
# At that ω, this many terms for each node take the Taylor series to rounding error.
TERMS_PER_NODE = 1.5


def node_count(like: Array) -> int:
    """The number of Gauss–Legendre nodes in each quadrature panel, for the dtype of `like`."""
    return DOUBLE_NODES if is_double(like) else SINGLE_NODES


def nodes_between(lower: Array, upper: Array) -> Array:
    """The Gauss–Legendre nodes of the panels with these ends, of shape (*panels, nodes)."""
    shares = unit_panel(node_count(lower))[0].astype(lower.dtype)
    return lower[..., None] + (upper - lower)[..., None] * shares.reshape((1,) * lower.ndim + (-1,))


@functools.cache
def _legendre_matrix(count: int) -> np.ndarray:
    """The matrix from f's values at `count` Gauss–Legendre nodes to its Legendre coefficients.

    Coefficient k is (k + ½)·Σ w·Pₖ(u)·f(u), over the nodes u with their weights w.
    """
    u, weights = np.polynomial.legendre.leggauss(count)
    return (
        (np.arange(count) + 0.5)[:, None]
        * np.polynomial.legendre.legvander(u, count - 1).T
        * weights
    )


@functools.cache
def _series_matrix(count: int) -> np.ndarray:
    """The matrix from f at `count` Gauss–Legendre nodes to two series for ∫ f(u)·exp(iωu) du.

    The integral is over [−1, 1]. The matrix has shape (terms, 2, 2·count): it takes the values'
    real and then imaginary parts, and gives both parts of each coefficient. First come those of the
    spherical Bessel functions jₖ(ω), which are 2·iᵏ times f's Legendre coefficients. Then come
    those of the powers of ω, iᵏ·∫uᵏ·f du / k!.
    """
    u, weights = np.polynomial.legendre.leggauss(count)
    powers = [
        (1j * u) ** k * weights / float(math.factorial(k))
        for k in range(int(TERMS_PER_NODE * count))
    ]
    bessel = [2 * 1j ** (k % 4) * row for k, row in enumerate(_legendre_matrix(count))]
    rows = np.array(bessel + powers)
    return np.stack([np.hstack([rows.real, -rows.imag]), np.hstack([rows.imag, rows.real])], axis=1)


def interpolation_error(values: Array) -> Array:
    """Estimate the largest error of the polynomial through `values` at Gauss–Legendre nodes.

    `values` is real, of shape (..., nodes). The estimate, of shape (...), is the size of the last
    two Legendre coefficients.
    """
    last = _legendre_matrix(values.shape[-1])[-2:].astype(values.dtype)
    return jnp.sum(jnp.abs(dot(values, last.T)), axis=-1)


def _turned(value: Pair, sine: Array, cosine: Array) -> Pair:
    """`value` times cosine + i·sine, with real and imaginary parts along the first axis."""
    return cosine[None] * value + sine[None] * jnp.stack([-value[1], value[0]])


class Panels(NamedTuple):
    """A function as a polynomial on each panel, ready for its Fourier integral.

    Attributes:
        middle: Each panel's midpoint, (panels,).
        half: Half of each panel's length, (panels,).
        series: The coefficients of the jₖ and then of the powers of ω, (terms, 2, panels).
    """

    middle: Array
    half: Array
    series: Array

    @classmethod
    def through(cls, lower: Array, upper: Array, real: Array, imag: Array | None = None) -> Self:
        """Interpolate a function on each interval from `lower` to `upper`, for Fourier integrals.

        `real` and `imag` are the real and imaginary parts of its values at `nodes_between(lower,
        upper)`, each of shape (panels, nodes).
        """
        half, count = (upper - lower) / 2, real.shape[-1]
        values = real if imag is None else jnp.concatenate([real, imag], axis=1)
        matrix = _series_matrix(count)[..., : values.shape[1]].astype(real.dtype)
        return cls(middle=lower + half, half=half, series=dot(matrix, (half[:, None] * values).T))

    @property
    def masses(self) -> Pair:
        """The interpolated function's integral over each panel, as (real or imaginary, panels)."""
        return self.series[node_count(self.half)]

    def transform(self, frequency: Array) -> Pair:
        """∫ f(x)·exp(iωx) dx over each panel, for the interpolated function f and ω = `frequency`.

        ω is a scalar, or one for each panel. The result, (2, panels), holds the real and imaginary
        parts.
        """
        sine, versine = sine_and_versine(frequency * self.middle)
        whole, _ = _about_middles(self, frequency)
        return materialise(_turned(whole, materialise(sine), materialise(1 - versine)))

    def change(self, frequency: Array) -> Pair:
        """∫ f(x)·(exp(iωx) − 1) dx over each panel, for the interpolated f and ω = `frequency`.

        It keeps its digits as ω → 0. The result, (2, panels), holds the real and imaginary parts.
        """
        sine, versine = sine_and_versine(frequency * self.middle)
        whole, change = _about_middles(self, frequency)
        return materialise(_turned(whole, materialise(sine), materialise(-versine)) + change)


@jax.jit
def _about_middles(panels: Panels, frequency: Array) -> tuple[Pair, Pair]:
    """∫ f(x)·exp(iω(x − midpoint)) dx over each panel, and the same minus the panel's ∫ f.

    f is the function that `panels` interpolates, and ω is `frequency`. Each result, (2, panels),
    holds the real and imaginary parts.
    """
    omega, count = frequency * panels.half, node_count(panels.half)
    terms, is_slow = jnp.unstack(panels.series), jnp.abs(omega) < SERIES_UNTIL
    slow, fast = jnp.where(is_slow, omega, 0)[None], jnp.where(is_slow, SERIES_UNTIL, omega)
    change = terms[-1] * slow
    for term in terms[-2:count:-1]:
        change = (change + term) * slow

    # Clenshaw's sum for jₖ₊₁ = (2k + 1)/ω·jₖ − jₖ₋₁, with j₀ = sin(ω)/ω and j₋₁ = cos(ω)/ω.
    inverse = reciprocal(fast)[None]
    before, last = jnp.zeros_like(terms[0]), terms[count - 1]
    for k in range(count - 2, -1, -1):
        before, last = last, terms[k] + (2 * k + 1) * inverse * last - before
    sine, versine = (materialise(part)[None] for part in sine_and_versine(fast))
    whole = (last * sine - before * (1 - versine)) * inverse
    part = materialise(jnp.where(is_slow[None], change, whole))
    return part + jnp.where(is_slow[None], terms[count], 0), part - jnp.where(
        is_slow[None], 0, terms[count]
    )
