"""Running a job in blocks of series.

`_batching.py` gathers each block's data and joins the blocks' estimates, while `_progress.py` draws
the progress bar. An eager call on a CPU uses the program of `_tiled.py`, which suits any shape and,
through `_size_class.py`, many numbers of covariates. Any other call uses the program of
`_traced.py`, which is differentiable. Both call `models._solve`. If the series share entries,
`_pooling.py` has `_shared_search.py` run the job repeatedly to estimate them, and `_pooled.py`
combines the series' results from each pass.
"""
