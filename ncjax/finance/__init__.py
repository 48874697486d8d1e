"""Risk measures, backtests and option prices, batched and differentiable, for any univariate law.

`expected_return` and `european_option` read the law as that of a log return in natural units.
Divide returns in per cent by 100 before fitting them.

`_risk` holds the risk measures of a law, `_backtest` tests them against realised returns,
`_backtest_result` has the result type, and `_options` the option prices. Each public function
checks its concrete arguments, then calls a compiled formula that uses only the methods of
`UnivariateDistribution`.
"""

from ncjax.finance._backtest import backtest
from ncjax.finance._backtest_result import Backtest
from ncjax.finance._options import european_option
from ncjax.finance._risk import expected_return, expected_shortfall, value_at_risk

__all__ = [
    "Backtest",
    "backtest",
    "european_option",
    "expected_return",
    "expected_shortfall",
    "value_at_risk",
]

# A pickle names an object by its module, which must be the public one.
for _name in __all__:
    globals()[_name].__module__ = __name__
