"""Checking `optimizer`, `max_steps` and `tol`."""

import jax.numpy as jnp
import numpy as np
import optax

from ncjax.distributions._constraints import POSITIVE
from ncjax.fitting._recipe import SearchOptions
from ncjax.optimize._minimise import SearchSettings
from ncjax.optimize._newton import newton
from ncjax.optimize._search import NEWTON_STEPS
from ncjax.runtime._trees import is_traced

# Other optimisers need far more steps than Newton's method.
OTHER_STEPS = 5000
# In units of the log-likelihood: far below any statistical meaning, and above rounding.
DOUBLE_TOLERANCE, SINGLE_TOLERANCE = 1e-8, 1e-4
# A count of steps is an int32, with room to add one.
MOST_STEPS = 2**30


def read_search(
    optimizer: optax.GradientTransformation | None,
    max_steps: int | None,
    tol: float | None,
    dtype: np.dtype,
) -> tuple[SearchSettings, SearchOptions]:
    """Check `optimizer`, `max_steps` and `tol`, and fill in their defaults.

    Returns the settings for the solver, and a dict of the untraced options that the caller set.
    """
    given = SearchOptions()
    if optimizer is not None and optimizer is not newton():
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}"
            )
        given["optimizer"] = optimizer
    if max_steps is not None and not is_traced(max_steps):
        if not isinstance(max_steps, int | np.integer) or max_steps < 0:
            raise ValueError(
                f"max_steps must be a whole number of at least 0, but is {max_steps!r}"
            )
        max_steps = given["max_steps"] = min(int(max_steps), MOST_STEPS)
    if tol is not None and not is_traced(tol):
        POSITIVE.check("tol", tol)
        given["tol"] = float(tol)

    if max_steps is None:
        max_steps = OTHER_STEPS if "optimizer" in given else NEWTON_STEPS
    if tol is None:
        tol = DOUBLE_TOLERANCE if dtype == np.float64 else SINGLE_TOLERANCE
    xp = jnp if is_traced(max_steps, tol) else np
    limits = xp.asarray(max_steps, np.int32), xp.asarray(tol, dtype)
    return SearchSettings(*limits, optimizer=given.get("optimizer", newton())), given
