"""A failure names a remedy, and following it gives a fit."""

import numpy as np
import pandas as pd
import pytest

import ncjax

rng = np.random.default_rng(0)
Y, X = rng.standard_t(4, 100), rng.normal(size=(100, 2))
INFINITE, TIED = np.r_[np.inf, Y], np.r_[np.zeros(150), Y]
WITH_CONSTANT = pd.DataFrame({"x": X[:, 0], "const": 1.0})


@pytest.mark.parametrize(
    ("wrong", "remedy", "mended"),
    [
        ({"data": Y[:, None]}, "100 series of length 1.*axis=0", {"axis": 0}),
        ({"data": X}, "100 series of length 2.*axis=0", {"axis": 0}),
        ({"weights": np.full(100, 0.01)}, "sum to 1: scale them", {"weights": np.ones(100)}),
        ({"weights": -np.ones(100)}, "at least 0", {"weights": np.ones(100)}),
        ({"weights": np.r_[np.inf, np.ones(99)]}, "finite", {"weights": np.ones(100)}),
        ({"data": np.r_[1.7e308, Y]}, "too far out", {"data": np.r_[np.nan, Y]}),
        ({"data": 2 + 3 * X[:, 0], "covariates": X}, "exact function", {"data": Y}),
        ({"covariates": WITH_CONSTANT}, "'const' .* constant", {"covariates": X}),
        ({"covariates": X[:, [0, 0]]}, "collinear", {"covariates": X}),
        ({"data": INFINITE}, "with NaN", {"data": np.r_[np.nan, Y]}),
        ({"data": Y[:3]}, "more complete observations", {"data": Y}),
        ({"data": np.ones(9)}, "constant series", {"data": Y}),
        (
            {"data": np.r_[rng.normal(size=(30, 10)), np.ones((1, 10))], "family": "normal"},
            "constant series",
            {"data": Y},
        ),
        ({"data": TIED}, "150 of 250 .* tied: give scale", {"bounds": {"scale": (0.1, None)}}),
        (
            {"data": np.r_[np.zeros(80), Y[:20]], "covariates": X},
            "80 of 100 .* tied",
            {"data": Y},
        ),
        ({"max_steps": 1}, "Raise max_steps", {"max_steps": 50}),
    ],
)
def test_the_remedy_works(wrong, remedy, mended):
    call = {"data": Y, "family": "t"} | wrong
    with pytest.warns(RuntimeWarning, match=remedy) as caught:
        ncjax.fit(**call)
    assert [warning.filename for warning in caught] == [__file__]
    assert ncjax.fit(**call | mended).converged.all()


def test_a_broadcast_error_names_the_argument():
    law, three = ncjax.NC(1, np.array([0.2, 0.3])), np.full(3, 0.9)
    calls = {
        "x": lambda: law.log_prob(three),
        "p": lambda: law.icdf(three),
        "level": lambda: ncjax.finance.value_at_risk(law, three),
        "strike": lambda: ncjax.finance.european_option(law, 1.0, three, 0.0, 1.0),
        "scale": lambda: ncjax.NC(1, law.beta, scale=three),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=rf"broadcast.* \(2,\), {name} \(3,\)"):
            call()
