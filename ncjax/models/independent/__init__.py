"""Independent draws from one univariate law.

`_families.py` lists the laws that can be fitted, each as an `IndependentModel` (`_model.py`) with
its starts (`_starts.py`, and `_restarts.py` for a series that may have several maxima, with the
help of `_clusters.py`). `_problem.py` adds coordinates and restarts to the plain likelihood of
`models`. A family may declare a faster likelihood from `_kernel_problem.py`: for any law that has a
kernel, or for the N-t kernel through `_five_sums.py` and `_normaliser.py`. Both take censored
values through `_censoring.py`. With covariates, `_regression.py` wraps the model, and starts from
the pilot, a preliminary robust line from `_pilot.py`. The regression's likelihood is in
`_regression_problem.py`. `_separation.py` tells when censored values leave any of these without a
maximum.
"""
