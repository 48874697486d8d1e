"""Robust errors, covariates of the scale, tables of coefficients, and residuals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ncjax
from ncjax import Status

pytestmark = pytest.mark.optimised


@pytest.fixture
def table(rng):
    x = pd.DataFrame({"size": rng.normal(5, 1, 200), "age": rng.uniform(20, 60, 200)})
    noise = np.exp(0.04 * x["age"] - 1) * rng.standard_t(5, 200)
    return x.assign(y=1 + 2 * x["size"] - 0.1 * x["age"] + noise)


def least_squares(y, x):
    """The line, and White's HC0 covariance."""
    design = np.column_stack([np.ones(len(y)), x])
    solver = np.linalg.pinv(design)
    errors = y - design @ (solver @ y)
    return solver @ y, (solver * errors**2) @ solver.T


def sandwich(terms, point, step=1e-4):
    """The observed and the robust covariance, by central differences."""
    steps = step * np.eye(len(point))

    def scores(point):
        return np.array([terms(point + h) - terms(point - h) for h in steps]) / (2 * step)

    hessian = np.array([(scores(point + h) - scores(point - h)).sum(1) for h in steps]) / (2 * step)
    observed = np.linalg.inv(-hessian)
    return observed, observed @ scores(point) @ scores(point).T @ observed


def vector(result):
    return np.concatenate([np.ravel(value) for value in result.params.values()])


def test_robust_errors_of_a_normal_regression_are_hc0(table):
    y, x = table["y"], table[["size", "age"]]
    result = ncjax.fit(y, "normal", covariates=x, cov_type="robust")
    line, covariance = least_squares(y.to_numpy(), x)
    assert_allclose(result.covariance[np.ix_([0, 2, 3], [0, 2, 3])], covariance, rtol=1e-6)
    rows, errors = result.coefficients().drop("scale"), np.sqrt(np.diag(covariance))
    assert list(rows.index) == ["loc", "coef[size]", "coef[age]"]
    z, interval = line / errors, stats.norm.interval(0.95, line, errors)
    assert_allclose(rows.T, [line, errors, z, 2 * stats.norm.sf(abs(z)), *interval], rtol=1e-4)
    lower, upper = result.conf_int(0.5)["coef"]
    assert_allclose([lower, upper], stats.norm.interval(0.5, line[1:], errors[1:]), rtol=1e-6)
    assert_allclose(result.coefficients(0.5)[["lower", "upper"]][2:].T, [lower, upper])
    assert np.isnan(result.coefficients().loc["scale", "p_value"])
    assert "robust" in result.summary()


@pytest.mark.thorough
def test_one_entry_can_be_fixed_along_a_grid(table):
    y, x, grid = table["y"], table[["size", "age"]], np.array([-0.2, 0.0, 0.3])
    result = ncjax.fit(y, "normal", covariates=x, fixed={"coef[age]": grid})
    for slope, fit in zip(grid, result, strict=True):
        line, _ = least_squares((y - slope * x["age"]).to_numpy(), x["size"])
        assert_allclose([fit.params["loc"], *fit.params["coef"]], [*line, slope], rtol=1e-6)
    bounded = ncjax.fit(y, "normal", covariates=x, bounds={"coef[1]": (0, None)})
    assert bounded.status == Status.BOUNDARY
    assert_allclose(bounded.params["coef"], result.params["coef"][1], rtol=1e-6)
    assert result.coefficients().index.names == ["series", "parameter"]
    with pytest.raises(ValueError, match=r"coef\[size\], coef\[age\]"):
        ncjax.fit(y, "normal", covariates=x, init={"coef[weight]": 1})
    with pytest.raises(ValueError, match=r"'coef\[size\]' twice"):
        ncjax.fit(y, "normal", covariates=x, fixed={"coef[size]": 1, "coef[0]": 2})
    for started, limited in (("coef[age]", "coef"), ("coef", "coef[age]")):
        with pytest.raises(ValueError, match=r"init\['coef\[age\]'\] must be .* in \[0, 0.5\]"):
            ncjax.fit(y, "normal", covariates=x, init={started: 5}, bounds={limited: (0, 0.5)})
    bounds = {"coef": (0, 0.5), "coef[size]": (0, 9)}
    assert ncjax.fit(y, "normal", covariates=x, init={"coef": [5, 0.1]}, bounds=bounds).converged


