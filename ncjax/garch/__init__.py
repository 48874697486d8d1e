"""GARCH(1,1) and GJR models of volatility, for many series of returns at once.

For any other volatility model, use the shocks of `ncjax.interop.arch` in the `arch` package.

`_fit.py` fits the model, and `_walk_forward.py` refits it on a rolling window. `_forecaster.py`
updates a fit from day to day: `_arguments.py` reads its new returns and positions, `_scenarios.py`
turns its past shocks into the risk of a book (a portfolio), and `_cautions.py` has its warnings.
"""

from ncjax.garch._fit import fit
from ncjax.garch._forecaster import Forecaster
from ncjax.garch._scenarios import BookRisk
from ncjax.garch._walk_forward import walk_forward
from ncjax.models.volatility._garch import Garch

__all__ = ["BookRisk", "Forecaster", "Garch", "fit", "walk_forward"]

# A pickle names an object by its module, which must be the public one.
for _name in __all__:
    globals()[_name].__module__ = __name__
