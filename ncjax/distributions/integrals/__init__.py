"""Integrals and roots for any univariate law, which are the defaults behind its methods.

A law says where its density changes by its `edges`, the ends of panels, which `_edges.py` finds for
a density with one bump. `_expectation.py` puts Gauss–Legendre nodes on them, and adds what a power
tail holds beyond. With that rule, `_scores.py` computes the CRPS and the divergences, and
`_peaks.py` the mode and the integral of a tilted density. `_spectrum.py` takes the same panels to
the characteristic function. `_tails.py` has the mass between two points, and the quantile.

Unless it says otherwise, a function here takes one law and scalars, and `each_law` maps it over a
batch. The law has been `prepared`.
"""
