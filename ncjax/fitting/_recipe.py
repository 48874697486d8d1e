"""The settings that a result stores from its call, so that the fit can be used and repeated."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import NamedTuple, Self, TypedDict

import optax

from ncjax.inputs._containers import DataLike
from ncjax.inputs._panel import Panel
from ncjax.inputs._predictors import as_column, as_covariates, as_one_array
from ncjax.models._model import Design
from ncjax.models._parameters import Entry
from ncjax.models.curves._definition import Curve
from ncjax.models.user._definition import Model

# The entries that label a covariance's rows.
Entries = tuple[Entry, ...]


class SearchOptions(TypedDict, total=False):
    """The arguments of `fit` that control the search. Only those that the caller gave are set."""

    optimizer: optax.GradientTransformation
    max_steps: int
    tol: float


class RecipeVersion1(NamedTuple):
    """A recipe as version 1 of the stored format holds it."""

    constrained: frozenset[str]
    censored: bool
    covariate_names: tuple[Hashable, ...] | None


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The static part of a call of `fit`. It is pickled as plain tuples.

    `search` and `lost_optimizer` are not compared, so that fits which differ only in their search
    have one pytree structure, and can be stacked or subtracted.

    Attributes:
        design: The shape of an observation, the numbers of covariates, and whether any were
            censored.
        constrained: The parameters that were fixed or bounded.
        covariate_names: The covariates' labels, if they had any.
        search: The caller's `optimizer`, `max_steps` and `tol`, where given.
        lost_optimizer: Whether the caller's optimiser was left out of a pickle.
        scale_covariate_names: The labels of the scale's covariates, if they had any.
        robust: Whether the standard errors come from the sandwich estimator.
        ends: The label, or else the position, of each window's last observation; None without
            windows.
        numbered_ends: Whether `ends` are integer labels, and not positions.
        components: The labels of a multivariate series' columns. They are not compared either,
            since the result's parameter names hold them, and older pickles do not.
        definition: The user's model or curve, if the fit was of one.
        length: For a user's model, the length of the series that its functions were given.
        shared: The names of the entries that the batch shared.
        has_priors: Whether the estimates are a posterior's mode.
    """

    design: Design
    constrained: frozenset[str]
    covariate_names: tuple[Hashable, ...] | None
    search: SearchOptions = dataclasses.field(default_factory=SearchOptions, compare=False)
    lost_optimizer: bool = dataclasses.field(default=False, compare=False)
    scale_covariate_names: tuple[Hashable, ...] | None = None
    robust: bool = False
    ends: tuple[Hashable, ...] | range | None = None
    numbered_ends: bool = False
    components: tuple[Hashable, ...] | None = dataclasses.field(default=None, compare=False)
    definition: Model | Curve | None = None
    length: int = dataclasses.field(default=0, compare=False)
    shared: tuple[str, ...] = ()
    has_priors: bool = False

    def regressors(
        self,
        covariates: DataLike | None,
        scale_covariates: DataLike | None,
        panel: Panel | None = None,
    ) -> list[tuple[str, DataLike, int, tuple[Hashable, ...] | None]]:
        """Check that the caller gave location and scale covariates just where the fit had them.

        For a `curve_fit` result the two are x and sigma, and are converted to columns for the data
        in `panel`, or for new points if it is None. A mismatch raises a ValueError.

        Returns:
            `(argument name, value, number of columns, column labels)` for each kind that the fit
            had.
        """
        if isinstance(curve := self.definition, Curve):
            if covariates is not None:
                covariates = as_covariates(covariates, curve.shapes, panel)
            if scale_covariates is not None and panel is not None:
                scale_covariates = as_one_array(as_column(scale_covariates, panel, "sigma"), panel)
            elif scale_covariates is not None:
                scale_covariates = as_covariates(scale_covariates, ((),), None)
        kinds = [
            ("covariates", covariates, self.design.covariates, self.covariate_names),
            (
                "scale_covariates",
                scale_covariates,
                self.design.scale_covariates,
                self.scale_covariate_names,
            ),
        ]
        for argument, value, count, _ in kinds:
            if bool(count) != (value is not None):
                rule = "must be given, since the fit had them"
                if isinstance(curve, Curve):
                    rule += f": they are a curve's {'x' if argument == 'covariates' else 'sigma'}"
                raise ValueError(
                    f"{argument} {rule if count else 'were given, but the fit had none'}"
                )
        return [kind for kind in kinds if kind[2]]

    def refuse_shared_or_priors(self, function: str) -> None:
        """Raise a ValueError, in the name of `function`, if the fit had `shared` or `priors`.

        With either, an estimate is not the maximum of its own series' likelihood.
        """
        if self.shared or self.has_priors:
            option = "shared" if self.shared else "priors"
            raise ValueError(
                f"{function} needs each series' own maximum likelihood, so it cannot be used with "
                f"{option}: hold those parameters at their estimates with fixed"
            )

    def search_options(self) -> SearchOptions:
        """The `optimizer`, `max_steps` and `tol` that the caller gave, as keywords for a refit.

        If pickling dropped the caller's optimiser, it is missing and a warning says so.
        """
        if self.lost_optimizer:
            message = "a pickle cannot hold the fit's optimizer, so the refits use ncjax.newton()"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.search

    def __reduce__(self) -> tuple[type, tuple]:
        # An optax optimiser is a pair of closures, which pickle refuses.
        fields = vars(self) | {
            "design": tuple(self.design),
            "search": tuple(item for item in self.search.items() if item[0] != "optimizer"),
            "lost_optimizer": self.lost_optimizer or "optimizer" in self.search,
            "definition": tuple(own) if isinstance(own := self.definition, Curve) else own,
        }
        return tuple, (tuple(fields.items()),)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @classmethod
    def restore(cls, stored: "Recipe | tuple", entries: Entries) -> "Recipe":
        """Rebuild a `Recipe` from a pickled tuple of any version. A `Recipe` is returned as is.

        `entries` are the result's scalar parameters as (name, index), from which the oldest
        format's numbers of covariates and components are recovered.
        """
        if isinstance(stored, Recipe):
            return stored
        if isinstance(stored, RecipeVersion1):
            slopes, components = (
                sum(name == wanted and bool(index) for name, index in entries)
                for wanted in ("coef", "loc")
            )
            event_shape = (components,) if components else ()
            return cls(
                design=Design(event_shape=event_shape, covariates=slopes, censored=stored.censored),
                constrained=stored.constrained,
                covariate_names=stored.covariate_names,
            )
        fields = dict(stored)
        fields.update(design=Design(*fields["design"]), search=dict(fields["search"]))
        if isinstance(fields.get("definition"), tuple):
            fields["definition"] = Curve(*fields["definition"])
        return cls(**fields)
