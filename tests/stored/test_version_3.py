"""What version 3 of the stored format added still opens, and still works."""

import json
import pathlib
import pickle

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

from tests.stored import make
from tests.stored.test_stored import modules_named

FOLDER = pathlib.Path(__file__).parent / "version_3"
LEAVES = json.loads((FOLDER / "leaves.json").read_text())


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", LEAVES)
def test_every_leaf_survives_and_no_path_can_move(name):
    assert_equal(make.leaves(load(name)), LEAVES[name])
    assert modules_named(load(name)) <= {"ncjax", "ncjax.garch"}


def test_a_stored_forecaster_goes_on_as_todays():
    row = pd.Series({"FTSE": 1.0, "DAX": -2.0}, name=pd.Timestamp("2020-03-01"))
    both = load("forecaster"), make.results_since_version_3()["forecaster"]
    assert jax.tree.structure(both[0]) == jax.tree.structure(both[1])
    assert_allclose(*(each.update(row).risk({"DAX": 1}, 0.9).value_at_risk for each in both))
