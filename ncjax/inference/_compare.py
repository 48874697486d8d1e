"""`compare`: several families fitted to the same series, as in the paper's sensitivity analysis."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ncjax.distributions._constraints import unchecked
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.fitting._fit import Call, check_fit_options, read_call
from ncjax.fitting._result import FitResult, batch_of, columns_of, is_printable, model_of
from ncjax.fitting._tables import MOST_ROWS, frame_of, paragraph, text_table
from ncjax.fitting.reading._options import Options
from ncjax.fitting.running._batching import start_compiling
from ncjax.fitting.running._progress import compiling
from ncjax.inference._blocks import measure_series
from ncjax.inference._likelihood_ratio import likelihood_ratio, simulated_p_value
from ncjax.inference._simulation import check_call
from ncjax.inputs._containers import DataLike
from ncjax.inputs._numbers import Numbers
from ncjax.models._observations import Data
from ncjax.models._parameters import Params
from ncjax.models._registry import find_family
from ncjax.models.user._definition import Model
from ncjax.models.user._model import DEFAULT_NAME
from ncjax.runtime._debugging import without_debug_checks
from ncjax.runtime._trees import STATIC, is_traced
from ncjax.runtime.eager._buffers import as_jax
from ncjax.runtime.eager._host import is_eager

if TYPE_CHECKING:
    from pandas import DataFrame

DEFAULT_FAMILIES = ("t", "nc1", "nc2", "normal-t")
# The fields that have a figure for each series, and not for each family.
BY_SERIES = ("sample_excess_kurtosis", "likelihood_ratio", "p_value")


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several families fitted to each series. Dicts are by family; arrays have the batch's shape.

    Attributes:
        fits: Each family's `FitResult`.
        log_likelihood: Each family's log-likelihood.
        aic: Each family's Akaike information criterion.
        bic: Each family's Bayesian (Schwarz) information criterion.
        best: The index in `families` of the converged fit with the least AIC, or −1.
        excess_kurtosis: The excess kurtosis of each family's fitted law. It is NaN unless the fit's
            `distribution` is a univariate ncjax law.
        sample_excess_kurtosis: The excess kurtosis of the data or, with covariates, of the first
            built-in family's residuals. It is NaN for censored or multivariate data.
        likelihood_ratio: Twice the gain in log-likelihood of `normal-t` over `t`; None unless both
            were fitted. It is NaN if either failed, or if bounds or a start keep the N-t from
            reaching the t.
        p_value: The ratio's simulated p-value under the fitted t; None without a key, and NaN
            where the ratio is.
        families: The families' names, in order.
    """

    fits: dict[str, FitResult]
    log_likelihood: dict[str, Array]
    aic: dict[str, Array]
    bic: dict[str, Array]
    best: Array
    excess_kurtosis: dict[str, Array]
    sample_excess_kurtosis: Array
    likelihood_ratio: Array | None
    p_value: Array | None
    families: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    @property
    def best_family(self) -> str | np.ndarray | None:
        """The name of the converged family with the least AIC, or None if no fit converged.

        For a batch, the names are an object array of the batch's shape.
        """
        return np.array([*self.families, None])[np.asarray(self.best)]

    def __getitem__(self, key: Any) -> "Comparison":
        """Select series or windows from the comparison by label or by position.

        Args:
            key: A label, a list of labels, or any NumPy index of the batch's axes.

        Returns:
            A `Comparison` of the same families, with the batch shape that the index leaves.

        Raises:
            KeyError: If a label matches no series or window, or more than one.
            IndexError: If a position is out of range.
            TypeError: If a slice mixes labels and positions.
        """
        chosen = batch_of(_first(self)).pick(key)
        arrays = {
            field.name: chosen.of(getattr(self, field.name))
            for field in dataclasses.fields(self)
            if field.name not in ("fits", "families")
        }
        fits = {family: result[key] for family, result in self.fits.items()}
        return Comparison(fits=fits, families=self.families, **arrays)

    def __iter__(self) -> Iterator["Comparison"]:
        """Iterate along the batch's first axis. A comparison of one series raises a TypeError."""
        return (self[index] for index in batch_of(_first(self)).first_axis())

    def __contains__(self, label: object) -> bool:
        """Whether a series in the batch is named `label`."""
        return label in _first(self)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of the scores and estimates, with a row for each series and family."""
        index = batch_of(_first(self)).frame_index().repeat(len(self.families))
        return frame_of(comparison_columns(self), index)

    def summary(self) -> str:
        """The comparison as text tables within 80 columns, with a star on each series' least AIC.

        For several series, the text starts with how often each family is the best, and a long table
        leaves out its middle rows.
        """
        columns, batch, count = comparison_columns(self), batch_of(_first(self)), len(self.families)
        shown = ["log_likelihood", "aic", "bic", "excess_kurtosis"]
        shared = [name for name in BY_SERIES if name in columns]
        headings = batch.headings if batch.shape or batch.names else []

        def of_fit(i: int) -> list[str]:
            family = columns["family"][i] + " *" * int(columns["best"][i])
            figures = [f"{columns[name][i]:.{2 if name != shown[0] else 3}f}" for name in shown]
            labels = batch.cells(i // count)[: len(headings)]
            return [*labels, family, *figures, columns["status"][i]]

        def of_series(i: int) -> list[str]:
            figures = [f"{columns[name][i * count]:.3f}" for name in shared]
            return [*batch.cells(i)[: len(headings)], *figures]

        header = [*headings, "family", *shown[:-1], "ex_kurtosis", "status"]
        most = 2 * count * max(MOST_ROWS // (2 * count), 1)  # No series is cut in two.
        tables = [
            text_table(header, of_fit, batch.size * count, most, len(headings) + 1),
            text_table([*headings, *shared], of_series, batch.size, most // count, len(headings)),
        ]
        return "\n\n".join([tally_of(self)] * (batch.size > 1) + tables)

    def __repr__(self) -> str:
        return self.summary() if is_printable(self) else f"Comparison(families={self.families!r})"


def _first(comparison: Comparison) -> FitResult:
    """The first family's fit, which has the batch shape and labels that all the fits share."""
    return comparison.fits[comparison.families[0]]


