"""Independent draws from a multivariate law, whose density is a function of one distance.

`_model.py` is the model. A Newton step in all p(p+3)/2 parameters would cost O(observations·p⁴),
so the model has its own search: `_iteration.py` moves the centre and the scale matrix by
reweighting, and leaves the shape to the univariate fitter, which fits the law of `_radius.py` to
the distances. `_frame.py` holds that centre and matrix. `_errors.py` then finds the covariance of
the estimates.
"""
