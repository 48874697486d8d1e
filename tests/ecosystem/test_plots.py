import numpy as np
import pandas as pd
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


def test_one_column_is_one_series():
    law = ncjax.StudentT(4.0, 175.0, 6.0)
    for data in (HEIGHTS[:, None], pd.DataFrame({"height": HEIGHTS})):
        points = plot.qq(data, law, Figure().subplots()).lines[-1]
        np.testing.assert_array_equal(points.get_ydata(), np.sort(HEIGHTS))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"data": np.ones((2, 3))}, ValueError, "one series"),
        ({"data": [1.0, np.inf]}, ValueError, "must be finite"),
        ({"data": [0.0, 0.0, 1.0], "side": "lower"}, ValueError, "no value lies on the lower"),
        ({"side": "left"}, ValueError, "side must be"),
        ({"laws": {"t": 4.0}}, TypeError, "univariate laws, or its fit"),
    ],
)
def test_a_wrong_call_says_what_is_right(changes, error, message):
    with pytest.raises(error, match=message):
        plot.tails(**{"data": HEIGHTS, "laws": ncjax.StudentT(4.0)} | changes)
