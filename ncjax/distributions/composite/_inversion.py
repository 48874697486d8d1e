"""The characteristic function g = φⁿ of a sum of n draws, tabulated for its inversion.

The sum is taken as Y = (ΣX − drift)/spread, with both chosen so that g is as smooth as it can be
and falls near t = 1. What is tabulated is the residual r(t) = g(t) − exp(−t²/2), which is zero for
a standard normal Y, and vanishes at t = 0. So the integrals of `_standard_sum.py` have no pole.

The panels are split until r, r/t and r/t² are polynomials on each. That takes care of a power tail,
which makes g singular at zero, of a kink in the density, which makes it fall slowly, and of a
mixture, which makes it oscillate. Their number does not grow with n.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.composite._affine import is_whole_line
from ncjax.distributions.integrals._edges import LONGEST_REACH
from ncjax.distributions.integrals._expectation import limits_within
from ncjax.distributions.integrals._spectrum import Spectrum
from ncjax.numerics._adaptive import in_used_groups, refine
from ncjax.numerics._derivatives import with_derivatives_of
from ncjax.numerics._fourier import interpolation_error, nodes_between
from ncjax.runtime._dtypes import epsilon, is_double, smallest
from ncjax.runtime._logarithm import one_minus_exp
from ncjax.runtime._trigonometry import sine_and_versine

# The log₂ of the t at which φ is first scanned, in the base's widths; in float64 and in float32.
SCAN_EXPONENTS = (range(-76, 44, 2), range(-44, 24, 2))
# What a panel may add to the error of a density or a tail. The estimate is cautious.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-12, 2e-6
# The rounding error of g's phase, in units of epsilon times √n.
NOISE = 30.0
# The initial panels' edges. The first is short enough for the pole of a damped tail's 1/(θ − it).
FIRST_EDGES = (0.0, 2.0**-12, 2.0**-6, 0.5, 4.0, 16.0)
# Beyond this t only a kink or a jump in the density keeps g from vanishing, so g's phase is set by
# that point and not by the drift.
KINK_ONLY = FIRST_EDGES[-1]
# A jump at an end of the support counts if the density there is this high.
LEAST_JUMP = 1e-7
# r/t² is singular if the mean barely exists. It counts for at most this many tolerances, so that
# it cannot take all the panels.
MOST_FOR_THE_MEAN = 100.0
# A mixture's g can rise again, in a lobe as wide as its main one. A longer panel might miss that.
LONGEST_PANEL_FOR_LOBES = 12.0
# A power tail with df above 0.1 has more mass between this fraction of LONGEST_REACH and the whole
# of it than beyond LONGEST_REACH.
OUTERMOST = 2.0**-10


class SumPlacement(NamedTuple):
    """The location and scale of a sum ΣX: scalars in the base's units, without derivatives.

    Attributes:
        drift: A point near the middle of ΣX.
        spread: Roughly the width of ΣX.
        kink: The point at which the density of ΣX is least smooth.
    """

    drift: Array
    spread: Array
    kink: Array


class ResidualTable(NamedTuple):
    """The residual r(t) = g(t) − exp(−t²/2) of one standardised sum Y, on panels in t.

    g is Y's characteristic function. Only `real` and `imag` have derivatives.

    Attributes:
        frame: The drift and spread that standardise ΣX to Y, and the kink.
        starts: The panels' lower ends, (panels,).
        ends: The panels' upper ends, (panels,).
        real: The real part of r at the panels' nodes, (panels, nodes). From KINK_ONLY on, Y is
            measured from the kink.
        imag: The imaginary part of r at the same nodes.
        errors: Error estimates for the density, a tail and a partial mean of Y, (3,).
    """

    frame: SumPlacement
    starts: Array
    ends: Array
    real: Array
    imag: Array
    errors: Array


def _log_cf(spectrum: Spectrum, t: Array) -> tuple[Array, Array, Array]:
    """The log modulus and the phase of a characteristic function at t, and a log upper bound.

    `spectrum` evaluates the function. The bound is on its modulus, and lets no components of a
    mixture cancel. Each result has t's shape, and a vanishing modulus is floored.
    """
    (real, imag), bound = jax.vmap(spectrum.at, out_axes=-1)(t.ravel())
    change = real * (2 + real) + imag * imag
    is_near, square = change > -0.5, (1 + real) ** 2 + imag * imag
    least = smallest(t) ** 0.4  # A second derivative divides by its square.
    has_vanished = square < least
    near = jnp.log1p(jnp.where(is_near, change, 0))
    log_square = jnp.where(is_near, near, jnp.log(jnp.where(has_vanished, least, square)))
    phase = jnp.arctan2(imag, jnp.where(has_vanished, 1, 1 + real))
    return jax.tree.map(lambda a: a.reshape(t.shape), (log_square / 2, phase, jnp.log(bound)))


def _residual(
    n: Array, spectrum: Spectrum, frame: SumPlacement, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The real and imaginary parts of g(t) − exp(−t²/2), and how much of abs(g) has cancelled.

    g is the characteristic function of the sum of n draws from the law in `spectrum`, centred and
    scaled by the shift and width in `frame`. The third result is an upper bound on abs(g), in which
    a mixture's components cannot cancel, less abs(g). All are taken at the nodes of the panels in t
    from `lower` to `upper`, and have the shape (panels, nodes).
    """
    t, origin = nodes_between(lower, upper), jnp.where(lower < KINK_ONLY, frame.drift, frame.kink)
    log_modulus, phase, log_bound = _log_cf(spectrum, t / frame.spread)
    sine, versine = sine_and_versine(n * phase - t * (origin / frame.spread)[:, None])
    modulus = jnp.exp(n * log_modulus)
    near = one_minus_exp(t * t / 2) - one_minus_exp(-n * log_modulus) - modulus * versine
    real = jnp.where(t < 1, near, modulus * (1 - versine) - jnp.exp(-t * t / 2))
    return real, modulus * sine, jnp.exp(n * log_bound) - modulus


