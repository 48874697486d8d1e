"""Laws on a mesh, under the debugging switches, and as an accelerator runs them.

`law_method` settles all that for every law. So three unlike laws are run, and the rest are lowered.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ncjax.distributions.composite._composite import Composite
from tests.laws.test_conformance import LAWS, build

pytestmark = pytest.mark.thorough
KEY, SPEC = jax.random.key(0), jax.P("d")
BUILT = {"Mixture", "Truncated", "Sum", "Projection", "Affine", "Marginal"}
RUN = ["TwoPiece", "MultivariateNormalT", "Mixture"]
each_run = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(f"devices {name}")) for name in RUN]
)


def everything(law, key):
    """A density, a draw and a tail or an entropy for each law, and their gradient."""

    def total(law):
        draws = law.sample(key)
        if isinstance(law, Composite):  # Its density and draws already take its tails and roots.
            return jnp.sum(law.log_prob(jax.lax.stop_gradient(draws)))
        other = law.entropy() if law.event_shape else law.cdf(law.icdf(0.2) + draws)
        return jnp.sum(law.log_prob(draws) + other)

    value, gradient = jax.value_and_grad(total)(law)
    return value, jax.tree.leaves(gradient)


def within_shard_map(law):
    def on_each(law):
        value, gradient = everything(law, KEY)
        return value[None], gradient

    mesh = jax.sharding.Mesh(jax.devices(), ("d",))
    return jax.shard_map(on_each, mesh=mesh, in_specs=SPEC, out_specs=SPEC)(law)


def copies(name, count=3):
    """Copies of the law whose parameters are off their bounds."""
    law = jax.device_get(build(name, np.float64))
    return jax.device_put(jax.tree.map(lambda leaf: leaf.take([1] * count, 0, mode="clip"), law))


def several_chunks(name):
    """The chunks of a law that is built from others are far smaller."""
    return copies(name, 36 if name in BUILT else 2100)


@functools.cache
def on_one_device(name):
    return jax.device_get(jax.jit(everything)(several_chunks(name), KEY))


def agree(got, true):
    for one, other in zip(jax.tree.leaves(got), jax.tree.leaves(true), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-10)


@each_run
def test_on_an_explicit_mesh(name):
    law, true = several_chunks(name), on_one_device(name)
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        agree(jax.jit(everything)(jax.device_put(law, SPEC), KEY), true)


@each_run
def test_within_shard_map(name):
    values, gradients = jax.device_get(jax.jit(within_shard_map)(copies(name)))
    # Each device holds the first place of a batch, and so makes the first draw.
    agree([leaf[2] for leaf in gradients], [leaf[0] for leaf in on_one_device(name)[1]])
    assert values.shape == (3,)


@each_run
def test_the_accelerators_program_gives_the_same(name, request):
    law, true = several_chunks(name), on_one_device(name)
    request.getfixturevalue("as_accelerator")
    agree(jax.jit(lambda *both: everything(*both))(law, KEY), true)


@each_run
def test_draws_under_pmap_and_the_debugging_switches(name):
    law, keys = copies(name), jax.random.split(KEY, 3)
    with jax.debug_nans(True), jax.disable_jit(True):
        draws = [law.sample(key) for key in keys]
        gradient = jax.grad(lambda law: law.log_prob(draws[0]).sum())(law)
        with pytest.raises(FloatingPointError):
            law.log_prob(np.full(law.event_shape, np.nan))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    agree(jax.pmap(law.sample)(keys), np.stack(draws))


@pytest.mark.parametrize("name", [name for name in LAWS if name not in RUN])
def test_the_other_laws_lower_for_a_mesh_of_accelerators(name):
    law = several_chunks(name)
    with jax.set_mesh(jax.make_mesh((3,), ("d",))):
        traced = jax.jit(everything).trace(jax.device_put(law, SPEC), KEY)
        lowered = traced.lower(lowering_platforms=("cuda",))
    assert [leaf.shape for leaf in lowered.out_info[1]] == [a.shape for a in jax.tree.leaves(law)]
    assert "callback" not in lowered.as_text()
    values, _ = jax.eval_shape(within_shard_map, copies(name))
    assert values.shape == (3,)
