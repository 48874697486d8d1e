"""Quadrature, interpolation and roots: numerical tools that know no law.

`_quadrature` builds rules for integrands that span many decades, `_adaptive` halves panels until a
function is resolved, and `_fourier` integrates it against a wave. `_roots` finds peaks and
limits by bisection, and inverts smooth rising functions. `_crossing` inverts those that may be flat
or noisy. `_interpolation` turns a costly function's values on a grid into a table of polynomials,
which can be read either way. `_elimination` factors the tiny Hessians of a Newton step,
`_recurrence` runs linear recurrences, and `_derivatives` has the rules that autodiff lacks at a
boundary. Every size is static and every loop bounded, so all of it works under `jit` and `vmap`. It
imports only `runtime`.
"""
