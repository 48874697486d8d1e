"""GARCH(1,1) and GJR models, in which a return's variance depends on past returns.

`_recursion.py` states the variance recursion, for both the `Garch` that users hold (`_garch.py`)
and the model that fits it (`_model.py`), with any of the shocks of `_shocks.py`. The likelihood
is in `_problem.py`, and the search evaluates it by the fast path of `_one_pass.py`. The
constraints tie the parameters together, so the search moves in the box of `_region.py`, in the
coordinates of `_coordinates.py`. `_starts.py` gives its starting points, and `_collapse.py` detects
a fit whose law has collapsed onto days of almost equal returns; `_moves.py` measures the size of
the returns for both. `_days.py` aligns the returns that a `Garch` is given with its batch.
"""
