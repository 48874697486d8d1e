"""Running a job in blocks of series.

`_batching.py` gathers each block and joins their estimates, with the bar of `_progress.py`. An
eager call on a CPU uses the program of `_tiled.py`, which suits any shape and, through
`_size_class.py`, many numbers of covariates. Any other call uses that of `_traced.py`, which has
derivatives. Both call `models._solve`. If the series share entries, `_pooling.py` runs the job
again and again to find those, and `_pooled.py` adds up what each pass says.
"""
