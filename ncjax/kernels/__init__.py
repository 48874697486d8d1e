"""A kernel on x ≥ 0, and its tails, moments, transforms and draws.

A kernel is a density with no normaliser, location, scale or sign; a law in `distributions` adds
those. `_kernel` defines the `Kernel` class, which gets its mass and moments by quadrature from four
methods that a subclass implements. `_cut_off` holds the power laws with a cut-off, such as the
N-t's kernel, with their closed forms. `_radial` extends that kernel to several dimensions, and
`_marginal` integrates some of those dimensions out. The rest are functions of any kernel: `_hazard`
gives tail probabilities (with faster formulas for the N-t in `_quick`), `_quantiles` their inverse,
`_partial_means` integrals of the tail, `_tilting` the Laplace and Fourier integrals, and `_draws`
random draws, from the random numbers of `_noise`. Nothing here checks its arguments. The package
imports only `special`, `numerics` and `runtime`.
"""
