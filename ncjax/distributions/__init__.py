"""The laws, and the interfaces through which the rest of ncjax uses them. Import them from `ncjax`.

Each class asks little of its subclasses and derives the rest:

    Batch (_batch)                        a pytree of broadcasting parameters
      Distribution (_base)                  with a density and draws
        UnivariateDistribution (_univariate)    from the density, log tails, quantile and support
          KernelDistribution (_kernel_distribution)   from a kernel, stretched on each side
            SymmetricDistribution (_symmetric)          NC, NormalT, StudentT, DoubleT, Normal
            TwoPiece, ExpLomax
          Mixture, Truncated, Sum, Affine (composite/)  from any univariate law
          Coordinate (_coordinate)                      used by a multivariate law's `project`
        Elliptical (_elliptical)                the two laws of _multivariate, and their marginals

A law's own file states its parameters and its kernel. `finance`, `plot` and the adapters see only
`Distribution` and `UnivariateDistribution`, so they take a law that has no kernel.

The other files support these classes. `_law_method` holds the decorator that converts a user's
arguments and compiles a law's formula, and `_sampling` does the same job for draws. `_leaves` works
on a law as a pytree, `_constraints` checks parameters, and `_subsets` checks components' indices.
`integrals/` has the numerical methods that suit any univariate law, and `_moments` the algebra of a
two-piece law's moments.
"""
