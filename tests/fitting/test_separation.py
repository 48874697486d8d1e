"""Censored data whose likelihood has no maximum, beside like data that have one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status

pytestmark = pytest.mark.filterwarnings("ignore:.* series failed")
rng = np.random.default_rng(0)
GROUP, IS_ODD = np.repeat([0, 1, 2], [40, 30, 20]), np.arange(90) % 2 == 1
LAST, Y, OTHER = GROUP == 2, rng.exponential(size=90), rng.normal(size=90)
# Each lets the last group move alone.
CODINGS = np.array(
    [[LAST, OTHER], [GROUP == 0, GROUP == 1], [20 - LAST, OTHER], [LAST * rng.random(90), OTHER]],
    float,
).mT


def statuses(family, limit, codes, **options):
    """Those for each coding, with the last group censored at `limit` wherever it has a code."""
    y = np.tile(np.where(LAST & (codes != 0), limit, Y), (len(CODINGS), 1))
    return np.asarray(ncjax.fit(y, family, censored=LAST * codes, **options).status)


@pytest.mark.parametrize(
    ("family", "option"),
    [
        ("normal", "covariates"),
        pytest.param("t", "covariates", marks=pytest.mark.thorough),
        pytest.param("normal", "scale_covariates", marks=pytest.mark.thorough),
        pytest.param(
            "exp-lomax", "scale_covariates", marks=[pytest.mark.thorough, pytest.mark.optimised]
        ),
    ],
)
def test_a_group_needs_one_exact_value(family, option):
    for limit in (0.2, 2.0):
        for code in (1, -1):
            assert np.all(statuses(family, limit, code, **{option: CODINGS}) == Status.DEGENERATE)
            but_one = code * (np.arange(90) < 89)
            assert np.all(statuses(family, limit, but_one, **{option: CODINGS}) <= Status.BOUNDARY)


def test_a_group_censored_both_ways_has_a_maximum():
    y, codes, x = np.where(LAST, 2 + OTHER, Y), LAST * np.where(IS_ODD, 1, -1), CODINGS[0]

    def minus_log_likelihood(p):
        law = stats.norm(p[0] + x @ p[2:], np.exp(p[1]))
        return -np.choose(codes + 1, [law.logcdf(y), law.logpdf(y), law.logsf(y)]).sum()

    result = ncjax.fit(y, "normal", censored=codes, covariates=x)
    assert result.status == Status.CONVERGED
    best = optimize.minimize(minus_log_likelihood, np.zeros(4)).x
    assert_allclose(result.params["coef"], best[2:], atol=1e-4)


def test_rows_that_are_all_censored_against_a_linear_program(rng):
    """Scattered limits keep the scale finite, unless a line parts the two kinds of row."""
    x, limits = rng.normal(size=(40, 16, 2)), rng.normal(size=(40, 16))
    codes = np.where(x @ [4, -3] + rng.normal(size=limits.shape) > limits, 1, -1)

    def is_parted(*columns, code):
        rows = code[:, None] * np.column_stack([np.ones(16), *columns])
        return optimize.linprog(-rows.sum(0), -rows, np.zeros(16), bounds=(-1, 1)).fun < -1e-6

    parted = np.array([is_parted(own, code=code) for own, code in zip(x, codes, strict=True)])
    assert 10 < parted.sum() < 35
    result = ncjax.fit(limits, "normal", censored=codes, covariates=x)
    assert np.all(result.status[parted] == Status.DEGENERATE)
    assert result.converged[~parted].any()


def test_the_warning_names_the_column():
    x = pd.DataFrame({"treated": 1.0 * LAST, "age": OTHER})
    with pytest.warns(RuntimeWarning, match="'treated' of covariates varies only with censored"):
        ncjax.fit(Y, "normal", censored=LAST, covariates=x)
    with pytest.warns(RuntimeWarning, match="collinear among the exact values"):
        ncjax.fit(Y, "normal", censored=LAST, covariates=CODINGS[1])


@pytest.mark.thorough
def test_a_bound_in_the_way_gives_a_maximum():
    def fit(lower, upper):
        bounds = {"coef[0]": (lower, upper)}
        return ncjax.fit(Y, "normal", censored=LAST, covariates=CODINGS[0], bounds=bounds)

    assert fit(0, None).status == Status.DEGENERATE
    assert (fit(None, 1).status, fit(None, 1).params["coef"][0]) == (Status.BOUNDARY, 1)
    assert fit(1, 1).status == Status.CONVERGED


def test_a_scale_that_censored_values_drive_away():
    """Limits that agree with one value shrink the scale, and ones that all disagree stretch it."""
    codes = np.where(np.median(Y) > Y, 1, -1)
    result = ncjax.fit(np.stack([Y, Y]), "t", censored=np.stack([codes, -codes]))
    assert np.all(result.status == Status.DEGENERATE)
