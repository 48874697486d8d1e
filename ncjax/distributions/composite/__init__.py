"""Laws built from laws. Each takes any univariate law, and knows only its interface.

`_affine.py` moves and stretches a law that has no location of its own. `Mixture`, `Truncated` and
`Sum` each have a file, and `_composite.py` has what these laws share. The last three first call
`prepared`, which computes once what all the points need: a mixture's parts of nonzero weight, a
truncated law's mass, or a sum's characteristic function.

A sum takes three more files. `_inversion.py` tabulates its characteristic function, and
`_standard_sum.py` is the law that such a table represents. Where the table is too inaccurate, the
tails come from `_far_tail.py`.
"""
