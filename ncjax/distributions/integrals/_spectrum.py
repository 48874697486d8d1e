"""The characteristic function φ of any law, by Filon's method on the panels of its density."""

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ncjax.numerics._fourier import Pair, Panels
from ncjax.runtime._trees import STATIC, pytree

if TYPE_CHECKING:
    from ncjax.distributions._univariate import UnivariateDistribution


@pytree
class Spectrum:
    """A law's density on panels, from which its characteristic function φ follows at any t.

    Attributes:
        groups: The panels, with a first axis for the parts of a mixture.
        is_even: Whether the panels hold only the upper half of an even density.
    """

    groups: Panels
    is_even: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, law: "UnivariateDistribution") -> Self:
        """Build the piecewise polynomial density that gives a single law's characteristic function.

        The law must be centred on zero. Of a symmetric law, only the upper half is kept.
        """
        groups = law.density_panels()
        if law.symmetric:
            groups = jax.tree.map(lambda array: array[..., array.shape[-1] // 2 :], groups)
        return cls(groups=groups, is_even=law.symmetric)

    @property
    def _masses(self) -> Array:
        """The probability in the intervals on which the density is stored as polynomials.

        There is one value for each mixture component, or one for any other law. With `is_even`,
        only the upper half of a symmetric density is stored, so the values sum to about 1/2 and not
        1.
        """
        return jax.vmap(lambda group: group.masses[0].sum())(self.groups)

    @property
    def lost_mass(self) -> Array:
        """The probability outside the intervals on which the density is stored as polynomials.

        The characteristic function is computed without this mass. It covers both tails, is right up
        to rounding, and has its gradients stopped.
        """
        return lax.stop_gradient(jnp.abs(1 - (2 if self.is_even else 1) * self._masses.sum()))

    def mass_beyond(self, distance: float) -> Array:
        """The probability farther than about `distance` from zero, on both sides together.

        The density is stored as polynomials on intervals, and each interval counts in full if its
        middle is that far out. Gradients are stopped.
        """
        masses = jax.vmap(lambda group: group.masses[0])(self.groups)
        total = jnp.sum(jnp.where(jnp.abs(self.groups.middle) > distance, masses, 0))
        return lax.stop_gradient((2 if self.is_even else 1) * total)

    def at(self, t: Array) -> tuple[Pair, Array]:
        """φ(t) − 1 as (real, imaginary), and an upper bound on |φ(t)|, at a scalar t.

        φ is the law's characteristic function, and φ(t) − 1 keeps its digits as t → 0. The bound
        adds the moduli of a mixture's components, so that they cannot cancel, and its gradients are
        stopped.
        """
        masses = self._masses
        changes = jax.vmap(lambda group: group.change(t).sum(axis=1), out_axes=1)(self.groups)
        if self.is_even:
            changes = changes.at[1].set(0)
        bound = jnp.sum(jnp.hypot(*lax.stop_gradient((masses + changes[0], changes[1]))))
        return changes.sum(axis=1) / masses.sum(), bound / lax.stop_gradient(masses.sum())


def characteristic_function(law: "UnivariateDistribution", t: Array) -> Array:
    """The law's characteristic function at a finite t, as a complex scalar."""
    (real, imag), _ = Spectrum(groups=law.density_panels(), is_even=False).at(t)
    return lax.complex(1 + real, imag)
