"""Check a fitted law with SciPy's own tools."""

from scipy import stats

import ncjax
from ncjax.interop.scipy import to_scipy

levels = ncjax.datasets.manaus()
frozen = to_scipy(ncjax.fit(levels, "two-piece-nc1").distribution)

# The parameters came from these data, so the p-value is on the generous side.
test = stats.kstest(levels, frozen.cdf)
correlation = stats.probplot(levels, dist=frozen)[1][2]
print(
    f"Kolmogorov-Smirnov {test.statistic:.3f} (p = {test.pvalue:.2f}), "
    f"Q-Q correlation {correlation:.4f}"
)
