"""The models that `fit` knows, by their families' names."""

from ncjax.models._model import BaseModel, Design
from ncjax.models.curves._definition import Curve
from ncjax.models.curves._model import CurveModel
from ncjax.models.elliptical._model import ELLIPTICAL_MODELS
from ncjax.models.independent._families import INDEPENDENT_MODELS
from ncjax.models.independent._starts import LARGEST_ORDER
from ncjax.models.user._definition import Model
from ncjax.models.user._model import UserModel
from ncjax.models.volatility._model import GARCH_MODELS, GarchModel

_MODELS: dict[str, BaseModel] = {
    model.name: model for model in INDEPENDENT_MODELS + ELLIPTICAL_MODELS + GARCH_MODELS
}
_BUILT_IN = frozenset(_MODELS)


def register(model: BaseModel) -> None:
    """Add a model to the registry, so that `fit` and the rest take its name as a family."""
    if model.name in _BUILT_IN:
        raise ValueError(f"{model.name!r} is one of ncjax's own families: choose another name")
    _MODELS[model.name] = model


def find_model(family: str, design: Design | None = None) -> BaseModel:
    """The model registered as `family`, adapted to the data's structure if `design` is given.

    Raises ValueError for an unknown name.
    """
    if not isinstance(family, str) or family not in _MODELS:
        if isinstance(family, Model):
            raise ValueError("family must be the name of a built-in family here, not a Model")
        others = "".join(f"{name!r}, " for name in _MODELS if name not in _BUILT_IN)
        raise ValueError(
            f"unknown family {family!r}: use 'nc1' to 'nc{LARGEST_ORDER}', 'normal-t', 't', "
            f"'normal', 'double-t', 'exp-lomax', {others}or 'two-piece-' or 'mv-' before an "
            "'nc<n>', 'normal-t' or 't'"
        )
    return _MODELS[family] if design is None else _MODELS[family].for_design(design)


def find_family(family: str | Model | Curve) -> BaseModel:
    """The model for a caller's `family` argument: a name, a `Model` or a `Curve`.

    A GARCH model's name raises ValueError, since it is registered only so that a result can find
    its model again.
    """
    if isinstance(family, Curve):
        return CurveModel.of(family, find_model(family.family))
    if isinstance(family, Model):
        return UserModel.of(family, {}, Design(), 0)
    if hasattr(family, "shape"):
        raise ValueError(f"unknown family, of type {type(family).__name__}: the data go first")
    if isinstance(model := find_model(family), GarchModel):
        raise ValueError(f"{family!r} is not a family of laws: use ncjax.garch.fit")
    return model


def find_univariate_model(family: str) -> BaseModel:
    """The model registered as `family`. Raises ValueError if it is unknown or multivariate."""
    model = find_model(family)
    if model.event_rank:
        raise ValueError(f"family must be univariate here, such as 'nc2', not {family!r}")
    return model
