"""What users stored with a release still opens, and still works."""

import copy
import dataclasses
import io
import json
import pathlib
import pickle

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ncjax
from tests.stored import make

FOLDER = pathlib.Path(__file__).parent / "version_1"
LEAVES = json.loads((FOLDER / "leaves.json").read_text())
KEY = jax.random.key(0)


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def modules_named(stored):
    """The modules of ncjax that a new pickle of the object names."""
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(stored))).load()
    return {module for module in modules if module.startswith("ncjax")}


def assert_same_leaves(tree, name, rtol=0.0):
    got, stored = make.leaves(tree), LEAVES[name]
    assert [path for path, _ in got] == [path for path, _ in stored]
    for (path, value), (_, expected) in zip(got, stored, strict=True):
        if not (rtol and path.endswith(".steps")):
            assert_allclose(value, expected, rtol=rtol, atol=rtol / 100, err_msg=path)


@pytest.mark.parametrize("name", LEAVES)
def test_every_leaf_survives_and_a_new_pickle_is_public(name):
    stored = load(name)
    assert_same_leaves(stored, name)
    assert modules_named(stored) == {"ncjax"}
    for again in (pickle.loads(pickle.dumps(stored)), copy.deepcopy(stored)):
        assert_same_leaves(again, name)
        assert jax.tree.structure(again) == jax.tree.structure(stored)


@pytest.mark.parametrize("name", make.laws())
def test_a_stored_law_is_todays(name):
    stored, law = load(name), make.laws()[name]
    assert_same_leaves(law, name)
    assert jax.tree.structure(stored) == jax.tree.structure(law)
    x = np.full(law.event_shape, 0.7)
    assert_array_equal(stored.log_prob(x), law.log_prob(x))


@pytest.mark.optimised
@pytest.mark.thorough
def test_stored_results_are_todays():
    for name, result in make.results().items():
        assert jax.tree.structure(load(name)) == jax.tree.structure(result)
        assert [path for path, _ in make.leaves(result)] == [path for path, _ in LEAVES[name]]
        # The draws for a key are not a stored format, so what was simulated may differ.
        if name == "comparison":
            result = dataclasses.replace(result, p_value=load(name).p_value)
        if name != "bootstrap":
            assert_same_leaves(result, name, rtol=1e-3)


@pytest.mark.thorough
def test_stored_results_can_be_used():
    plain, regression, covariates = load("plain"), load("regression"), make.RETURNS[["CAC", "FTSE"]]
    assert list(plain.to_frame().index) == ["DAX", "FTSE"]
    again = ncjax.bootstrap(plain, KEY, 20)
    todays = ncjax.fit(make.RETURNS[["DAX", "FTSE"]], "nc2", bounds={"beta": (0.01, 1)})
    expected = ncjax.bootstrap(todays, KEY, 20).estimates["scale"]
    assert_allclose(again.estimates["scale"], expected, rtol=1e-5)
    assert again.estimates["beta"].min() == 0.01  # The fit's bound.

    line = regression.params["loc"] + covariates.to_numpy() @ regression.params["coef"]
    assert_allclose(regression.predict(covariates[["FTSE", "CAC"]]).loc, line, atol=1e-12)
    assert ncjax.bootstrap(regression, KEY, 3, covariates=covariates).n_converged == 3
    assert "scale_tril[FTSE,DAX]" in load("multivariate").summary()
    assert ncjax.bootstrap(load("multivariate"), KEY, 3).estimates["loc"].shape == (3, 2)
    assert list(load("comparison").best_family) == ["t", "t"]
    assert len(load("comparison").to_frame()) == 4


def test_the_other_stored_objects():
    peer = stats.t(4.0, 0.5, 2.0)
    assert load("status") is ncjax.Status.BOUNDARY
    assert jax.tree.structure(load("newton")) == jax.tree.structure(make.others()["newton"])
    assert_allclose(load("scipy").cdf(1.0), peer.cdf(1.0))
    assert_allclose(load("numpyro").log_prob(1.0), peer.logpdf(1.0))
    law = make.laws()["MultivariateNormalT"]
    assert_allclose(load("scipy_multivariate").logpdf([1.0, 2.0]), law.log_prob([1.0, 2.0]))
    assert load("arch").parameter_names() == ["beta", "skew"]
    for name in ("status", "scipy", "scipy_multivariate", "numpyro", "arch"):
        assert not any("._" in module for module in modules_named(load(name)))


@pytest.mark.thorough
def test_a_pickle_drops_an_optimiser_and_says_so():
    result = ncjax.fit(make.RETURNS["DAX"], "t", optimizer=optax.adam(0.05), tol=1e-3)
    with pytest.warns(RuntimeWarning, match="cannot hold the fit's optimizer"):
        assert ncjax.bootstrap(pickle.loads(pickle.dumps(result)), KEY, 3).n_converged == 3
