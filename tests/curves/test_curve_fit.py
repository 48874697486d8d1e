"""`curve_fit` against NIST's certified values, SciPy, and curves whose truth is known."""

import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ncjax
from ncjax import Status
from tests.curves.cases import START, TRUTH, X, decay, decays, in_numpy
from tests.curves.nist import read_problem


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["BoxBOD", "Misra1a", "Nelson"])
def test_nists_certified_values(name):
    problem = read_problem(pathlib.Path(__file__).with_name("data") / f"{name}.dat")
    for start in problem.starts:
        got, covariance = ncjax.curve_fit(problem.function(jnp), *problem[1:3], start, "normal")
        assert_allclose(got, problem.estimates, rtol=1e-6)
        assert_allclose(np.diag(covariance) ** 0.5, problem.errors, rtol=1e-4)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0, 0], [9, 9, 9])])
def test_normal_noise_gives_scipys_answer(rng, bounds):
    y = decays(rng, 1)[0]
    y[3] = np.nan
    true = optimize.curve_fit(in_numpy, X, y, [1, 1, 1], nan_policy="omit", xtol=1e-14, ftol=1e-14)
    got = ncjax.curve_fit(decay, xdata=X, ydata=y, p0=[1, 1, 1], family="normal", bounds=bounds)
    assert_allclose(got[0], true[0], rtol=1e-6)
    assert_allclose(got[1], true[1], rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("absolute", [False, True])
def test_sigma_is_scipys(rng, absolute):
    y, options = decays(rng, 1)[0], {"sigma": 0.1 + X / 20, "absolute_sigma": absolute}
    true = optimize.curve_fit(in_numpy, X, y, START, xtol=1e-14, ftol=1e-14, **options)
    for got, own in zip(
        ncjax.curve_fit(decay, X, y, START, "normal", **options), true, strict=True
    ):
        assert_allclose(got, own, rtol=1e-4)


def test_outliers_cost_little_and_intervals_cover(rng, dtype):
    y = decays(rng, 500, outliers=0.1).astype(dtype)
    result = jax.device_get(ncjax.curve_fit(decay, X, y, START))
    misses = result.params["b"] - TRUTH[1]
    assert result.converged.all()
    assert misses.dtype == dtype
    assert np.sqrt(np.mean(misses**2)) < 0.045  # Least squares has 0.22, and on clean data 0.033.
    assert np.mean(np.abs(misses) < 1.96 * result.stderr["b"]) > 0.92


@pytest.mark.thorough
def test_the_estimate_is_the_maximum_of_scipys_t(rng):
    y = decays(rng, 1, outliers=0.1)[0]
    result = ncjax.curve_fit(decay, X, y, START, "t")

    def cost(p):
        return -stats.t.logpdf(y, np.exp(p[4]), in_numpy(X, *p[:3]), np.exp(p[3])).sum()

    best = optimize.minimize(cost, [*TRUTH, -3, 0.5])
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(result[0], best.x[:3], rtol=1e-4)


@pytest.mark.parametrize("family", ["normal", "nc2"])
def test_the_units_do_not_matter(rng, family):
    y = decays(rng, 3, outliers=0.05)
    plain = ncjax.curve_fit(decay, X, y, START, family)
    other = ncjax.curve_fit(decay, 1e9 * X, 1e-12 * y, [1e-12, 1e-9, 0], family)
    for field in ("params", "stderr"):
        assert_allclose(
            1e9 * np.array(getattr(other, field)["b"]), getattr(plain, field)["b"], 1e-4
        )


@pytest.mark.thorough
def test_a_saturated_detector(rng):
    y = decays(rng, 1)[0]
    result = ncjax.curve_fit(decay, X, np.minimum(y, 2), START, "normal", censored=y > 2)

    def cost(p):
        law = stats.norm(in_numpy(X, *p[:3]), np.exp(p[3]))
        return -np.where(y > 2, law.logsf(2), law.logpdf(y)).sum()

    best = optimize.minimize(cost, [*TRUTH, -3])
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(result[0], best.x[:3], rtol=1e-4)


@pytest.mark.thorough
def test_tiny_units_in_float32(rng):
    y = decays(rng, 1)[0]
    true = optimize.curve_fit(in_numpy, X, y, START)
    with jax.enable_x64(False):
        result = ncjax.curve_fit(decay, X, 1e-22 * y, [1e-22, 1, 0])
        plain = ncjax.curve_fit(decay, X, y, START)
    assert result.params["b"] == pytest.approx(true[0][1], rel=0.02)
    assert result.stderr["b"] == pytest.approx(float(plain.stderr["b"]), rel=0.02)


@pytest.mark.parametrize("family", ["normal", "nc2"])
def test_each_curve_has_its_own_status(rng, family):
    y = np.vstack([in_numpy(X, *TRUTH), decays(rng, 4)])
    y[1, 2], y[2, 2:] = np.inf, np.nan
    with pytest.warns(RuntimeWarning, match="3 of 5"):
        result = ncjax.curve_fit(decay, X, y, [1, np.array([1, 1, 1, -1e3, 1]), 0], family)
    assert [*np.array(result.status)[1:4]] == [
        Status.INVALID_DATA,
        Status.TOO_FEW,
        Status.INVALID_START,
    ]
    assert np.array(result.converged)[[0, 4]].all()
    assert_allclose(result[np.array(0)][0], TRUTH, rtol=1e-9)


def test_what_the_data_do_not_determine_has_an_infinite_error(rng):
    y = 1 + 0.1 * rng.normal(size=len(X))
    result = ncjax.curve_fit(decay, X, y, {"b": 1, "c": 0}, "normal", fixed={"a": 0})
    assert result.stderr["b"] == np.inf
    assert result.stderr["c"] == pytest.approx(y.std() / np.sqrt(len(X) - 2))


def test_labels_ragged_curves_and_what_follows_a_fit(rng):
    y = decays(rng, 2)
    whole = ncjax.curve_fit(decay, X, pd.DataFrame(y.T, columns=["p", "q"]), START, "normal")
    ragged = ncjax.curve_fit(
        decay,
        {"q": X, "p": X[:30]},
        {"p": y[0, :30], "q": y[1]},
        {"c": 0, "a": 1, "b": 1},
        "normal",
    )
    assert_allclose(ragged["q"][0], whole["q"][0])
    assert_allclose(ragged["p"][0], optimize.curve_fit(in_numpy, X[:30], y[0, :30], START)[0], 1e-5)
    again = pickle.loads(pickle.dumps(whole))["q"]
    assert_allclose(again.predict(X[:3]).loc, in_numpy(X[:3], *whole["q"][0]))


def test_an_image_stack_streams_with_progress(rng, capsys):
    stack = decays(rng, 1200).reshape(30, 40, -1)
    result = ncjax.curve_fit(decay, X, stack, START, "normal", progress=True)
    assert "1,200" in capsys.readouterr().err
    true = optimize.curve_fit(in_numpy, X, stack[29, 3], START)[0]
    assert np.array(result.params["b"])[29, 3] == pytest.approx(true[1], rel=1e-5)


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient_ranks")
def test_a_curve_from_an_ode_solver(rng):
    @jax.jit
    def solved(t, a, b, c):
        return odeint(lambda state, _, b: -b * state, a, t, b) + c

    y = decays(rng, 1)[0, :12]
    true = optimize.curve_fit(in_numpy, X[:12], y, START)
    for got, own in zip(ncjax.curve_fit(solved, X[:12], y, START, "normal"), true, strict=True):
        assert_allclose(got, own, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("count", [1, 20])
def test_a_linear_curve_of_few_or_many_parameters(rng, count):
    x, y = rng.normal(size=(count, 60)), rng.normal(size=60)
    got, _ = ncjax.curve_fit(lambda x, *p: jnp.stack(p) @ x, x, y, np.ones(count), "normal")
    assert_allclose(got, np.linalg.lstsq(x.T, y)[0], atol=1e-9)


@pytest.mark.thorough
def test_the_gradient_in_the_data(rng):
    def answer(y):
        result = ncjax.curve_fit(decay, X, y, START, "normal")
        return result.params["b"] + result.stderr["b"]

    def by_scipy(y):
        best, covariance = optimize.curve_fit(
            in_numpy, X, y, TRUTH, method="trf", jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        return best[1] + covariance[1, 1] ** 0.5

    y, change = decays(rng, 1)[0], 1e-4 * rng.normal(size=len(X))
    true = (by_scipy(y + change) - by_scipy(y - change)) / 2
    assert np.dot(jax.grad(answer)(y), change) == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": in_numpy}, TypeError, "jnp.exp for np.exp"),
        ({"f": lambda x, a, b, c: (a * x)[:3]}, ValueError, "one number for each"),
        ({"init": [1, 1]}, TypeError, "one entry for each"),
        ({"family": "exp-lomax"}, ValueError, "with a location"),
        ({"absolute_sigma": True}, ValueError, "needs family='normal'"),
        ({"loss": "soft_l1"}, TypeError, "takes its place"),
        ({"bounds": ([0, 0], [1, 1])}, ValueError, "an entry for each of a, b, c"),
        ({"init": {"a": 1, "b": 1, "cc": 0}}, ValueError, "but f takes a, b, c"),
        ({"y": None}, TypeError, "needs both x and y"),
        ({"x": 1.7e9 + 100 * X, "y": X.astype(np.float32)}, RuntimeWarning, "far from zero"),
        ({"x": X[:7]}, ValueError, "x"),
    ],
)
def test_a_bad_call_says_what_to_change(changes, error, message):
    with pytest.raises(error, match=message):
        ncjax.curve_fit(**{"f": decay, "x": X, "y": X, "init": START} | changes)


def test_the_plot_marks_the_outliers_and_draws_the_band(rng):
    y = in_numpy(X, *TRUTH) + rng.uniform(-0.05, 0.05, len(X))
    y[[5, 20]] += [2, -1]
    result = ncjax.curve_fit(decay, X, y, START)
    ax = ncjax.plot.curve(X, y, result, Figure().subplots())
    (line, _, marked), (best, covariance) = ax.lines, result
    assert_allclose(marked.get_xdata(), X[[5, 20]])
    assert len(line.get_xdata()) > 200
    assert_allclose(line.get_ydata(), in_numpy(line.get_xdata(), *best))
    top = best[0] + best[2] + stats.norm.ppf(0.975) * covariance[::2, ::2].sum() ** 0.5
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    with pytest.raises(ValueError, match="one curve"):
        ncjax.plot.curve(X, y, ncjax.curve_fit(decay, X, [y, y], START))
