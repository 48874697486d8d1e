"""Laws built from laws. Each takes any univariate law, and knows only its interface.

`_affine.py` moves and stretches a law that has no location of its own. `Mixture`, `Truncated` and
`Sum` each have a file, and `_composite.py` has what they share. A member of theirs first has the
law `prepared`, which does once what all its points need: the parts in use, the mass that is kept,
or the characteristic function.

A sum takes three more files. `_inversion.py` tabulates its characteristic function, and
`_standard_sum.py` is the law that such a table stands for. Beyond the table's accuracy, that takes
its tails from `_far_tail.py`.
"""
