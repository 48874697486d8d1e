"""What follows a fit.

`_compare.py` sets several families side by side, and `_bootstrap.py` gives intervals. Both refit
series that are drawn from fitted laws, which `_simulation.py` does in bounded memory. They call
`fit` and the `Model` interface, and never ask what kind of model it is.
"""
