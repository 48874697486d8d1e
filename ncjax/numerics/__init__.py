"""Quadrature, interpolation and roots: numerical tools that depend on no distribution.

`_quadrature` builds rules for integrands that span many decades, `_adaptive` splits panels until a
function is resolved, and `_fourier` integrates it against exp(iωx). `_roots` finds peaks and limits
by bisection, and inverts smooth rising functions. `_crossing` inverts those that may be flat or
noisy. `_interpolation` turns a costly function's values on a grid into a table of polynomials,
which also serves for the function's inverse. `_elimination` factors the tiny Hessians of a Newton
step, `_recurrence` runs linear recurrences, and `_derivatives` has the rules that autodiff lacks at
a boundary. Every size is static and every loop bounded, so all of it works under `jit` and `vmap`.
The package imports only `runtime`.
"""
