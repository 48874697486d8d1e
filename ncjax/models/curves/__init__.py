"""A user's curve, with noise from any univariate family.

`_definition.py` has the `Curve` that a call of `curve_fit` states and a result remembers, and
`_model.py` makes of it a `BaseModel`. The likelihood is in `_problem.py`, whose fast path is the
noise family's own. `_pilot.py` takes a poor start to near the maximum, past any outliers.
"""