def tally_of(comparison: Comparison) -> str:
    """A sentence that counts the series for which each family has the least AIC, most first."""
    best = np.ravel(comparison.best)
    wins = {name: np.count_nonzero(best == i) for i, name in enumerate(comparison.families)}
    counts = [f"{name} {wins[name]:,}" for name in sorted(wins, key=lambda name: -wins[name])]
    if failed := np.count_nonzero(best < 0):
        counts.append(f"no fit {failed:,}")
    what = "series" if batch_of(_first(comparison)).ends is None else "windows"
    return paragraph(f"Least AIC in {len(best):,} {what}: {', '.join(counts)}")


def comparison_columns(comparison: Comparison) -> dict[str, np.ndarray]:
    """The columns of `Comparison.to_frame` by name, with a value for each series and family."""
    fits = [comparison.fits[name] for name in comparison.families]
    tables, count = [columns_of(result) for result in fits], fits[0].status.size
    shared = {name: getattr(comparison, name) for name in BY_SERIES}
    for index, (family, table) in enumerate(zip(comparison.families, tables, strict=True)):
        table["family"] = np.full(count, family)
        table["best"] = np.ravel(comparison.best) == index
        table["excess_kurtosis"] = np.ravel(comparison.excess_kurtosis[family])
        table |= {name: np.ravel(value) for name, value in shared.items() if value is not None}
        del table["steps"], table["converged"]
    parameters = [name for result in fits for name in result.parameter_names]
    names = ["family", "best", "n_obs", "status", "log_likelihood", "aic", "bic"]
    names += [name + suffix for name in parameters for suffix in ("", "_stderr")] + list(tables[0])
    missing = np.full(count, np.nan)
    return {name: np.stack([t.get(name, missing) for t in tables], 1).ravel() for name in names}


def _sample_kurtosis(call: Call, result: FitResult) -> Numbers:
    """The weighted sample excess kurtosis of each of the call's series, in the batch's shape.

    In a regression it is that of the residuals under the call's `result`. NaNs are left out.
    """
    model, xp = model_of(result), jnp if is_traced(call.job.data, result) else np

    def kurtosis(params: Params, data: Data) -> Numbers:
        values = model.residuals(params, data)
        weights = xp.where(xp.isnan(values), 0.0, 1.0 if data.weights is None else data.weights)
        shares, is_unused = weights / weights.sum(-1, keepdims=True), weights == 0
        values = xp.where(is_unused, 0.0, values)
        values = xp.where(is_unused, 0.0, values - (shares * values).sum(-1, keepdims=True))
        squares = (values / xp.abs(values).max(-1, keepdims=True, initial=0)) ** 2
        weighted = shares * squares
        return (weighted * squares).sum(-1) / weighted.sum(-1) ** 2 - 3

    with np.errstate(all="ignore"):
        return measure_series(kurtosis, call.job, result, float, xp)


