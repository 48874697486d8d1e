"""GARCH(1,1) and GJR: returns whose variance follows their past.

`_recursion.py` states how the variance moves, for both the `Garch` that users hold (`_garch.py`)
and the model that fits it (`_model.py`), with any of the shocks of `_shocks.py`. The likelihood
is in `_problem.py`, and the search reads it through the fast path of `_one_pass.py`. The
constraints tie the parameters together, so the search moves in the box of `_region.py`, along the
axes of `_coordinates.py`. `_starts.py` says where it begins, and `_collapse.py` when it has fallen
onto stale days; `_moves.py` sizes up the series for both. `_days.py` lays out the returns that a
`Garch` is given.
"""
