"""Faster values of the N-t kernel's tails in float64, for points with parameters of their own.

The graded rule has the nodes that the hardest law and its second derivatives need. A value alone
needs fewer for most laws, and the t needs none. Nothing here is differentiable: `_hazard` takes the
derivatives from the graded rule. Everything is for scalars.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ncjax.kernels._cut_off import NormalTKernel, StudentKernel
from ncjax.kernels._kernel import Kernel
from ncjax.numerics._quadrature import unit_panel
from ncjax.runtime._dtypes import is_double
from ncjax.runtime._logarithm import log, log1p
from ncjax.runtime._mapping import largest_in_batch


class PanelSizes(NamedTuple):
    """The sizes of `quick_integral`'s panels. Lengths are in log(1 + u/width).

    Attributes:
        nodes: The number of nodes in each panel.
        knee: The length of the first panel, where the flat centre bends into the power law.
        power: The greatest length of a panel along the power law.
    """

    nodes: int
    knee: float
    power: float


# In a search of the whole domain, these left errors of 3e-13 and 2e-12. The first is for a range on
# one side of the kernel's peak. One that holds the peak passes nearer to k's singularities.
ONE_SIDE, BOTH_SIDES = PanelSizes(14, 2.2, 4.5), PanelSizes(16, 1.6, 3.0)
# The fall in log k at which an integral ends.
DEPTH = 29.0
# The last panel starts at this share of the length.
QUICK_CUTOFF_SHARE = 1 / 4
# An exponential is taken as (1 + v/2ⁿ)^(2ⁿ) with this n, since squarings cost less.
SQUARINGS = 5

# Terms of the t's series and of its continued fraction, which meet where y·(a + 16) = 5.
SERIES_TERMS, FRACTION_TERMS = 38, 36
MEETING_OFFSET, MEETING = 16.0, 5.0


def has_quick_tails(kernel: Kernel) -> bool:
    """Whether the faster formulas for tail integrals apply: to a `NormalTKernel` in float64.

    In float32 the general quadrature is already as short.
    """
    return isinstance(kernel, NormalTKernel) and is_double(kernel.origin)


def quick_reach(kernel: NormalTKernel, x: Array) -> Array:
    """The length from x over which to integrate the density `kernel` to cover its tail.

    It suffices for values, not derivatives, and is always at most `kernel.far`, the point where the
    tail's asymptotic form takes over.
    """
    return jnp.minimum(kernel.reach_for(x, DEPTH), kernel.far)


def quick_integral(
    kernel: NormalTKernel, x: Array, length: Array, layout: PanelSizes, moment: bool = False
) -> Array:
    """∫ k(x + u)/k(x) du from 0 to a positive `length`, for the density k = `kernel`.

    With `moment`, the integrand has the further factor x + u. It takes scalars, and is meant for
    values only. It uses Gauss–Legendre panels in v, where 1 + u/width = (1 + v)^(2^SQUARINGS), with
    as many along the power law as it takes. `layout` gives their sizes. Under `vmap`, an element's
    value does not depend on how many its neighbours take.
    """
    power, width = 2**SQUARINGS, jnp.minimum(kernel.width(x), length)

    def place_of(u: Array) -> Array:
        root = 1 + u / width
        for _ in range(SQUARINGS):
            root = jnp.sqrt(root)
        return root - 1

    cutoff, end = place_of(QUICK_CUTOFF_SHARE * length), place_of(length)
    knee = jnp.minimum(layout.knee / power, cutoff / 2)
    middles = jnp.ceil((cutoff - knee) * (power / layout.power))
    middles = jnp.where(middles < power, middles, 1)  # A NaN gets one panel.
    step = (cutoff - knee) / middles

    def add_panel(index: Array, total: Array) -> Array:
        """Add the integral over quadrature panel number `index` to `total`.

        Panel 0 starts the range, panel 1 ends it, and the others lie between. An index beyond this
        element's panels adds nothing.
        """
        middle = (index - 2).astype(x.dtype)
        lower = jnp.where(index == 0, 0, jnp.where(index == 1, cutoff, knee + middle * step))
        span = jnp.where(index == 0, knee, jnp.where(index == 1, end - cutoff, step))

        def add_node(total: Array, rule: tuple) -> tuple[Array, None]:
            # As m doubles, `grown` is (1 + v)^m − 1 and `slope` is weight·(1 + v)^(m − 1).
            grown, slope = lower + span * rule[0], span * rule[1]
            for _ in range(SQUARINGS):
                grown, slope = grown * (2 + grown), slope * (1 + grown)
            u = width * grown
            term = slope * kernel.ratio(x, u)
            return total + (term * (x + u) if moment else term), None

        # Unrolled, a batch's elements fill the SIMD registers. A sum over so few nodes would not.
        more, _ = lax.scan(add_node, total, unit_panel(layout.nodes), unroll=True)
        return jnp.where(middle < middles, more, total)

    panels = largest_in_batch(2 + middles.astype(jnp.int32))
    return power * width * lax.fori_loop(jnp.int32(0), panels, add_panel, jnp.zeros_like(step))


def student_hazard(kernel: StudentKernel, log_mass: Array, x: Array) -> Array:
    """−log P(X > x) for X = |t|/√df, where t is Student's, at any finite x ≥ 0.

    X has the density k/exp(`log_mass`), with k = `kernel`. The formula is meant for values only,
    and comes from the incomplete beta function. With a = df/2,

        ∫₀ˣ k = x·k(x)·₂F₁(1, a + ½; 3/2; y),                  y = x²/(1 + x²),
        ∫ₓ^∞ k = (x + 1/x)·k(x)·₂F₁(1, ½; a + 1; −1/x²)/df.

    These are DLMF 8.17.8, and for the second Pfaff's transformation of it. The first is summed as a
    series and the second as Gauss's continued fraction. All the terms of both are positive.
    """
    a, y = 0.5 * kernel.df, 1 / (1 + 1 / (x * x))
    near = y * (a + MEETING_OFFSET) < MEETING
    series = jnp.ones_like(y)
    for n in range(SERIES_TERMS - 1, -1, -1):
        series = 1 + series * ((a + (n + 0.5)) * y * (1 / (n + 1.5)))

    # ₂F₁ = a/T₀, where Tⱼ = a + j + (j + 1)/2·(a + j/2)/(x²·Tⱼ₊₁).
    inverse, fraction = 1 / (x * x), a + FRACTION_TERMS
    for j in range(FRACTION_TERMS - 1, -1, -1):
        fraction = a + j + (j + 1) / 2 * ((a + j / 2) * inverse) / fraction
    log_density = kernel.log(x) - log_mass
    head = x * series * jnp.exp(log_density)
    from_tail = log(2 * fraction / (x + 1 / x)) - log_density
    return jnp.where(near, -log1p(-head), from_tail)
