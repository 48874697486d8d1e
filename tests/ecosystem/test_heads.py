import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import ncjax

pytestmark = pytest.mark.usefixtures("lenient")
thorough = pytest.mark.thorough
KEY = jax.random.key(0)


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


def test_flax_trains_a_laws_outputs_with_adam():
    class Model(nnx.Module):
        def __init__(self):
            self.noise = nnx.Param(ncjax.to_unconstrained("nc2", start()))

        def __call__(self):
            return ncjax.from_unconstrained("nc2", self.noise[...])

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(
            model, nnx.grad(lambda m: -m().log_prob(jnp.array([0.5, 1.5])).sum())(model)
        )

    model = Model()
    optimizer = nnx.Optimizer(model, optax.adam(0.05), wrt=nnx.Param)
    for _ in range(300):
        step(model, optimizer)
    assert model().loc == pytest.approx(1, abs=1e-3)


BOUNDS = {"loc": (None, 5), "scale": (0.5, 2), "df": (1.5, None)}


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("nc2", {"components": 3}),
        ("normal", {}),
        ("t", {"bounds": BOUNDS}),
        ("two-piece-normal-t", {"bounds": {"beta": (0.01, None)}}),
        ("double-t", {}),
        ("exp-lomax", {}),
        ("mv-t", {"dimension": 3}),
        ("mv-nc1", {"dimension": 9}),
    ],
)
def test_outputs_come_back_from_their_law(family, options, rng):
    sizes = {name: value for name, value in options.items() if name != "bounds"}
    raw = 2 * rng.normal(size=(2, 5, ncjax.num_parameters(family, **sizes)))
    with jax.enable_x64(True):
        law = ncjax.from_unconstrained(family, raw, **options)
        back = ncjax.to_unconstrained(family, law, bounds=options.get("bounds"))
    assert_allclose(back, raw, rtol=1e-5, atol=1e-5)


def test_a_law_on_a_bound_has_finite_outputs():
    law = ncjax.TwoPiece(ncjax.NormalT(3.0, [0.0, 1.0], scale=2.0), 1.0, 3.0)
    again = ncjax.from_unconstrained(
        "two-piece-normal-t", ncjax.to_unconstrained("two-piece-normal-t", law)
    )
    assert_allclose([again.base.beta, again.right_scale], [[0, 1], [6, 6]], atol=2e-6)
    assert_allclose(
        ncjax.to_unconstrained("normal", ncjax.Normal(3.0, 1 + 1e-6)), [3, 0], atol=1e-6
    )


def test_bounds_hold_at_any_output():
    law = ncjax.from_unconstrained("t", np.array([[-120.0] * 3, [120.0] * 3]), bounds=BOUNDS)
    assert (law.loc[1], law.scale.tolist(), law.df[0]) == (5, [0.5, 2], 1.5)


def test_wrong_bounds_and_laws_are_explained():
    for bounds in ({"beta": (0, 1)}, {"df": (-1, 3)}, {"df": (3, 2)}, {"df": (np.nan, None)}):
        with pytest.raises(ValueError, match="bounds"):
            ncjax.from_unconstrained("t", np.zeros(3), bounds=bounds)
    with pytest.raises(TypeError, match="a pair"):
        ncjax.from_unconstrained("t", np.zeros(3), bounds={"df": 2})
    with pytest.raises(ValueError, match="df must be in the head's range"):
        ncjax.to_unconstrained("t", ncjax.StudentT(1.0), bounds=BOUNDS)
    for family, law in (("nc1", ncjax.NC(2, 0.1)), ("normal", ncjax.NC(1, 0.1))):
        with pytest.raises(ValueError, match="of the family"):
            ncjax.to_unconstrained(family, law)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("nc2", {}),
        pytest.param("two-piece-normal-t", {}, marks=thorough),
        pytest.param("t", {"components": 2}, marks=thorough),
    ],
)
def test_a_head_exports_for_any_batch_size(family, options, rng):
    def head(raw, p):
        law = ncjax.from_unconstrained(family, raw, **options)
        return law.log_prob(p), law.cdf(p), law.icdf(p), law.mean(), law.sample(KEY, 2)

    (batch,), size = jax.export.symbolic_shape("batch"), ncjax.num_parameters(family, **options)
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((batch, size), (batch,))]
    exported = jax.export.export(jax.jit(head))(*shapes)
    assert [shape.shape[-1] for shape in exported.out_avals] == [batch] * 5
    if family == "nc2":
        raw, p = rng.uniform(size=(7, size)).astype("f"), rng.uniform(size=7).astype("f")
        for got, expected in zip(exported.call(raw, p), head(raw, p), strict=True):
            assert_allclose(got, expected, rtol=1e-4, atol=1e-5)


def test_a_broadcast_law_can_be_mapped():
    parts = ncjax.NC(2, 0.1, loc=np.arange(6.0).reshape(3, 2))
    for law in (
        parts[:, 0],
        ncjax.Mixture(parts, [0.0, 1.0]),
        ncjax.MultivariateNC(2, 0.1, parts.loc, np.eye(2)),
    ):
        assert_allclose(jax.vmap(lambda one: one.mean())(law.broadcast()), law.mean(), rtol=1e-6)
        assert {leaf.shape[:2] for leaf in jax.tree.leaves(law.broadcast((4, 3)))} == {(4, 3)}
    with pytest.raises(ValueError, match="does not broadcast"):
        parts.broadcast(2)
