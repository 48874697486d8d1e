"""`Innovation` does what arch's own distributions do."""

import math
import pickle

import arch.data.sp500
import mpmath
import numpy as np
import pytest
from arch import arch_model
from arch.univariate import GARCH, ConstantMean, Normal, StudentsT
from numpy.testing import assert_allclose

from ncjax.interop.arch import Innovation

pytestmark = pytest.mark.usefixtures("lenient")
thorough = pytest.mark.thorough
RETURNS = 100 * arch.data.sp500.load()["Adj Close"].pct_change().dropna()


def garch(distribution, **options):
    model = arch_model(RETURNS, dist="t", **options)
    model.distribution = distribution or model.distribution
    return model


def test_garch_with_normal_t_is_at_least_as_likely_as_with_t():
    ours = garch(Innovation("normal-t")).fit(disp="off")
    assert ours.loglikelihood >= garch(None).fit(disp="off").loglikelihood
    assert np.isfinite(ours.std_err).all()
    assert np.isfinite(
        Innovation("normal-t").loglikelihood([-0.1, 900], RETURNS, np.ones(len(RETURNS)))
    )


@thorough
def test_gjr_fits_simulates_and_forecasts():
    innovation = Innovation("two-piece-nc2", seed=3)
    model = garch(innovation, o=1)
    result = model.fit(disp="off")
    shape = result.params.iloc[-2:]
    assert shape["skew"] < 0
    assert_allclose(
        [innovation.partial_moment(n, np.inf, shape) for n in range(3)], [1, 0, 1], atol=1e-9
    )
    assert innovation.partial_moment(2, 0, [1, 0]) == pytest.approx(0.5)
    analytic = result.forecast(horizon=5).variance
    assert_allclose(result.forecast(horizon=5, method="simulation").variance, analytic, rtol=0.1)
    assert 0.3 < model.simulate(result.params, 500)["data"].std() < 4
    with pytest.raises(ValueError, match="family must be"):
        Innovation("t")


def simulated(distribution, *shape):
    model = ConstantMean(None, volatility=GARCH(), distribution=distribution)
    return model.simulate([0.02, 0.03, 0.08, 0.89, *shape], 1500).data


@thorough
def test_a_fit_that_ends_at_the_t_has_the_ts_standard_errors():
    model = arch_model(simulated(StudentsT(seed=0), 3.0), dist="t")
    theirs = model.fit(disp="off")
    model.distribution = Innovation("normal-t")
    assert_allclose(model.fit(disp="off").std_err.drop("beta"), theirs.std_err, rtol=0.01)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize(
    ("nu", "family", "shapes"),
    [
        (2.6, "normal-t", [[1e-12]]),
        (4.0, "normal-t", [[1e-12], [1e-7], [2e-5]]),
        (None, "nc2", [[1.0], [1 - 1e-6]]),
        (None, "normal-t", [[beta, df] for beta in (1.0, 1 - 5e-6) for df in (4.3, 8.4, 60, 500)]),
    ],
)
@thorough
def test_with_beta_on_a_bound_the_other_errors_are_the_limiting_laws(nu, family, shapes, robust):
    returns = simulated(StudentsT(seed=1), nu) if nu else simulated(Normal(seed=0))
    model = arch_model(returns, dist="t" if nu else "normal")
    best = model.fit(disp="off").params.to_numpy()
    true = np.diag(model.compute_param_cov(best, robust=robust))[:4]
    model.distribution = Innovation(family)
    for shape in shapes:
        covariance = model.compute_param_cov(np.r_[best[:4], shape, best[4:]], robust=robust)
        assert_allclose(np.sqrt(np.diag(covariance)[:4]), np.sqrt(true), rtol=0.01)


def test_a_beta_of_zero_is_archs_t():
    innovation, peer, resids = Innovation("normal-t"), StudentsT(), np.array([-3.0, 0.5])
    assert_allclose(
        innovation.loglikelihood([0.0, 6.0], resids, np.ones(2)),
        peer.loglikelihood([6.0], resids, np.ones(2)),
        rtol=1e-10,
    )
    for name, at in (("cdf", resids), ("ppf", np.array([0.01, 0.7])), ("moment", 4)):
        got, true = getattr(innovation, name)(at, [0.0, 6.0]), getattr(peer, name)(at, [6.0])
        assert_allclose(got, true, rtol=1e-9)
    for n in range(4):
        got = [innovation.partial_moment(n, z, [0.0, 6.0]) for z in (-2.0, 0.0, 1.0)]
        assert_allclose(
            got, [peer.partial_moment(n, z, [6.0]) for z in (-2.0, 0.0, 1.0)], rtol=1e-9
        )


