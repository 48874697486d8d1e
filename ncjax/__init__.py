"""Fat-tailed distributions with Gaussian far tails, in pure JAX."""

from ncjax import datasets, finance, interop, plot, random, special
from ncjax.distributions._double_t import DoubleT
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.distributions._multivariate import MultivariateNC, MultivariateNormalT
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._two_piece import TwoPiece
from ncjax.fitting._bootstrap import BootstrapResult, bootstrap
from ncjax.fitting._compare import Comparison, compare
from ncjax.fitting._fit import fit
from ncjax.fitting._heads import from_unconstrained, num_parameters
from ncjax.fitting._newton import newton
from ncjax.fitting._result import FitResult
from ncjax.fitting._status import Status

__version__ = "0.1.0"

__all__ = [
    "NC",
    "BootstrapResult",
    "Comparison",
    "DoubleT",
    "ExpLomax",
    "FitResult",
    "MultivariateNC",
    "MultivariateNormalT",
    "NormalT",
    "Status",
    "StudentT",
    "TwoPiece",
    "bootstrap",
    "compare",
    "datasets",
    "finance",
    "fit",
    "from_unconstrained",
    "interop",
    "newton",
    "num_parameters",
    "plot",
    "random",
    "special",
]
