"""Special functions of arrays, each of fixed cost and right with its first two derivatives."""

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
