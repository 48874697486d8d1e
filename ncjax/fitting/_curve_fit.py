"""`curve_fit`, which translates the arguments of SciPy's `curve_fit` into a call of `fit`."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ncjax.fitting._fit import check_fit_options, read_call
from ncjax.fitting._result import FitResult
from ncjax.fitting.reading._priors import support_of
from ncjax.inputs._containers import DataLike, is_pandas
from ncjax.inputs._labels import is_default
from ncjax.inputs._numbers import as_numbers
from ncjax.inputs._predictors import (
    as_column,
    as_covariates,
    as_one_array,
    describe_rounded_x,
    is_tuple_of_arrays,
    own_shapes,
)
from ncjax.inputs._reading import read_panel
from ncjax.models.curves._definition import NOISE_PREFIX, Curve
from ncjax.runtime._debugging import without_debug_checks

# The hardest of NIST's problems takes several hundred steps from its far start.
CURVE_STEPS = 1000
# SciPy's names for our arguments.
RENAMED = {"xdata": "x", "ydata": "y", "p0": "init", "maxfev": "max_steps", "max_nfev": "max_steps"}
# Options that only tune SciPy's search. Ours needs none of them.
IGNORED = ("method", "jac", "ftol", "xtol", "gtol", "x_scale", "check_finite", "nan_policy")
REFUSED = {
    "loss": "the noise's family takes its place, and the default resists outliers",
    "f_scale": "the noise's scale is estimated",
    "full_output": "the result has the status, the steps and the residuals",
    "covariates": "put every predictor in x",
    "scale_covariates": "give each point's scale as sigma",
}


def _signature(f: Callable[..., Any]) -> tuple[list[str], list[str], bool]:
    """Read the names of the curve `f`'s parameters, after its first argument x.

    Returns:
        The names that f accepts by position, the names that it accepts by keyword, and whether it
        may take further positional arguments.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *parameters), not {type(f).__name__}")
    try:
        every = list(inspect.signature(f).parameters.values())
    except ValueError:
        return [], [], True
    positional = [p.name for p in every if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
    keywords = [p.name for p in every[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return positional, keywords, any(p.kind is p.VAR_POSITIONAL for p in every)


def _named_starts(f: Callable[..., Any], init: DataLike) -> tuple[dict[str, DataLike], bool]:
    """The starting values in `init` as an ordered dict by name, and whether `f` takes keywords.

    The flag is True if the curve `f` is to get its parameters by keyword, and False if by position.
    A value of None in the dict asks for the default start.
    """
    positional, keywords, takes_more = _signature(f)
    if is_pandas(init) and (init.ndim == 2 or not is_default(init.index)):
        init = dict(init.items())
    if isinstance(init, Mapping):
        names = [name for name in init if not str(name).startswith(NOISE_PREFIX)]
        if set(names) <= set(keywords):  # `jit` sorts a dict, so the order is the signature's.
            return {name: init[name] for name in keywords if name in init} | dict(init), True
        # Names that f lacks are passed by position. Mixed with f's own, they are likely typos.
        if (own := [name for name in names if name in keywords]) and not (
            takes_more and own == names[: len(own)] == positional
        ):
            raise ValueError(f"init names {', '.join(names)}, but f takes {', '.join(keywords)}")
        return dict(init), False
    if init is None:
        if takes_more or not positional:
            raise ValueError("f's signature does not name its parameters: give init")
        return dict.fromkeys(positional), False
    starts = list(init) if isinstance(init, list | tuple) else as_numbers(init, "init")
    starts = [starts] if getattr(starts, "ndim", 1) == 0 else starts
    names = positional + [f"p{i}" for i in range(len(positional), len(starts))]
    return dict(zip(names, starts, strict=False)), False


def _check_signature(f: Callable[..., Any], names: tuple[str, ...], by_keyword: bool) -> None:
    """Raise unless `f` can be called with x and the parameters in `names`."""
    try:
        inspect.signature(f).bind(
            "x", *names * (not by_keyword), **{n: n for n in names * by_keyword}
        )
    except TypeError as error:
        raise TypeError(
            f"init must have one entry for each of f's parameters after x, but has {len(names)}: "
            f"{error}. For a batch, each start is a number or an array over the curves"
        ) from None
    except ValueError:  # Python cannot read the signature of every callable.
        pass
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError("init must give the curve at least one parameter, and name it by a string")


def _bounds_by_name(bounds: Any, names: tuple[str, ...]) -> Any:
    """Convert SciPy's `(lower, upper)` pair or `Bounds` object to a dict of pairs by name.

    A dict or None is returned unchanged.
    """
    bounds = (bounds.lb.squeeze(), bounds.ub.squeeze()) if hasattr(bounds, "lb") else bounds
    if bounds is None or isinstance(bounds, Mapping):
        return bounds
    ends = [e if isinstance(e, list | tuple) or np.ndim(e) else [e] * len(names) for e in bounds]
    if len(ends) != 2 or any(len(end) != len(names) for end in ends):
        raise ValueError(
            "bounds must be a dict by name, or a pair (lower, upper) in which each is a number or "
            f"has an entry for each of {', '.join(names)}"
        )
    return dict(zip(names, zip(*ends, strict=True), strict=True))


def _default_start(pair: Any, prior: Any) -> DataLike:
    """SciPy's default starting value for a parameter whose bounds are `pair`, `(lower, upper)`.

    The start is midway between two finite bounds, one unit inside a single one, and 1 with none.
    The bounds are first narrowed to the support of `prior`.
    """
    lower, upper = (np.asarray(np.nan if end is None else end, float) for end in pair)
    low, high = support_of(prior)
    lower, upper = np.fmax(lower, low), np.fmin(upper, high)
    lower, upper = (np.where(np.isfinite(end), end, np.nan) for end in (lower, upper))
    start = np.where(
        np.isnan(upper), lower + 1, np.where(np.isnan(lower), upper - 1, (lower + upper) / 2)
    )
    return np.where(np.isnan(start), 1, start)


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """Translate SciPy's `curve_fit` options to `fit`'s names, or raise a TypeError if unsupported.

    Options that are None, or that only tune SciPy's search, are dropped.
    """
    own: dict[str, Any] = {}
    for name, value in options.items():
        if name in REFUSED:
            raise TypeError(f"curve_fit() takes no {name}: {REFUSED[name]}")
        if value is not None and name not in IGNORED:
            if (key := RENAMED.get(name, name)) in own:
                raise TypeError(f"curve_fit() got both {key} and {name}, which mean the same")
            own[key] = value
    check_fit_options("curve_fit", {key: own[key] for key in own if key not in ("x", "y")})
    return own


@without_debug_checks
def curve_fit(
    f: Callable[..., Any],
    x: DataLike | None = None,
    y: DataLike | None = None,
    init: DataLike | None = None,
    family: str = "nc2",
    *,
    sigma: DataLike | None = None,
    absolute_sigma: bool = False,
    **fit_options: Any,
) -> FitResult:
    """Fit a curve to each series, with noise whose tails are estimated, so outliers count little.

    The arguments follow `scipy.optimize.curve_fit`, and one curve's result unpacks as SciPy's does,
    into the estimates and their covariance. With `family="normal"` both match SciPy's. A parameter
    that the data do not determine has an infinite error. `result.predict(x)` is the law at new
    points, whose `loc` is the curve.

    Args:
        f: The curve `f(x, *parameters)`, written in `jax.numpy` for the whole of one series' x.
        x: The predictors: an array with the observations last, with or without the batch's shape in
            front; a tuple of such arrays; or anything shaped and labelled like `y`.
        y: The responses, in any form that `fit` takes. NaN is a missing value.
        init: A start for each parameter, in order or by name: a number, or an array over the batch.
            By default each is 1, or lies within its bounds. SciPy's name `p0` works too.
        family: The distribution of the noise: any univariate family with a location. Its parameters
            follow the curve's, as `noise_scale`, `noise_beta` and so on.
        sigma: A factor on each point's noise scale, shaped like `y` or `(observations,)`.
        absolute_sigma: For `"normal"` noise, take `sigma` as the standard deviation itself.
        **fit_options: Any other argument of `fit`, such as `shared`, `priors` or `fixed`. `bounds`
            may also be SciPy's pair. `max_steps` is 1,000 by default.

    Returns:
        A `FitResult` of the estimates, their standard errors and each curve's status, with the
        batch's shape in front.

    Raises:
        TypeError: If `x` or `y` is missing, `f` cannot be called with the parameters in `init`, or
            an option is unknown, unsupported or given under two names.
        ValueError: If `init` or `bounds` does not match the parameters, the shapes of the data do
            not match, `absolute_sigma` is set for noise that is not normal, or `fit` rejects a
            value.

    Examples:
        >>> x = np.arange(12.0)
        >>> y = 5 * np.exp(-0.3 * x) + 0.01 * np.sin(7 * x) + 3 * (x == 4)
        >>> result = ncjax.curve_fit(lambda x, a, b: a * jnp.exp(-b * x), x, y, [1, 1])
        >>> print(f"{result.params['a']:.1f} {result.params['b']:.2f}")
        5.0 0.30
    """
    options = _own_options({"x": x, "y": y, "init": init} | fit_options)
    if "x" not in options or "y" not in options:
        raise TypeError("curve_fit() needs both x and y")
    x, y = options.pop("x"), options.pop("y")
    if not isinstance(family, str):
        raise TypeError(
            f"family must be a name, not {type(family).__name__}: give sigma by keyword"
        )
    init = options.pop("init", None)
    if isinstance(init, Mapping) and isinstance(fixed := options.get("fixed"), Mapping):
        init = {name: None for name in _signature(f)[1] if name in fixed} | dict(init)
    starts, by_keyword = _named_starts(f, init)
    names = tuple(name for name in starts if not str(name).startswith(NOISE_PREFIX))
    _check_signature(f, names, by_keyword)
    bounds = _bounds_by_name(options.pop("bounds", None), names)
    for name in names:
        if starts[name] is None:
            prior = (
                priors.get(name) if isinstance(priors := options.get("priors"), Mapping) else None
            )
            starts[name] = _default_start((bounds or {}).get(name, (None, None)), prior)
    if absolute_sigma:
        if family != "normal":
            raise ValueError(
                f"absolute_sigma needs family='normal', since the scale of {family!r} is no "
                "standard deviation: pass that family, or leave the noise's scale to be estimated"
            )
        options["fixed"] = {**options.get("fixed", {}), NOISE_PREFIX + "scale": 1.0}
    if "optimizer" not in options:
        options.setdefault("max_steps", CURVE_STEPS)

    panel, progress = read_panel(y, options.get("axis", -1)), options.pop("progress", False)
    curve = Curve(f, names, by_keyword, own_shapes(x, panel), is_tuple_of_arrays(x), family)
    if sigma is not None:
        sigma = as_one_array(as_column(sigma, panel, "sigma"), panel)
    covariates = as_covariates(x, curve.shapes, panel)
    call = read_call(
        y,
        curve,
        covariates=covariates,
        scale_covariates=sigma,
        bounds=bounds,
        init=starts,
        **options,
    )
    if advice := describe_rounded_x(call.job.data.covariates, curve.columns, panel.dtype):
        warnings.warn(advice, RuntimeWarning, stacklevel=3)
    return call.result(progress)
