"""The models that can be fitted, which share one interface.

A `BaseModel` (`_model.py`) names its parameters (`_parameters.py`) and gives each observation a
law. Residuals and simulation follow from those laws, and so does the plain likelihood of
`_likelihood.py`. A built-in model adds its units, its starts and a faster `Problem` for the
optimiser. `_registry.py` finds a model by its family's name, and `_solve.py` fits any of them,
with the priors of `_posterior.py` if there are any.

A model reads its data a tile at a time through `Observations` (`_observations.py`), in the standard
units that `_series.py` chooses, so that every parameter is of order one. `_units.py` carries bounds
into those units and estimates back out, and `_host_units.py` does so once more on the host for
data that must be narrowed to float32. `_heads.py` builds a model's law from a network's outputs,
through the maps of `_links.py`.

The models are in `user/` (a user's `Model`), `curves/` (a user's curve), `independent/` (draws from
one univariate law, with covariates or censoring), `elliptical/` (the multivariate laws) and
`volatility/` (GARCH). The first two share the base class of `_whole_series.py`.

Shapes are written with `entries` for the length of the parameter vector, `series` for the number of
series in a batch, and `width` for the number of observations in a tile. A record holds one series
unless it says otherwise.
"""
