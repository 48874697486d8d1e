"""Checking the arguments of a fit other than its data.

`_options.py` matches the names and labels in `fixed`, `bounds` and `init` to the model and the
data, and `_constraints.py` makes of them three tables with a row for each series. `_priors.py` and
`_shared.py` check `priors` and `shared`, and `_search.py` the optimiser and its stopping rule.
"""
