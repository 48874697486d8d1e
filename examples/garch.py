"""GARCH(1,1) on the S&P 500, with Student-t and with N-t innovations."""

import arch.data.sp500
from arch import arch_model

from ncjax.interop.arch import Innovation

returns = 100 * arch.data.sp500.load()["Adj Close"].pct_change().dropna()
model = arch_model(returns, dist="t")
student = model.fit(disp="off")

model.distribution = Innovation("normal-t")
normal_t = model.fit(disp="off")
print(normal_t.params.round(4).to_string())
print(f"log-likelihood: t {student.loglikelihood:.3f}, normal-t {normal_t.loglikelihood:.3f}")
print("variance forecast:", normal_t.forecast(horizon=3).variance.to_numpy().round(3))