def test_wrong_parameters_are_refused():
    innovation = Innovation("normal-t")
    with pytest.raises(ValueError, match="must have 2 elements"):
        innovation.loglikelihood([0.3], np.zeros(2), np.ones(2))
    with pytest.raises(ValueError, match="beta"):
        innovation.cdf(0.0, [-0.1, 4.0])
    with pytest.raises(ValueError, match="whole number"):
        innovation.partial_moment(1.5, 0.0, [0.3, 4.0])


def true_partial_moments(beta, df, skew, orders, cuts):
    """By mpmath, from the density of the two-piece law before it is standardised."""
    beta, gamma, skew = mpmath.mpf(beta), mpmath.mpf(df + 1) / 2, mpmath.mpf(skew)
    marks = [0, *(sign * 4.0**i for i in range(-2, 9) for sign in (-1, 1))]

    def integral(f, end=mpmath.inf):
        def weighted(y):
            square = (y / (1 + mpmath.sign(y) * skew)) ** 2
            return f(y) * mpmath.exp(-beta * square / 2) * (1 + (1 - beta) * square) ** -gamma

        edges = sorted({min(mark, end) for mark in marks})
        return mpmath.quad(weighted, edges, method="gauss-legendre")

    with mpmath.workdps(20):
        mass = integral(lambda y: 1)
        mean = integral(lambda y: y) / mass
        stddev = mpmath.sqrt(integral(lambda y: (y - mean) ** 2) / mass)
        return [
            float(integral(lambda y, n=n: ((y - mean) / stddev) ** n, mean + stddev * z) / mass)
            for n in orders
            for z in cuts
        ]


@pytest.mark.parametrize(
    ("family", "beta", "df", "skew"),
    [
        ("two-piece-nc2", 0.2, 3, -0.2),
        ("two-piece-nc1", 1e-6, 1, 0.5),
        ("two-piece-normal-t", 0.6, -1, -0.9),
        ("two-piece-normal-t", 0.998, 500, 0.3),
        ("two-piece-normal-t", 1 - 1e-9, 5, 0.1),
        ("normal-t", 1e-4, 2.5, 0),
    ],
)
@thorough
def test_partial_moments(family, beta, df, skew):
    innovation, orders, cuts = Innovation(family), range(5), (-1.0, 0.0, 0.7)
    named = {"beta": beta, "df": df, "skew": skew}
    shape = [named[name] for name in innovation.parameter_names()]
    got = [innovation.partial_moment(n, z, shape) for n in orders for z in cuts]
    assert_allclose(got, true_partial_moments(beta, df, skew, orders, cuts), rtol=1e-10)


def test_closed_partial_moments_need_no_quadrature(monkeypatch):
    monkeypatch.setattr("ncjax.UnivariateDistribution.partial_expect", None)
    cases = [(n, z) for n in range(4) for z in (-7.0, 0.3)] + [(6, 0.0), (6, math.inf)]
    got = [Innovation("nc2").partial_moment(n, z, [1.0]) for n, z in cases]
    assert_allclose(got, [Normal().partial_moment(n, z) for n, z in cases], rtol=1e-10)
    ends = [Innovation("nc2").partial_moment(2, z, [0.3]) for z in (-math.inf, 1e200, math.nan)]
    assert_allclose(ends, [0, 1, math.nan], rtol=1e-10)


@thorough
def test_an_expanding_window_compiles_nothing(compilations):
    model = garch(Innovation("two-piece-nc2", seed=0), o=1)

    def day(last):
        result = model.fit(disp="off", last_obs=last)
        result.forecast(horizon=2, start=len(RETURNS) - 1)
        model.distribution.cdf(result.std_resid.dropna(), result.params.iloc[-2:])
        model.simulate(result.params, last)

    day(1000)
    compilations.clear()
    for last in (1001, 1002, 4500):
        day(last)
    assert compilations == []


def test_a_prefix_tells_beta_from_figarchs():
    model = garch(Innovation("two-piece-nc2", prefix="shock_"), vol="FIGARCH")
    params = model.fix([0.05, 0.04, 0.1, 0.5, 0.45, 1.0, 0.0]).params
    assert list(params.index[-3:]) == ["beta", "shock_beta", "shock_skew"]
    stored = pickle.loads(pickle.dumps(model.distribution))
    assert stored.parameter_names() == ["shock_beta", "shock_skew"]
    with pytest.raises(TypeError, match="prefix"):
        Innovation("nc2", 3)
