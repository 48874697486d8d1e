"""What later versions of the stored format added still opens, and still works."""

import json
import pathlib
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import ncjax
from tests.stored import make
from tests.stored.test_stored import modules_named

FOLDERS = [pathlib.Path(__file__).parent / f"version_{number}" for number in (2, 3)]
LEAVES = {k: v for f in FOLDERS for k, v in json.loads((f / "leaves.json").read_text()).items()}
PICKLES = {path.stem: path for folder in FOLDERS for path in folder.glob("*.pickle")}


def load(name):
    return pickle.loads(PICKLES[name].read_bytes())


@pytest.mark.parametrize("name", LEAVES)
def test_every_leaf_survives_and_no_path_can_move(name):
    assert_equal(make.leaves(load(name)), LEAVES[name])
    assert modules_named(load(name)) <= {"ncjax", "ncjax._compat", "ncjax.finance", "ncjax.garch"}


def test_stored_laws_are_todays():
    for name, law in make.laws_since_version_2().items():
        assert jax.tree.structure(load(name)) == jax.tree.structure(law)
        for (_, got), (_, stored) in zip(make.leaves(law), LEAVES[name], strict=True):
            assert_allclose(got, stored, rtol=1e-12)


def test_stored_results_keep_their_labels():
    assert load("windows")["FTSE", "2020-10-26"].n_obs == 200
    assert "scale_coef[CAC]" in load("scale_regression").coefficients().index
    for name in ("profile", "goodness", "garch_fit", "backtest"):
        assert list(load(name).to_frame().index) == ["DAX", "FTSE"]


def test_a_stored_backtest_fits_todays_template_and_has_no_shortfall_ratio():
    todays = ncjax.finance.backtest(make.RETURNS[["DAX", "FTSE"]], value_at_risk=2.0)
    assert [path for path, _ in make.leaves(todays)] == [path for path, _ in LEAVES["backtest"]]
    restored = jax.tree.unflatten(jax.tree.structure(todays), jax.tree.leaves(load("backtest")))
    assert np.isnan(restored.shortfall_ratio).all()


def test_a_stored_forecaster_goes_on_as_todays():
    row = pd.Series({"FTSE": 1.0, "DAX": -2.0}, name=pd.Timestamp("2020-03-01"))
    both = load("forecaster"), make.results_since_version_3()["forecaster"]
    assert jax.tree.structure(both[0]) == jax.tree.structure(both[1])
    assert_allclose(*(each.update(row).risk({"DAX": 1}, 0.9).value_at_risk for each in both))
