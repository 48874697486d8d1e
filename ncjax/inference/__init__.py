"""Inference after a fit: comparing families, confidence intervals, tests and predictive laws.

`_compare.py` compares several families, with the test in `_likelihood_ratio.py`. `_bootstrap.py`
gives bootstrap intervals, and `_goodness.py` tests a family's fit. All three refit series that are
drawn from fitted laws, which `_simulation.py` does in bounded memory.

`_profile.py` gives profile-likelihood intervals, whose ends `_interval_ends.py` finds, and
`_predictive.py` averages laws weighted by their likelihoods. Both refit the data along a grid of
one parameter, which `_parameter_grid.py` does in one batch.

`_blocks.py` reads a large batch's series a few at a time, and `_by_series.py` indexes the result of
a profile or a test by label. These modules use `fit` and the `BaseModel` interface, and otherwise
ask only whether a model is a user's own.
"""
