"""The front of the fitter: reading the call, running blocks of series, and the result.

`_fit.py` is the whole path. `_inputs.py` reads the data as rows, and `_options.py` checks the other
arguments. `_batching.py` cuts the rows into blocks, with the bar of `_progress.py`, and gives each
to the program of `_compiled.py`, which calls `models._solve`. `_assembly.py` turns the estimates
into the `FitResult` of `_result.py`, which prints through `_tables.py` and remembers in a `Recipe`
(`_recipe.py`) how to fit again. Nothing here depends on which model is fitted.
"""
