"""What follows a fit.

`_compare.py` sets several families side by side, `_bootstrap.py` gives intervals, and
`_goodness.py` tests a family. They refit series that are drawn from fitted laws, which
`_simulation.py` does in bounded memory. `_profile.py` gives intervals from the likelihood, and
`_predictive.py` averages laws by it. Those refit the data along a grid of one parameter, which
`_parameter_grid.py` does in one batch. `_by_series.py` picks from a profile or a test by label. All call
`fit` and the `BaseModel` interface, and ask only whether a model is a user's own.
"""
