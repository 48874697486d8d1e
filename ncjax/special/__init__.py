"""Special functions of arrays, each of fixed cost, with accurate first and second derivatives.

Two are specific to the NC and N-t laws. `log_kernel_integral` is R(a), which gives every normaliser
and moment, and `log_mixing_integral` is the Iₙ of Baker's paper, which gives NC(n)'s normaliser
more cheaply. `erfcx`, `log_ndtr`, `exp1` and `scaled_exp1` serve the closed forms, where JAX's
versions lose digits or time. Array arguments broadcast, and the result has their floating dtype.
"""

# Each file holds one function or pair, beside the unchecked forms that `kernels` calls. `_gamma`
# gives R(a) its value at β = 0. The package imports only `numerics` and `runtime`.

from ncjax.special._exponential_integral import exp1, scaled_exp1
from ncjax.special._kernel_integral import log_kernel_integral
from ncjax.special._mixing_integral import log_mixing_integral
from ncjax.special._normal import erfcx, log_ndtr

__all__ = [
    "erfcx",
    "exp1",
    "log_kernel_integral",
    "log_mixing_integral",
    "log_ndtr",
    "scaled_exp1",
]
