"""What an accelerator would refuse or round is not in the programs that are lowered for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax
from ncjax.distributions._subsets import triangular_factor
from ncjax.numerics._interpolation import grid_for, interpolate

POINTS = np.full(9000, 0.3)  # Enough for a table.


def lines_with(operation, platform, function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return [line for line in text.splitlines() if f"stablehlo.{operation}" in line]


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(lambda law: law.icdf(law.cdf(POINTS)), id="tables"),
        pytest.param(lambda law: law.log_mgf(0.1), id="transform", marks=pytest.mark.thorough),
        pytest.param(lambda law: ncjax.fit(law.loc + POINTS), id="fit", marks=pytest.mark.thorough),
    ],
)
def test_a_tpu_reads_no_bits_of_a_float64(function):
    """It has no such bits, and its compiler raises UNIMPLEMENTED."""
    casts = lines_with("bitcast_convert", "tpu", function, ncjax.NC(2, 0.3))
    assert [line for line in casts if "f64>" in line] == []


def test_a_table_is_accurate_where_float32_rounds_into_the_next_piece():
    grid = grid_for(jnp.zeros(()), 20)
    nodes = grid.nodes()
    x = np.outer(1 + nodes[grid.degree :: grid.degree], 1 - np.array([1e-16, 1e-9, 2e-8, 1e-7])) - 1
    got = jax.jit(lambda a, x: interpolate(grid, a, jnp.log1p(a)).at(grid.piece_of(x), x))(nodes, x)
    assert_allclose(got, np.log1p(x), rtol=1e-13)


def test_a_gpu_multiplies_in_full_precision_for_a_subsets_derivatives():
    def total(factor):
        law = ncjax.MultivariateNC(2, 0.3, np.zeros(3), factor)
        return law.marginal([2, 0]).scale_tril.sum() + law.conditional(1, 2.0).scale_tril.sum()

    # Within `jit`, the derivatives are taken after the function has returned.
    products = lines_with("dot_general", "cuda", jax.hessian(jax.jit(total)), np.eye(3))
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_the_factors_derivatives_are_choleskys(rng):
    def both_orders(factor):
        return jax.jit(lambda rows: (jax.jacrev(factor)(rows), jax.hessian(factor)(rows)))(rows)

    rows = rng.normal(size=(2, 3, 4))
    true = both_orders(lambda rows: jnp.linalg.cholesky(rows @ rows.mT))
    for got, expected in zip(both_orders(triangular_factor), true, strict=True):
        assert_allclose(got, expected, rtol=1e-9, atol=1e-11)
