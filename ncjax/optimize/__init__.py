"""Minimising a batch of small problems within bounds, with no knowledge of laws or parameters.

A `Problem` (`_problem.py`) is an objective of one vector. `_search.solve` takes a batch of them
from their starts to a `Solution`, in the order of `_schedule.py`. It poses each search in the
unbounded coordinates of `_coordinates.py`, and runs the one loop of `_minimise.py`, which drives
`_newton.py` or any other optax optimiser on the derivatives of `_taylor.py`. `_solution.py` then
decides which entries lie on a bound, their covariance and the `Status` (`_status.py`). None of that
is differentiated: `_implicit.py` gives the solution its derivatives afterwards, and `_sandwich.py`
the covariance that holds even if the model is wrong. For a problem whose units are unknown,
`_rescaling.py` takes the place of `_search.py`. For a curve, `_marquardt.py` finds a start, and
`_secant.py` estimates the curvature that its Hessian leaves out. `_sharing.py` describes the
entries that a batch shares and takes Newton's step in them, from each problem's `_profile.py`.

An entry is one number of the vector. Shapes are written with `entries` for the vector's length, and
`series` for the batch's.
"""
