"""The fast path against autodiff of `log_prob`, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ncjax
from ncjax.models._model import Design
from ncjax.models._observations import Data, Observations
from ncjax.models._registry import find_model
from ncjax.models._series import standardise
from ncjax.models.independent._censoring import censored_terms
from ncjax.optimize._coordinates import Bounds
from ncjax.optimize._taylor import expand
from ncjax.runtime._tiles import Window


def problem_of(name, data):
    """The family's problem for one series, with its values standardised and its covariates not."""
    slopes = 0 if data.covariates is None else data.covariates.shape[1]
    model, window = find_model(name, Design(covariates=slopes)), Window.covering(len(data.values))

    def pad(array):
        extra = [(0, window.length - len(array))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, extra, constant_values=np.nan)

    observations = Observations(arrays=jax.tree.map(pad, data), window=window)
    series = jax.jit(lambda each: standardise(each, centred=model.is_centred))(observations)
    far = np.full(len(model.reported), np.inf)
    return model.problem(series, Bounds(-far, far))


def standard_values(problem, length):
    return np.asarray(problem.series.observations.stored(lambda tile: tile).arrays.values[:length])


def fast(problem, point):
    def log_likelihood(vector):
        return -problem.count * problem.local_objective(vector)

    return jax.jit(lambda vector: expand(log_likelihood, vector))(jnp.array(point))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "point", "weighted", "slopes"),
    [
        ("nc2", [0.2, 1.3, 0.1], False, 0),
        ("normal-t", [0.2, 1.3, 0.9, -0.5], True, 0),
        ("t", [0.2, 1.3, 4.0, 0.3, -0.2], True, 2),
        ("two-piece-nc1", [0.2, 1.3, 0.6, 0.1], False, 0),
        ("double-t", [0.2, 1.3, 0.6, 4.0, 2.0], True, 0),
    ],
)
def test_five_sums_equal_autodiff(name, point, weighted, slopes, rng):
    values = np.append(rng.standard_t(3, 300), np.nan)
    weights, covariates = rng.integers(0, 4, 301).astype(float), rng.normal(size=(301, slopes))
    problem = problem_of(
        name, Data(values, weights if weighted else None, None, covariates if slopes else None)
    )

    def plain(vector):
        return -problem.objective(vector)

    true = jax.jit(lambda v: (plain(v), jax.grad(plain)(v), jax.hessian(plain)(v)))(
        jnp.array(point)
    )
    for got, expected in zip(fast(problem, point), true, strict=True):
        assert_allclose(got, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "point", "slopes"),
    [
        ("t", [0.2, 1.3, 0.4, 0.3], 1),
        ("two-piece-normal-t", [0.2, 1.3, 0.6, 0.1, -3], 0),
        ("exp-lomax", [0.7, 0.2, 1.5], 0),
    ],
)
def test_censored_tails_equal_autodiff(name, point, slopes, rng):
    values, codes = rng.standard_t(3, 100), rng.integers(-1, 2, 100).astype(float)
    covariates = rng.normal(size=(100, slopes)) if slopes else None
    if name == "exp-lomax":
        values, codes[0] = np.append(1e-9, np.abs(values[1:])), -1
    problem = problem_of(name, Data(values, rng.uniform(0, 2, 100), codes, covariates))
    true = jax.jit(lambda v: expand(lambda v: -problem.objective(v), v))(jnp.array(point))
    for got, expected in zip(fast(problem, point), true, strict=True):
        assert_allclose(got, expected, rtol=1e-8, atol=1e-8)


def test_censored_terms_on_each_side_of_a_skewed_law():
    """It is the two-piece normal law, with a fifth of its mass below zero."""
    values, codes = np.array([-0.7, -0.7, 1.2, 1.2]), np.array([-1.0, 1, -1, 1])
    law = ncjax.TwoPiece(ncjax.NC(1, 1.0), 0.5, 2.0)
    below, above = 0.4 * special.ndtr(-0.7 / 0.5), 1.6 * special.ndtr(-1.2 / 2)
    got = jax.jit(censored_terms)(law, Data(values, censored=codes))
    assert_allclose(got, np.log([below, 1 - below, 1 - above, above]), rtol=1e-10)


def test_the_papers_nc1_derivatives(rng):
    problem, (loc, s, b) = problem_of("nc1", Data(rng.standard_t(3, 200))), (0.2, 1.3, 0.4)
    x, n, c = (standard_values(problem, 200) - loc) / s, 200, 1 - b
    r = 1 / (1 + c * x * x)
    hazard = np.exp(-b / c / 2) / (np.sqrt(2 * np.pi) * special.ndtr(-np.sqrt(b / c)))
    first = -1 / (2 * c) - 1 / (2 * c * c) + hazard / (2 * np.sqrt(b) * c**1.5)
    braces = b**-0.5 * c**-3.5 + b**-1.5 * c**-1.5 - 3 * b**-0.5 * c**-2.5
    second = -1 / (2 * c * c) - 1 / c**3 + hazard**2 / (4 * b * c**3) - hazard * braces / 4
    _, gradient, hessian = fast(problem, [loc, s, b])
    pull = b + 2 * c * r
    assert_allclose(
        gradient,
        [sum(x * pull) / s, (sum(x * x * pull) - n) / s, n * first + sum(x * x * (r - 0.5))],
    )
    mixed = sum(x * x - 2 * x * x * r + 2 * c * x**4 * r * r) / s
    assert_allclose(hessian[2], [sum(x - 2 * x * r * r) / s, mixed, n * second + sum(x**4 * r * r)])


def test_newton_is_an_optax_transformation():
    def rosenbrock(p):
        return (1 - p["x"]) ** 2 + 100 * (p["y"] - p["x"] ** 2) ** 2

    optimizer = optax.chain(ncjax.newton())

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(rosenbrock)(params)
        updates, state = optimizer.update(grad, state, params, value=value, value_fn=rosenbrock)
        return optax.apply_updates(params, updates), state

    params = {"x": jnp.float64(-1.2), "y": jnp.float64(1.0)}
    state = optimizer.init(params)
    for _ in range(50):
        params, state = step(params, state)
    assert_allclose([params["x"], params["y"]], 1, atol=1e-9)


@pytest.mark.thorough
def test_a_long_series_in_blocks_equals_the_plain_sum(rng):
    problem, point = problem_of("nc2", Data(rng.standard_t(3, 70_001))), [0.2, 1.3, 0.1]
    z = standard_values(problem, 70_001)
    plain = jax.value_and_grad(lambda v: ncjax.NC(2, v[2], v[0], v[1]).log_prob(z).sum())
    for got, true in zip(fast(problem, point), jax.jit(plain)(jnp.array(point)), strict=False):
        assert_allclose(got, true, rtol=1e-10)
