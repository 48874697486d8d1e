"""The private import paths that stored pickles name, for classes that have since moved.

A pickle names a class by its module. Version 1 of the stored format named private modules, so
those paths must resolve for good. Current pickles name `ncjax` itself or, for a class that is
returned but not exported, this module.
"""

import importlib
import sys
import types

from ncjax.distributions._coordinate import Coordinate
from ncjax.distributions._elliptical import Marginal
from ncjax.distributions.composite._affine import Affine
from ncjax.fitting._recipe import RecipeVersion1
from ncjax.inference._bootstrap import BootstrapResult
from ncjax.inference._compare import Comparison
from ncjax.models.user._batch import LawBatch
from ncjax.models.user._laws import NamedParams
from ncjax.numerics._elimination import FactoredQuadratic
from ncjax.optimize._newton import NewtonState
from ncjax.optimize._status import Status

MOVED: dict[str, type] = {
    "ncjax.fitting._bootstrap.BootstrapResult": BootstrapResult,
    "ncjax.fitting._compare.Comparison": Comparison,
    "ncjax.fitting._newton.NewtonState": NewtonState,
    "ncjax.fitting._result.Setting": RecipeVersion1,
    "ncjax.fitting._status.Status": Status,
    "ncjax.numerics._elimination.Conjugate": FactoredQuadratic,
}

for _unexported in (Affine, Coordinate, LawBatch, Marginal, NamedParams):
    _unexported.__module__ = __name__


def restore_old_paths() -> None:
    """Put each moved class under its old name, in an empty module if the old one is gone."""
    for path, moved in MOVED.items():
        module_name, name = path.rsplit(".", 1)
        try:
            module = importlib.import_module(module_name)
        except ModuleNotFoundError:
            module = sys.modules[module_name] = types.ModuleType(module_name)
        setattr(module, name, moved)