def _law_kurtosis(law: UnivariateDistribution) -> Array:
    """The distribution's excess kurtosis.

    An `NC` or `StudentT` is a `NormalT` except for its scale, and is converted to one so that all
    three share a compilation.
    """
    with unchecked():
        if isinstance(law, NC):
            law = NormalT(2 * law.n - 1, law.beta, law.loc, law.scale)
        elif isinstance(law, StudentT):
            law = NormalT(law.df, 0, law.loc, law.scale)
    return law.excess_kurtosis()


def _compile_together(calls: list[Call]) -> None:
    """Start compiling all the calls' fits at once, the largest first, to keep the cores busy.

    If an eager call fits "normal-t", that distribution's kurtosis is compiled meanwhile.
    """
    for call in sorted(calls, key=lambda call: -len(call.job.model.layout)):
        start_compiling(call.job)
    if any(call.job.model.name == "normal-t" for call in calls) and is_eager():
        _law_kurtosis(NormalT(np.ones((), calls[0].job.dtype), 0))


def _is_discrete(call: Call) -> bool:
    """Whether the call fits counts by a user's discrete law."""
    if call.recipe.definition is None:  # A family is continuous, so its data need not be read.
        return False
    # Tracing the law would slow a small call, so it is skipped if the first series has a fraction.
    if call.job.is_on_host and np.any(np.floor(first := call.panel.rows[:1]) < first):
        return False
    return call.model.is_discrete(call.recipe.design, call.job.dtype)


