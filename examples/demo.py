"""Refit the paper's small data sets, then fit thousands of return series in one call."""

import time

import jax
import numpy as np

import ncjax

jax.config.update("jax_enable_x64", True)

# Minus the log-likelihood in Baker's Table 1, for the athletes and for Manaus.
PAPER = {
    "t": (349.36, 1974.45),
    "nc1": (348.77, 1975.46),
    "nc2": (349.09, 1974.16),
    "normal-t": (348.76, 1974.10),
}
SERIES = 4096

returns = 100 * np.diff(np.log(ncjax.datasets.eu_stock_markets()), axis=0).T
data = {"athletes": ncjax.datasets.athletes(), "Manaus": ncjax.datasets.manaus()}
data |= dict(zip(("DAX", "SMI", "CAC", "FTSE"), returns, strict=True))

print(f"{'family':9} {'data':9} {'-log L':>9} {'paper':>8}  estimates")
for family, paper in PAPER.items():
    result = jax.device_get(ncjax.fit(list(data.values()), family))
    for i, name in enumerate(data):
        printed = f"{paper[i]:.2f}" if i < len(paper) else ""
        estimates = ", ".join(
            f"{key} {result.params[key][i]:.4g}" for key in result.parameter_names
        )
        print(f"{family:9} {name:9} {-result.log_likelihood[i]:9.3f} {printed:>8}  {estimates}")

rng = np.random.default_rng(0)
days = rng.integers(returns.shape[1], size=(SERIES, returns.shape[1]))
resampled = returns[np.arange(SERIES)[:, None] % 4, days]
seconds = []
for _ in range(2):
    start = time.perf_counter()
    result = jax.block_until_ready(ncjax.fit(resampled, "nc2"))
    seconds.append(time.perf_counter() - start)
print(f"\nnc2 on {SERIES:,} resampled series of {returns.shape[1]:,} returns:")
print(f"  {int(result.converged.sum()):,} converged, with standard errors, in {seconds[1]:.2f} s")
print(f"  {SERIES / seconds[1]:,.0f} series a second; the first call took {seconds[0]:.1f} s")
