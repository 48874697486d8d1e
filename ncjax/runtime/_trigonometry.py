"""Sines that vectorise. For float64 on a CPU, XLA calls libm one element at a time."""

import math

import jax
import jax.numpy as jnp
from jax import Array

# Taylor terms that make the sine exact in float64 over a quarter turn.
SINE_TERMS = 11


def quarter_sine(u: Array) -> Array:
    """sin(πu/2) on [−1, 1], by its Taylor series."""
    angle, total = math.pi / 2 * u, jnp.zeros_like(u)
    for k in range(SINE_TERMS - 1, -1, -1):
        total = 1 / math.factorial(2 * k + 1) - total * (angle * angle)
    return angle * total


@jax.custom_jvp
def sine_and_versine(angle: Array) -> tuple[Array, Array]:
    """sin(angle) and 1 − cos(angle), which both keep their digits near zero.

    A large angle is off by about its own rounding error.
    """
    turns = angle * (1 / (2 * math.pi))
    quarters = 2 * (turns - jnp.floor(turns + 0.5))  # Half of the angle, in quarter turns.
    sine, cosine = quarter_sine(quarters), quarter_sine(1 - jnp.abs(quarters))
    return 2 * sine * cosine, 2 * sine * sine


@sine_and_versine.defjvp
def _sine_and_versine_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    sine, versine = sine_and_versine(*primals)
    return (sine, versine), ((1 - versine) * tangents[0], sine * tangents[0])
