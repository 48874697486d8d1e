import numpy as np
import pytest
from matplotlib.figure import Figure

import ncjax
from ncjax import plot

HEIGHTS = ncjax.datasets.athletes()


@pytest.mark.parametrize("draw", [plot.density, plot.qq, plot.tails])
def test_data_that_are_no_sample_of_the_fitted_law(draw):
    ax, x = Figure().subplots(), np.arange(len(HEIGHTS), dtype=float)[:, None]
    line = ncjax.fit(HEIGHTS + 3 * x[:, 0], "normal", covariates=x)
    with pytest.raises(ValueError, match="a regression"):
        draw(HEIGHTS, {"line": line}, ax)
    assert draw(HEIGHTS + 3 * x[:, 0] - x @ line.params["coef"], line.distribution, ax).lines
    with pytest.raises(ValueError, match="as if they were exact"):
        draw(HEIGHTS, ncjax.fit(np.minimum(HEIGHTS, 180), "normal", censored=HEIGHTS > 180), ax)
    values, counts = np.unique(HEIGHTS.round(), return_counts=True)
    binned = ncjax.fit(values, "normal", weights=counts)
    with pytest.warns(UserWarning, match="repeat each value"):
        draw(values, binned, ax)
    assert draw(np.repeat(values, counts), binned, ax) is ax
