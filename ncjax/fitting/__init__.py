"""The fitter's entry points: checking the call, running blocks of series, and the result.

`_fit.py` drives a fit from start to finish. `inputs` reads the data as one row for each series, and
`reading/` checks the other arguments, which may name single entries (`_entries.py`). The checked
call is a `Job` (`_job.py`), which `running/` solves. `_remedies.py` writes the warning about failed
series, and `_assembly.py` turns the estimates into the `FitResult` of `_result.py`.

A result stores the settings needed to refit in a `Recipe` (`_recipe.py`). `_batch.py` indexes it by
label, `_residuals.py` evaluates it on new data, `_delta_method.py` propagates its standard errors,
and `_summary.py` and `_tables.py` print it. All these modules use a model only through its
interface and its parameters' kinds. A user's model has no name in the registry, so the recipe holds
its functions.

`_curve_fit.py` translates a call of SciPy's `curve_fit` into a call of `fit`.
"""