def _warn_of_masses(calls: list[Call]) -> None:
    """Warn if some of the calls' models give probability masses, and others densities."""
    discrete = [repr(call.model.name) for call in calls if _is_discrete(call)]
    if 0 < len(discrete) < len(calls):
        message = (
            f"the likelihood of {', '.join(discrete)} is a probability, and that of the other "
            "families a density, so their ranking means nothing: compare discrete laws apart"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _by_name(families: Sequence[str | Model] | str | Model) -> dict[str, str | Model]:
    """The families, each a name or a `Model`, in a dict by name, without exact repeats.

    Unnamed models are called "model", "model-2" and so on. Two different families with one name
    raise a ValueError.
    """
    named: dict[str, str | Model] = {}
    numbers = itertools.count(1)
    for family in dict.fromkeys([families] if isinstance(families, str | Model) else families):
        if isinstance(family, Model) and family.name is None and (number := next(numbers)) > 1:
            family = dataclasses.replace(family, name=f"{DEFAULT_NAME}-{number}")
        if (name := find_family(family).name) in named:
            raise ValueError(
                f"two of the families are called {name!r}: give each Model its own name"
            )
        named[name] = family
    return named


def _options_by_family(
    data: DataLike, families: dict[str, str | Model], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Split the keyword `options` of `fit` into a dict of options for each family, by its name.

    In `fixed`, `bounds`, `init`, `priors` and `shared`, a family keeps only its own parameters. An
    option that names a parameter of no family is passed on whole, for `fit` to reject.
    """
    by_name = *Options._fields, "priors", "shared"
    plain = {key: value for key, value in options.items() if key not in by_name}
    names = {
        name: set(read_call(data, family, **plain).model.layout.names)
        for name, family in families.items()
        if len(plain) < len(options)
    }
    own = {family: dict(options) for family in families}
    for option in by_name:
        given = options.get(option)
        if option == "shared" and isinstance(given, str | list | tuple | set):
            given = dict.fromkeys([given] if isinstance(given, str) else given)
        # Anything else goes to `fit` unchanged, which says what is wrong with it.
        if isinstance(given, Mapping):
            wholes = {label: str(label).partition("[")[0] for label in given}
            if set(wholes.values()) <= set().union(*names.values()):
                for family in families:
                    kept = {key: given[key] for key in given if wholes[key] in names[family]}
                    own[family][option] = list(kept) if option == "shared" else kept
    return own


@without_debug_checks
def compare(
    data: DataLike,
    families: Sequence[str | Model] = DEFAULT_FAMILIES,
    *,
    key: Array | None = None,
    draws: int = 1000,
    **options: Any,
) -> Comparison:
    """Fit several families to each series, and set them side by side.

    With a `key`, `"normal-t"` is also tested against `"t"`, which is its special case β = 0. That
    null lies on a boundary, and the usual half-χ² law for the likelihood ratio needs a fourth
    moment that a t with df ≤ 4 lacks. So the p-value is simulated.

    Args:
        data: The series, in any form that `fit` takes.
        families: Family names or `Model`s, which must be all univariate or all multivariate. A
            discrete law of NumPyro's cannot be ranked against a density, so such a mix warns.
        key: A JAX random key, to simulate the p-value of `normal-t` against `t`.
        draws: The number of series to simulate for each p-value.
        **options: Any other argument of `fit`. A name in `fixed`, `bounds`, `init`, `shared` or
            `priors` applies to every family that has that parameter.

    Returns:
        A `Comparison` of every fit, with the information criteria, the kurtosis that each predicts,
        and the likelihood ratio. Its arrays have the batch's shape.

    Raises:
        TypeError: If an option is unknown or has the wrong type, or a call with a `key` is traced.
        ValueError: If the families mix univariate and multivariate, two have one name, or `fit`
            rejects a value. With a `key`, also if `"t"` or `"normal-t"` is missing, or the fit
            cannot be simulated, as with `censored`, `shared` or `priors`.

    Examples:
        >>> dax = np.diff(np.log(ncjax.datasets.eu_stock_markets()[:, 0]))
        >>> print(ncjax.compare(dax, ["normal", "t"]).best_family)
        t
    """
    named = _by_name(families)
    names = tuple(named)
    if len({find_family(family).event_rank for family in named.values()}) != 1:
        raise ValueError(f"families must be all univariate or all multivariate, but is {names}")
    nested = {"t", "normal-t"} <= set(named.values())
    if key is not None and not nested:
        raise ValueError("a key simulates the p-value of 'normal-t' against 't': include both")
    check_fit_options("compare", options)
    progress = options.pop("progress", False)
    by_family = _options_by_family(data, named, options)
    calls = [read_call(data, named[name], **own) for name, own in by_family.items()]
    if len({call.panel.batch_shape for call in calls}) > 1:
        raise ValueError("a grid in fixed, bounds or init must apply to every family")
    if key is not None:
        check_call(calls[0], key, draws)
    _warn_of_masses(calls)
    with compiling(", ".join(names), progress):
        _compile_together(calls)
    fits = {}
    for name, call in zip(names, calls, strict=True):
        fits[name] = call.result(progress)

    first, xp = fits[names[0]], np if is_eager(fits) else jnp
    sample = unknown = xp.full(first.aic.shape, np.nan, first.aic.dtype)
    # Only a built-in family says what covariates explain.
    design = calls[0].recipe.design
    usable = [c for c in calls if c.recipe.definition is None or not design.has_covariates]
    if usable and not design.event_shape and not design.censored:
        sample = xp.asarray(_sample_kurtosis(usable[0], fits[usable[0].model.name]), unknown.dtype)
    scores = xp.stack([xp.where(result.converged, result.aic, np.inf) for result in fits.values()])
    best = xp.where(scores.min(axis=0) < np.inf, scores.argmin(axis=0), -1)
    best, sample, unknown = as_jax((best, sample, unknown))
    pair = [fits["t"], fits["normal-t"]] if nested else []
    return Comparison(
        fits=fits,
        log_likelihood={name: result.log_likelihood for name, result in fits.items()},
        aic={name: result.aic for name, result in fits.items()},
        bic={name: result.bic for name, result in fits.items()},
        best=best,
        excess_kurtosis={
            name: _law_kurtosis(result.distribution)
            if isinstance(result.distribution, UnivariateDistribution)
            else unknown
            for name, result in fits.items()
        },
        sample_excess_kurtosis=sample,
        likelihood_ratio=likelihood_ratio(*pair) if nested else None,
        p_value=None if key is None else simulated_p_value(pair, key, draws, calls[0]),
        families=names,
    )
