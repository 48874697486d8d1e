"""`garch.fit` under JAX's transformations, and its fast paths against the plain ones."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from ncjax import Status, garch
from ncjax.models._observations import Data, Observations
from ncjax.models.volatility._coordinates import CutOffAxis
from ncjax.models.volatility._model import find_garch
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._problem import SumProblem
from ncjax.optimize._taylor import expand
from ncjax.runtime._tiles import Window
from tests.volatility import oracle
from tests.volatility.test_fit import Y, assert_is_the_oracles_maximum


@pytest.mark.thorough
def test_the_fast_path_equals_the_plain_one():
    """Over several tiles, with every kind of parameter."""
    model = find_garch("two-piece-normal-t", leverage=True)
    bounds = Bounds(*jnp.array([parameter.bounds for parameter in model.layout]).T)
    point = jnp.array([0.1, 0.2, 0.2, 0.8, 0.4, 0.07, 2.5, -0.3])

    @jax.jit
    def both(y):
        series = model.prepare(Observations(Data(y), Window(width=64, count=5)), bounds)
        problem = model.problem(series, bounds)
        fast = expand(lambda values: problem.count * problem.local_objective(values), point)
        directions = jnp.tri(8, dtype=float)[:, :3]
        scores = problem.score_products, functools.partial(SumProblem.score_products, problem)
        return fast, expand(problem.objective, point), [f(point, directions) for f in scores]

    fast, plain, scores = both(Y[:320])
    for got, expected in (*zip(fast, plain, strict=True), scores):
        assert_allclose(got, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.thorough
def test_derivatives_through_a_fit(rng):
    """In the data and a fixed value, also where the persistence is on its bound."""
    y = np.stack([Y[:400], Y[:400] * np.geomspace(1, 30, 400)])
    change = rng.normal(size=y.shape)

    def outputs(step):
        fixed = {"garch": 0.8 + step / 10}
        result = garch.fit(y + step * change, "normal", fixed=fixed, cov_type="robust", tol=1e-12)
        figures = result.log_likelihood, result.distribution.start, result.stderr["omega"]
        return jnp.stack([*result.params.values(), *figures]), result.status

    slopes, status = jax.jit(jax.jacrev(outputs, has_aux=True))(0.0)
    assert status.tolist() == [Status.CONVERGED, Status.BOUNDARY]
    assert_allclose(slopes, (outputs(1e-4)[0] - outputs(-1e-4)[0]) / 2e-4, rtol=2e-4, atol=1e-7)


@pytest.mark.optimised
@pytest.mark.thorough
def test_float32_on_a_mesh(rng):
    y = 0.01 * oracle.path(rng, (7, 1000))
    double = garch.fit(y, "nc2")
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        single = garch.fit(y, "nc2", mesh=jax.sharding.Mesh(jax.devices(), ("d",)))
    assert single.converged.all()
    assert single.distribution.start.dtype == np.float32
    assert_allclose(single.distribution.start, double.distribution.start, rtol=1e-4)
    for name, error in double.stderr.items():
        assert np.all(abs(np.asarray(single.params[name]) - double.params[name]) < 0.05 * error)


@pytest.mark.optimised
@pytest.mark.thorough
def test_another_optimiser_as_an_accelerator_runs_it(as_accelerator):
    result = garch.fit(Y, "normal", optimizer=optax.lbfgs())
    assert_is_the_oracles_maximum(result, Y)


@pytest.mark.parametrize(
    "family",
    ["normal", *(side + f for side in ("", "two-piece-") for f in ("t", "nc2", "normal-t"))],
)
def test_the_fast_density_of_each_family_of_shocks(family):
    shock, z = find_garch(family).shock, np.array([-4.0, -0.1, 0.0, 2.5])
    shape = {p.name: {"beta": 0.2, "df": 4.5, "skew": -0.3}[p.name] for p in shock.parameters}
    constant, centre, square, bend, power = jax.device_get(
        jax.jit(shock.local_density)(shape | {"mu": 0.0})
    )
    square, bend = (np.where(z < centre, *pair) * (z - centre) ** 2 for pair in (square, bend))
    shape |= {"df": 3} if family.endswith("nc2") else {}
    true = oracle.log_density(z, **shape)
    assert_allclose(-constant - square - power * np.log1p(bend), true, rtol=1e-9)


@pytest.mark.parametrize("df", [3.0, 9.0])
def test_the_search_for_beta_covers_its_bounds_and_no_more(df):
    @jax.jit
    def betas(start, lower, upper, df):
        axis = CutOffAxis.for_power(start, Bounds(lower, upper), df)
        return axis.at(jnp.zeros(())), jax.vmap(axis.at)(jnp.linspace(-20, 20, 4001))

    start, reached = jax.device_get(betas(0.2, 0.1, 0.3, df))
    assert_allclose([start, reached.min(), reached.max()], [0.2, 0.1, 0.3], rtol=1e-3)
