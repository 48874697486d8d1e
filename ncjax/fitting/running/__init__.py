"""Running a job in blocks of series.

`_batching.py` cuts the blocks and joins their estimates, with the bar of `_progress.py`. An eager
call on a CPU uses the program of `_tiled.py`, and any other call that of `_traced.py`, through
`_shaped.py`. Both call `models._solve`.
"""
