"""Two places where a cut-off matters: `python examples/why.py [OUT.png]`. The data are arch's."""

import sys

import arch.data.nasdaq
import jax
import matplotlib.pyplot as plt
import numpy as np

import ncjax

jax.config.update("jax_enable_x64", True)
figure, (tail, price) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")

returns = 100 * np.diff(np.log(arch.data.nasdaq.load()["Adj Close"]))
fits = {"Student's t": ncjax.fit(returns, "t"), "N-t": ncjax.fit(returns, "normal-t")}
student, normal_t = fits.values()
gain = normal_t.log_likelihood - student.log_likelihood
print(f"The N-t gains {gain:.0f} units of log-likelihood.")
ncjax.plot.tails(returns, fits, tail)
tail.set(title="NASDAQ's daily moves, 1999 to 2018", xlabel="move, %", xlim=(0.8, 30))
tail.set(ylabel="chance of a larger one")
tail.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])

# A call's price exists only if E[exp X] does. Cutting the law off shows whether it settles:
# under the t it seems to, until moves far beyond any that are plausible take over.
caps = np.geomspace(0.05, 30, 80)
for line, (name, fitted) in zip(tail.lines[1:], fits.items(), strict=True):
    law = ncjax.Truncated(fitted.distribution.affine(factor=0.01), high=caps)
    calls = ncjax.finance.european_option(law, spot=100, strike=100, rate=0, maturity=1 / 252)
    print(f"{name}: a call costs {calls[-1]:.2f} with the largest cap.")
    price.loglog(caps, calls, label=name, ls=line.get_linestyle(), lw=line.get_linewidth())
price.set(title="A one-day call, under those fits", ylabel="price, % of spot")
price.set(xlabel="largest multiple of today's price that is allowed")
price.set_xticks(np.log([1.1, 2, 100, 1e6]), ["1.1", "2", "100", "10⁶"])
price.minorticks_off()
price.set_yticks([1, 10, 100], ["1", "10", "100"])
price.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "why.png")
