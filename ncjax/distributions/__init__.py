"""The laws, and the interfaces through which the rest of ncjax uses them. Import them from `ncjax`.

Each class asks little of its subclasses and derives the rest:

    Distribution (_base)                  a pytree of broadcasting parameters, with a density
      UnivariateDistribution (_univariate)    from the density, log tails, quantile and support
        KernelDistribution (_kernel_distribution)   from a kernel, stretched on each side
          SymmetricDistribution (_symmetric)          NC, NormalT, StudentT, DoubleT
          TwoPiece, ExpLomax
      Elliptical (_elliptical)                the two laws of _multivariate

A law's own file states its parameters and its kernel. `finance`, `plot` and the adapters see only
the first two classes, so they take a law that has no kernel.

The other files serve these. `_law_method` holds the decorator between a user's call and a formula.
`_constraints` checks parameters. `_expectation` is the quadrature behind `expect` and the general
defaults, and `_moments` has the algebra of a two-piece law's moments.
"""
