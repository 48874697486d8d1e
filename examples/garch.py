"""Four stock indices: fitted to their first 1,000 days, and backtested on the rest."""

import numpy as np

import ncjax
from ncjax import finance

returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0).T
seen, unseen = returns[:, :1000], returns[:, 1000:]

constant = finance.backtest(unseen, ncjax.fit(seen, "nc2").distribution[:, None])
print(f"With a constant variance:\n{constant}\n")

model = ncjax.garch.fit(seen, "nc2").distribution
laws = model.predict(returns)
moving = finance.backtest(unseen, laws[:, 1000:-1])
print(f"With GARCH(1,1):\n{moving}\n")

print("Tomorrow's 99% value at risk:", finance.value_at_risk(laws[:, -1]))
print("Volatility over ten days:", np.sqrt(np.sum(model.forecast(returns, 10), axis=-1)))
