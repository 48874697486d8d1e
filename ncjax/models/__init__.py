"""What is fitted, behind one interface.

A `Model` (`_model.py`) names its parameters (`_parameters.py`), prepares a series, gives starts
and a `Problem` for the optimiser, and can simulate. `_registry.py` finds one by its family's name.
`_solve.py` fits any of them to a batch.

A model reads its data a tile at a time through `Observations` (`_observations.py`), in the standard
units that `_series.py` chooses, so that every parameter is of order one. `_units.py` carries bounds
into those units and estimates back out, and `_host_units.py` does so once more on the host for
data that must be narrowed to float32. `_heads.py` builds a model's law from a network's outputs.

The models are in `independent/` (draws from one univariate law, with covariates or censoring),
`elliptical/` (the multivariate laws) and `volatility/` (GARCH).

Shapes are written with `entries` for the length of the parameter vector, `series` for the batch's,
and `width` for a tile's. A record holds one series unless it says otherwise.
"""
