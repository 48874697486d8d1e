"""A kernel on x ≥ 0, and its tails, moments, transforms and draws.

A kernel is a density with no normaliser, location, scale or sign; a law in `distributions` adds
those. `_kernel` defines the `Kernel` class, which gets its mass and moments by quadrature from four
members that a subclass states. `_cut_off` holds the family's kernels, with their closed forms, and
`_radial` their version in several dimensions, with `_marginal` for some of those dimensions.
The rest are functions of any kernel: `_hazard` gives
tails (with the N-t's shortcuts of `_quick`), `_quantiles` their inverse, `_partial_means` integrals
of the tail, `_tilting` the Laplace and Fourier integrals, and `_draws` random draws, from the
numbers of `_noise`. Nothing here checks its arguments. It imports only `special`, `numerics` and
`runtime`.
"""
