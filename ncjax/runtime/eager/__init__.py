"""Eager calls on the CPU, without a compilation for each shape or for each process.

`jax.jit` compiles anew for every shape, which takes seconds. An eager call instead runs a program
for buffers of one fixed size, whose loops are told at run time how much of them is in use. The host
fills those buffers in NumPy (`_host.py`, `_buffers.py`), where a new shape costs nothing, and does
light work such as reshaping there too (`_arrays.py`).

`_programs.py` compiles such a program once, and keeps it in memory and in the folder of
`_store.py`, under a name that `_naming.py` makes from the digest of `_source.py`. `_sweeps.py`
makes any elementwise function into programs of that kind (`_tile_loop.py`), after `_stages.py` has
separated out the work that its elements share. The fit builds its own programs, on
`runtime._tiles`. A user's code enters a program as a trace, which `_user_functions.py` names by
what it computes.

The functions that are traced here are the ones that `jit` and `grad` see. Only the loops differ.
"""
