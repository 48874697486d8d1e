"""How the fit of one series ended."""

import enum
from typing import Self

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """How the fit of one series ended.

    A result's `status` holds integers that compare equal to these members. The first two count as
    converged, and the first three have estimates. `Status(value)` gives the member for an integer,
    and raises a `ValueError` if there is none.

    Attributes:
        description: What the status means, in a short phrase.

    Examples:
        >>> ncjax.Status(4).name, ncjax.Status(4).description
        ('TOO_FEW', 'no more observations than parameters')
    """

    description: str

    def __new__(cls, value: int, description: str = "") -> Self:
        member = int.__new__(cls, value)
        member._value_ = value
        member.description = member.__doc__ = description
        return member

    CONVERGED = 0, "an interior maximum"
    BOUNDARY = (
        1,
        "a maximum on a bound or a constraint; a parameter held there has no standard error",
    )
    MAX_STEPS = 2, "out of steps; the estimates are the best point seen"
    DEGENERATE = (
        3,
        "constant data, a collapse onto ties, collinear covariates, or a wholly censored group",
    )
    TOO_FEW = 4, "no more observations than parameters"
    INVALID_DATA = 5, "an infinite value, a bad weight, or a value outside the support"
    INVALID_START = 6, "the likelihood of a Model, or a derivative, is not finite at the start"


def first_status(*cases: tuple[Status | Array, Array | bool]) -> Array:
    """The status of the first (status, condition) that holds, or else CONVERGED."""
    status = jnp.int32(Status.CONVERGED)
    for candidate, condition in reversed(cases):
        status = jnp.where(condition, jnp.int32(candidate), status)
    return status
