"""Fat-tailed distributions with Gaussian far tails, in pure JAX."""

from ncjax import datasets, random, special
from ncjax.distributions._double_t import DoubleT
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.distributions._multivariate import MultivariateNC, MultivariateNormalT
from ncjax.distributions._two_piece import TwoPiece
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.fitting._fit import fit
from ncjax.fitting._newton import newton
from ncjax.fitting._result import FitResult
from ncjax.fitting._status import Status

__version__ = "0.1.0"

__all__ = [
    "NC",
    "DoubleT",
    "ExpLomax",
    "MultivariateNC",
    "MultivariateNormalT",
    "TwoPiece",
    "random",
    "FitResult",
    "NormalT",
    "Status",
    "StudentT",
    "datasets",
    "fit",
    "newton",
    "special",
]