@pytest.mark.thorough
def test_covariates_of_the_scale(table):
    y, x, z = table["y"], table[["size", "age"]], table["age"]

    def law(p):
        return stats.t(p[2], p[0] + x @ p[3:5], p[1] * np.exp(p[5] * z))

    result = ncjax.fit(y, "t", covariates=x, scale_covariates=z, tol=1e-12)
    assert result.parameter_names[-2:] == ("coef[age]", "scale_coef[age]")
    found = vector(result)
    best = optimize.minimize(
        lambda p: -law(p).logpdf(y).sum(), [1, 0.4, 5, 2, -0.1, 0.04], method="Nelder-Mead"
    )
    assert_allclose(result.log_likelihood, law(found).logpdf(y).sum(), rtol=1e-10)
    assert result.log_likelihood >= -best.fun - 1e-8
    observed, _ = sandwich(lambda p: law(p).logpdf(y), found)
    assert_allclose(result.covariance, observed, rtol=2e-3, atol=1e-6)

    laws = result.predict(table, scale_covariates=table)
    assert_allclose(laws.log_prob(y.to_numpy()), law(found).logpdf(y), rtol=1e-9)
    scores = result.residuals(y, covariates=table[::-1], scale_covariates=z)
    assert scores.index.equals(y.index)
    assert_allclose(scores, stats.norm.ppf(law(found).cdf(y)), atol=1e-8)
    with pytest.raises(ValueError, match="scale_covariates must be given"):
        result.predict(table)
    for other in (table["size"], table[["size"]]):
        with pytest.raises(ValueError, match="lacks age"):
            result.residuals(y, covariates=x, scale_covariates=other)
        with pytest.raises(ValueError, match="lacks age"):
            result.predict(x, scale_covariates=other)

    far = {"covariates": x, "scale_covariates": z + 2000}  # The scale is then about 1e-35.
    shifted = ncjax.fit(y, "t", **far, tol=1e-12)
    assert_allclose(shifted.residuals(y, **far), scores, atol=1e-5)
    draws = ncjax.bootstrap(shifted, jax.random.key(0), 200, **far)
    assert_allclose(draws.stderr["scale_coef"], result.stderr["scale_coef"], rtol=0.2)
    for offset in (1e5, -1e5):
        with pytest.warns(RuntimeWarning, match="centre scale_covariates"):
            ncjax.fit(y, "t", covariates=x, scale_covariates=z + offset)

    draws = ncjax.bootstrap(result, jax.random.key(0), 200, covariates=x, scale_covariates=z)
    assert_allclose(draws.stderr["scale_coef"], result.stderr["scale_coef"], rtol=0.2)
    with pytest.warns(RuntimeWarning, match="scale_covariates is constant"):
        failed = ncjax.fit(y, "t", covariates=x, scale_covariates=0 * z)
    assert failed.status == Status.DEGENERATE
    with pytest.warns(RuntimeWarning, match="DEGENERATE"):  # One row has its own line and scale.
        ncjax.fit(y, "t", covariates=x.assign(age=z == z[0]), scale_covariates=z == z[0])


@pytest.mark.thorough
def test_accelerated_life_with_censoring(rng):
    z = np.column_stack([rng.integers(0, 2, 300), rng.normal(50, 10, 300)])
    life = np.exp(z @ [1.5, -0.05]) * stats.lomax(3).rvs(300, random_state=rng)
    limit = rng.exponential(0.3, 300)
    y, censored = np.minimum(life, limit), life > limit

    def terms(p):
        law = stats.lomax(p[1] - 1, scale=p[0] * np.exp(z @ p[2:]))
        return np.where(censored, law.logsf(y), law.logpdf(y))

    result = ncjax.fit(
        y,
        "exp-lomax",
        scale_covariates=z,
        censored=censored,
        fixed={"beta": 0},
        cov_type="robust",
        tol=1e-12,
    )
    free = [0, 2, 3, 4]
    found = vector(result)[free]
    best = optimize.minimize(lambda p: -terms(p).sum(), [1, 4, 1.5, -0.05], method="Nelder-Mead")
    assert_allclose(result.log_likelihood, terms(found).sum(), rtol=1e-9)
    assert result.log_likelihood >= -best.fun - 1e-8
    assert_allclose(result.covariance[np.ix_(free, free)], sandwich(terms, found)[1], rtol=5e-3)


def test_residuals_stay_finite_and_keep_their_layout(dtype):
    frame = pd.DataFrame({"a": [1, 2, 4, 8, np.nan], "b": [3, 1, 4, 1, 5]}).astype(dtype)
    result = ncjax.fit(frame, "normal")
    new = pd.DataFrame({"b": [-1e4, 30, 2, np.inf], "a": [300, -30, np.nan, 3]}).astype(dtype)
    expected = (new - frame.mean()[["b", "a"]]) / frame.std(ddof=0)[["b", "a"]]
    tolerance = 1e-7 if dtype == np.float64 else 1e-4
    pd.testing.assert_frame_equal(result.residuals(new), expected, rtol=tolerance, atol=tolerance)
    array = new[["a", "b"]].to_numpy()
    assert_allclose(result.residuals(array, axis=0), expected[["a", "b"]], tolerance, tolerance)
    with pytest.raises(ValueError, match="pass axis=0"):
        result.residuals(array)
    ragged = result.residuals({"b": array[:3, 1], "a": array[:2, 0]})
    assert_allclose(ragged["a"], expected["a"][:2], rtol=tolerance)
    for fits in (result, result[["b"]]):
        one = fits.residuals(new["b"])
        pd.testing.assert_series_equal(one, expected["b"], rtol=tolerance, atol=tolerance)
    assert result.residuals(array[:, 1]).shape == (2, 4)
    for unknown in (new.assign(c=1.0), new["b"].rename("c")):
        with pytest.raises(ValueError, match="lacks c"):
            result.residuals(unknown)


def test_residuals_far_in_a_power_tail():
    result = ncjax.fit(ncjax.datasets.athletes(), "t")
    law = stats.t(*(result.params[name] for name in ("df", "loc", "scale")))
    y = np.array([1e3, 1e9, 1e40])
    assert_allclose(result.residuals(y), -special.ndtri_exp(law.logsf(y)), rtol=1e-9)
