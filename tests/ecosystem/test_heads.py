import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import ncjax

pytestmark = pytest.mark.usefixtures("lenient")
thorough = pytest.mark.thorough


@pytest.mark.parametrize(
    "family",
    [
        *("nc2", "t", "normal", "two-piece-t"),
        *(
            pytest.param(family, marks=thorough)
            for family in (
                "nc1",
                "nc100",
                "normal-t",
                "double-t",
                "exp-lomax",
                "two-piece-nc1",
                "two-piece-normal-t",
            )
        ),
    ],
)
def test_extreme_outputs_keep_the_loss_finite(family):
    corners = list(itertools.product([0, -120, 120], repeat=ncjax.num_parameters(family)))
    both = jax.value_and_grad(lambda raw: -ncjax.from_unconstrained(family, raw).log_prob(0.7))
    losses, gradients = jax.jit(jax.vmap(both))(jnp.array(corners, jnp.bfloat16))
    assert losses.dtype == np.float32
    assert np.isfinite(losses).all()
    assert np.isfinite(np.asarray(gradients, np.float32)).all()
    assert 0.5 < losses[0] < 2


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("nc2", {"components": 3}),
        pytest.param("exp-lomax", {"components": 2}, marks=thorough),
        pytest.param("mv-normal-t", {"dimension": 12}, marks=thorough),
        pytest.param("mv-nc1", {"dimension": 2}, marks=thorough),
        ("mv-t", {"dimension": 3}),
    ],
)
def test_so_do_those_of_mixtures_and_vectors(family, options, rng):
    raw = rng.choice([0, -120, 120], (300, ncjax.num_parameters(family, **options)))
    raw[:3] = [[0], [-120], [120]]

    def loss(raw):
        law = ncjax.from_unconstrained(family, raw, **options)
        return -law.log_prob(jnp.full(law.event_shape, 0.7))

    losses, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(raw.astype(np.float32))
    assert np.isfinite(losses).all()
    assert np.isfinite(gradients).all()
    if count := options.get("components"):  # At zero, the parts are pulled differently.
        assert len(np.unique(gradients[0].reshape(count, -1)[:, 0])) == count


def test_a_multivariate_head_gives_scales_and_correlations():
    law = ncjax.from_unconstrained("mv-nc1", np.array([1, 2, 0, 0, 0.75, 0]), dimension=2)
    matrix = np.asarray(law.scale_tril) @ np.asarray(law.scale_tril).T
    np.testing.assert_allclose(matrix, [[1, 0.6], [0.6, 1]], rtol=2e-4)
    np.testing.assert_array_equal(law.loc, [1, 2])


def test_the_wrong_width_is_explained():
    with pytest.raises(ValueError, match="each of loc, scale, beta"):
        ncjax.from_unconstrained("nc2", np.zeros((5, 2)))
    with pytest.raises(ValueError, match="univariate"):
        ncjax.num_parameters("mv-t")
    with pytest.raises(ValueError, match="multivariate family"):
        ncjax.num_parameters("t", dimension=2)
    with pytest.raises(ValueError, match="components must be"):
        ncjax.num_parameters("t", components=0)


def start():
    return ncjax.NC(2, jnp.array(0.5), jnp.array(0.0), jnp.array(1.0))


def test_a_law_is_a_trainable_field_in_equinox(tmp_path):
    class Model(eqx.Module):
        noise: ncjax.NC

    gradients = eqx.filter_jit(eqx.filter_grad(lambda m: m.noise.log_prob(1.0)))(Model(start()))
    model = eqx.apply_updates(Model(start()), jax.tree.map(lambda g: 0.1 * g, gradients))
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    assert eqx.tree_deserialise_leaves(
        tmp_path / "model.eqx", Model(start())
    ).noise.loc == pytest.approx(11 / 60)


def test_a_law_is_a_trainable_field_in_flax():
    class Model(nnx.Module):
        def __init__(self):
            self.noise = nnx.Param(start())

    model = Model()
    optimizer = nnx.Optimizer(model, optax.sgd(0.1), wrt=nnx.Param)
    optimizer.update(model, nnx.jit(nnx.grad(lambda m: -m.noise.get_value().log_prob(1.0)))(model))
    assert model.noise.get_value().loc == pytest.approx(11 / 60)