def _all_residuals(arguments: tuple) -> tuple[Array, Array]:
    """The real and imaginary parts of g(t) − exp(−t²/2) on every panel in t, differentiably.

    g is the characteristic function of a standardised sum of n draws. `arguments` holds n, one
    draw's characteristic function, the sum's shift and width, and the panels' lower and upper ends.
    Each result has the shape (panels, nodes).
    """
    n, spectrum, frame, lower, upper = arguments
    residual = functools.partial(_residual, n, spectrum, frame)
    real, imag, _ = in_used_groups(residual, lower, upper)
    return lax.collapse(real, 0, 2), lax.collapse(imag, 0, 2)


def _coarse_scan(n: Array, spectrum: Spectrum, tolerance: Array) -> tuple[Array, Array, Array]:
    """A rough centre and width of a sum of n draws, and the highest frequency that matters.

    They come from one draw's characteristic function, `spectrum`, on a coarse grid. Beyond that
    frequency, the characteristic function of the sum divided by its width is negligible against
    `tolerance`. The frequency is at least 2·KINK_ONLY.
    """
    like = spectrum.groups.half
    t = jnp.asarray(2.0 ** np.array(SCAN_EXPONENTS[0 if is_double(like) else 1]), like.dtype)
    log_modulus, phase, log_bound = _log_cf(spectrum, t)
    # The last t before |g| falls to exp(−1), and the spread of a normal law that agrees there.
    last = jnp.maximum(jnp.argmax(n * log_modulus < -1) - 1, 0)
    spread = jnp.sqrt(jnp.maximum(-2 * n * log_modulus[last], 1 / 8)) / t[last]
    matters = n * log_bound + jnp.log(t * spread) > jnp.log(tolerance)
    end = t[1] / t[0] * spread * jnp.max(jnp.where(matters, t, 0))
    return n * phase[last] / t[last], spread, jnp.maximum(end, 2 * KINK_ONLY)


def _roughest_point(base: UnivariateDistribution) -> Array:
    """The end of the support at which the density jumps the most, or 0 if neither has a jump.

    A jump below LEAST_JUMP does not count. `base` is one law, centred on 0.
    """
    if is_whole_line(base):
        return base.constant(0)
    ends = jnp.stack(limits_within(base, -jnp.inf, jnp.inf))
    # Just inside, since rounding may leave an end itself outside.
    jumps = base.log_prob(ends + epsilon(ends) ** 0.5 * np.array([1, -1], ends.dtype))
    return jnp.where(jnp.max(jumps) > math.log(LEAST_JUMP), ends[jnp.argmax(jumps)], 0)


def tabulate(n: Array, base: UnivariateDistribution) -> ResidualTable:
    """Tabulate g(t) − exp(−t²/2) on adaptive panels in t, for Fourier inversion.

    g is the characteristic function of the standardised sum of n draws from `base`. That is a
    single law, as `prepared()` returns it, with centre 0 and width 1. The result holds the sum's
    shift and width, the panels' ends, the real and imaginary parts at their nodes, and error
    estimates.
    """
    spectrum = Spectrum.of(base)
    n, fixed = lax.stop_gradient((n, spectrum))
    noise = NOISE * epsilon(n) * (jnp.sqrt(n) - 1) * (0.0 if base.symmetric else 1.0)
    tolerance = (DOUBLE_TOLERANCE if is_double(n) else SINGLE_TOLERANCE) + noise
    drift, spread, end = _coarse_scan(n, fixed, tolerance)
    frame = SumPlacement(
        drift=drift, spread=spread, kink=n * _roughest_point(lax.stop_gradient(base))
    )

    def sample(lower: Array, upper: Array) -> tuple[tuple[Array, Array, Array], Array]:
        real, imag, cancelled = _residual(n, fixed, frame, lower, upper)
        t, length = nodes_between(lower, upper), upper - lower
        misfit = interpolation_error(jnp.stack([real, imag, real / t, imag / t, real / t / t]))
        unseen = jnp.where(length > LONGEST_PANEL_FOR_LOBES, jnp.max(cancelled, axis=1), 0)
        errors = length[:, None] * jnp.stack(
            [misfit[0] + misfit[1] + unseen, misfit[2] + misfit[3], misfit[4]], axis=1
        )
        density, tail, mean = (errors / tolerance).T
        return (real, imag, errors), density + tail + mean / (1 + mean / MOST_FOR_THE_MEAN)

    lower, upper, (real, imag, errors), _ = refine(
        sample, jnp.append(np.array(FIRST_EDGES, end.dtype), end)
    )
    arguments = n, spectrum, frame, lower, upper
    real, imag = with_derivatives_of(_all_residuals, (real, imag), arguments)
    # A small loss of mass may be rounding error, unless the outermost panels still hold mass.
    outermost = fixed.mass_beyond(OUTERMOST * LONGEST_REACH[0 if is_double(n) else 1])
    lost = n * jnp.clip(
        outermost, jnp.maximum(fixed.lost_mass - tolerance * 10, 0), fixed.lost_mass
    )
    return ResidualTable(frame, lower, upper, real, imag, errors.sum(axis=0) / math.pi + lost)
