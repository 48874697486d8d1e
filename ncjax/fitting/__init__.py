"""The front of the fitter: reading the call, running blocks of series, and the result.

`_fit.py` is the whole path. `inputs` reads the data as rows and `_options.py` checks the other
arguments, which may name single entries (`_entries.py`). That makes a `Job` (`_job.py`), which
`running/` solves. `_remedies.py` words the warning of failed series, and `_assembly.py` turns the
estimates into the `FitResult` of `_result.py`. A result remembers in a `Recipe` (`_recipe.py`) how
to fit again, finds its series by label through `_batch.py`, meets new data in `_residuals.py`,
carries its errors to other quantities in `_delta_method.py`, and prints through `_summary.py` and
`_tables.py`. All of it knows a model by its interface and its parameters' kinds. A user's model
has no name in the registry, so the recipe holds its functions.

`_priors.py` and `_shared.py` check the arguments of those names, and `_curve_fit.py` reads SciPy's
call as one of `fit`.
"""
