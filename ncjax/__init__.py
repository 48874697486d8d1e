"""Fat-tailed distributions with Gaussian far tails, in pure JAX."""

from ncjax import _compat, datasets, finance, garch, interop, plot, random, special
from ncjax.distributions._base import Distribution
from ncjax.distributions._double_t import DoubleT
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.distributions._multivariate import MultivariateNC, MultivariateNormalT
from ncjax.distributions._nc import NC
from ncjax.distributions._normal import Normal
from ncjax.distributions._normal_t import NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._two_piece import TwoPiece
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.distributions.composite._mixture import Mixture
from ncjax.distributions.composite._sum import Sum
from ncjax.distributions.composite._truncated import Truncated
from ncjax.fitting._curve_fit import curve_fit
from ncjax.fitting._fit import fit
from ncjax.fitting._result import FitResult
from ncjax.inference._bootstrap import BootstrapResult, bootstrap
from ncjax.inference._compare import Comparison, compare
from ncjax.inference._goodness import GoodnessOfFit, goodness_of_fit
from ncjax.inference._predictive import predictive
from ncjax.inference._profile import ProfileResult, profile
from ncjax.models._heads import from_unconstrained, num_parameters, to_unconstrained
from ncjax.models.user._definition import Model
from ncjax.optimize._newton import newton
from ncjax.optimize._status import Status
from ncjax.runtime.eager import _source

__version__ = "0.3.0"

__all__ = [
    "NC",
    "BootstrapResult",
    "Comparison",
    "Distribution",
    "DoubleT",
    "ExpLomax",
    "FitResult",
    "GoodnessOfFit",
    "Mixture",
    "Model",
    "MultivariateNC",
    "MultivariateNormalT",
    "Normal",
    "NormalT",
    "ProfileResult",
    "Status",
    "StudentT",
    "Sum",
    "Truncated",
    "TwoPiece",
    "UnivariateDistribution",
    "bootstrap",
    "compare",
    "curve_fit",
    "datasets",
    "finance",
    "fit",
    "from_unconstrained",
    "garch",
    "goodness_of_fit",
    "interop",
    "newton",
    "num_parameters",
    "plot",
    "predictive",
    "profile",
    "random",
    "special",
    "to_unconstrained",
]

# A pickle names an object by its module. With the public one, files can move freely.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
_compat.restore_old_paths()
_source.record_namespaces()
