"""A user's curve, with noise from any univariate family.

`_definition.py` has the `Curve` that `curve_fit` builds and its result keeps, and `_model.py` wraps
it as a `BaseModel`. The likelihood is in `_problem.py`, whose fast path is the noise family's own.
`_pilot.py` finds the pilot, a preliminary fit that takes a poor start to near the maximum, despite
any outliers.
"""
