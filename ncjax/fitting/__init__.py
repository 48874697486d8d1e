"""The front of the fitter: reading the call, running blocks of series, and the result.

`_fit.py` is the whole path. `inputs/` reads the data as rows and `_options.py` checks the other
arguments, which makes a `Job` (`_job.py`). `_batching.py` runs that in blocks, with the bar of
`_progress.py`. An eager call on a CPU uses the program of `_tiled.py`, and any other call that of
`_traced.py`, through `_shaped.py`; both call `models._solve`. `_assembly.py` turns the estimates
into the `FitResult` of `_result.py`, which prints through `_tables.py` and remembers in a `Recipe`
(`_recipe.py`) how to fit again. `_remedies.py` words the warning of failed series. All of it knows
a model only by its interface and its parameters' kinds.
"""
