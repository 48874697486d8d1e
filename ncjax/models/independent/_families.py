"""The univariate laws that can be fitted."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ncjax.distributions._constraints import POSITIVE, REAL
from ncjax.distributions._double_t import DoubleT
from ncjax.distributions._exp_lomax import ExpLomax
from ncjax.distributions._nc import NC
from ncjax.distributions._normal_t import DEGREES, NormalT
from ncjax.distributions._student_t import StudentT
from ncjax.distributions._symmetric import SymmetricDistribution
from ncjax.distributions._two_piece import TwoPiece
from ncjax.models._parameters import (
    BETA,
    LOC,
    SCALE,
    Kind,
    Layout,
    Parameter,
    Params,
    scale_parameter,
    shape_parameter,
)
from ncjax.models.independent import _starts
from ncjax.models.independent._kernel_problem import FiveSumsProblem, KernelProblem
from ncjax.models.independent._model import IndependentModel, StartRule
from ncjax.models.independent._restarts import SYMMETRIC_RESTARTS, TWO_PIECE_RESTARTS
from ncjax.models.independent._starts import LARGEST_ORDER

# The t's upper bound is the N-t's, so that the N-t contains every t that a fit can return.
STUDENT_DF = Parameter("df", Kind.DEGREES, POSITIVE, bounds=(0.05, 200), widest=(1e-3, 1e6))
NORMAL_T_DF = Parameter("df", Kind.DEGREES, DEGREES, bounds=(-1, 200), widest=(-19, 1e6))
GAMMA = Parameter("gamma", Kind.DEGREES, REAL, bounds=(0, 200), widest=(-100, 1e6))
# At its upper bound a factor of the double t is as good as Gaussian.
FACTOR_DF = dataclasses.replace(STUDENT_DF, bounds=(0.05, 1000))


def symmetric_model(
    name: str, law: Callable[..., SymmetricDistribution], **shapes: tuple[float, float, float]
) -> IndependentModel:
    """Build the model that fits the symmetric law `law(loc=, scale=, **shapes)`, under `name`.

    Each keyword in `shapes` names a shape parameter, and gives its (lower bound, start, upper
    bound).
    """
    parameters = [shape_parameter(key, lower, upper) for key, (lower, _, upper) in shapes.items()]
    starts = {key: start for key, (_, start, _) in shapes.items()}
    return IndependentModel(
        name=name,
        layout=Layout((LOC, SCALE, *parameters)),
        constructor=law,
        start_rules=(StartRule(functools.partial(_starts.plain_start, starts)),),
        problem_type=KernelProblem,
    )


def _log_sharpness(beta: Array, weight: Array | float, degree: int) -> Array:
    """About minus the log of the width of the peak of an unnormalised density k, at a scale of 1.

    Near zero, −log k(x) is a·x^degree/degree with a = β + (1−β)·weight, and the result is
    log(a)/degree. As a can vanish for short tails, (1−β) is added to it in quadrature.
    """
    return jnp.log((beta + (1 - beta) * weight) ** 2 + (1 - beta) ** 2) / (2 * degree)


def _nc_sharpness(n: int | Array, params: Params) -> Array:
    return _log_sharpness(params["beta"], 2 * n, degree=2)


def _normal_t_sharpness(params: Params) -> Array:
    return _log_sharpness(params["beta"], params["df"] + 1, degree=2)


def _exp_lomax_sharpness(params: Params) -> Array:
    return _log_sharpness(params["beta"], params["gamma"], degree=1)


def _at_power(gamma: int | Array, *held: str) -> StartRule:
    """The rule that starts a search from the N-t law with df = 2·gamma − 1.

    The parameters named in `held` stay fixed until the best start has been chosen.
    """
    return StartRule(functools.partial(_starts.normal_t_start, gamma), held)


def _with_power(n: int | Array) -> IndependentModel:
    """The model of NC(n), written as the N-t law with df = 2n − 1 so that n may be traced."""
    return IndependentModel(
        name="nc",
        layout=Layout((LOC, SCALE, BETA)),
        constructor=functools.partial(NormalT, 2 * n - 1),
        start_rules=(_at_power(n),),
        restarts=SYMMETRIC_RESTARTS,
        problem_type=FiveSumsProblem,
        typical_df=2 * n - 1,
        log_sharpness=functools.partial(_nc_sharpness, n),
    )


def _nc(n: int) -> IndependentModel:
    return dataclasses.replace(
        _with_power(n), name=f"nc{n}", constructor=functools.partial(NC, n), order=(_nc_of_order, n)
    )


def _nc_of_order(n: int | Array) -> IndependentModel:
    """The model of NC(n), for an n that is a Python int or is traced."""
    return NC_MODELS[n] if isinstance(n, int) else _with_power(n)


def _two_piece_nc_of_order(n: int | Array) -> IndependentModel:
    """The model of the two-piece NC(n), for an n that is a Python int or is traced."""
    return _TWO_PIECE_NC_MODELS[n] if isinstance(n, int) else _two_piece(_with_power(n))


def _two_piece(base: IndependentModel) -> IndependentModel:
    """The two-piece version of a symmetric model.

    The base's scale is held at 1, and `left_scale` and `right_scale` take its place.
    """

    def law(left_scale: Array, right_scale: Array, **others: Array) -> TwoPiece:
        symmetric = base.constructor(scale=1.0, **others)
        assert isinstance(symmetric, SymmetricDistribution)
        return TwoPiece(symmetric, left_scale, right_scale)

    scales = scale_parameter("left_scale"), scale_parameter("right_scale")
    return dataclasses.replace(
        base,
        name=f"two-piece-{base.name}",
        layout=Layout((LOC, *scales, *base.layout[2:])),
        constructor=law,
        order=base.order and (_two_piece_nc_of_order, base.order[1]),
        start_rules=tuple(
            dataclasses.replace(rule, guess=functools.partial(_starts.two_piece_start, rule.guess))
            for rule in base.start_rules
        ),
        restarts=TWO_PIECE_RESTARTS,
    )


def _with_equal_sides(model: IndependentModel) -> IndependentModel:
    """A two-piece model with added last-resort starts that keep its two scales equal.

    From those starts the search falls back on the fits of the symmetric base.
    """
    tied = (
        dataclasses.replace(rule, held=(*rule.held, "right_scale"), is_last_resort=True)
        for rule in model.start_rules
    )
    return dataclasses.replace(model, start_rules=(*model.start_rules, *tied))


NC_MODELS = {n: _nc(n) for n in range(1, LARGEST_ORDER + 1)}
_TWO_PIECE_NC_MODELS = {n: _two_piece(model) for n, model in NC_MODELS.items()}
NORMAL_T = IndependentModel(
    name="normal-t",
    layout=Layout((LOC, SCALE, BETA, NORMAL_T_DF)),
    constructor=NormalT,
    # The fits of the t, NC(1) and NC(2), so that the N-t's is never worse than theirs.
    start_rules=(
        StartRule(_starts.student_as_normal_t, held=("beta",)),
        _at_power(1, "df"),
        _at_power(2, "df"),
        StartRule(_starts.short_tailed_start, held=("df",), only_below=-1),
    ),
    restarts=SYMMETRIC_RESTARTS,
    problem_type=FiveSumsProblem,
    typical_df=3,
    log_sharpness=_normal_t_sharpness,
)
STUDENT = IndependentModel(
    name="t",
    layout=Layout((LOC, SCALE, STUDENT_DF)),
    constructor=StudentT,
    start_rules=(StartRule(_starts.student_start),),
    restarts=SYMMETRIC_RESTARTS,
    problem_type=FiveSumsProblem,
)
_NORMAL = IndependentModel(
    name="normal",
    layout=Layout((LOC, SCALE)),
    constructor=functools.partial(NC, 1, 1.0),
    start_rules=(StartRule(_starts.normal_start),),
    problem_type=FiveSumsProblem,
    has_poles=False,
)
_DOUBLE_T = IndependentModel(
    name="double-t",
    layout=Layout(
        (
            LOC,
            scale_parameter("scale1"),
            scale_parameter("scale2"),
            dataclasses.replace(FACTOR_DF, name="df1"),
            dataclasses.replace(FACTOR_DF, name="df2"),
        )
    ),
    constructor=DoubleT,
    # The likelihood has several maxima, which differ in the wider factor's power.
    start_rules=(
        StartRule(functools.partial(_starts.double_t_start, 1, 1000.0)),
        StartRule(functools.partial(_starts.double_t_start, 1, 3.0)),
        StartRule(functools.partial(_starts.double_t_start, 0.6, 3.0)),
        StartRule(functools.partial(_starts.double_t_start, 2, 0.5)),
        StartRule(_starts.student_as_double_t, held=("df1", "scale1")),
    ),
    problem_type=KernelProblem,
)
_EXP_LOMAX = IndependentModel(
    name="exp-lomax",
    layout=Layout((SCALE, BETA, GAMMA)),
    one_sided=True,
    constructor=ExpLomax,
    # A Lomax law, one with a cut-off, nearly a gamma law, and one whose hazard rises.
    start_rules=(
        StartRule(functools.partial(_starts.exp_lomax_start, 3.0, 0.0), held=("beta",)),
        StartRule(functools.partial(_starts.exp_lomax_start, 1.0, 0.3), held=("gamma",)),
        StartRule(functools.partial(_starts.gamma_law_start, 1e-3), held=("beta",)),
        StartRule(
            functools.partial(_starts.exp_lomax_start, -1.0, 0.5), held=("gamma",), only_below=0
        ),
        # The gamma law itself, which no search reaches: β is the least for which the law's accuracy
        # is specified.
        StartRule(
            functools.partial(_starts.gamma_law_start, 1e-12), held=("beta",), is_last_resort=True
        ),
    ),
    problem_type=KernelProblem,
    typical_df=2,
    log_sharpness=_exp_lomax_sharpness,
)

INDEPENDENT_MODELS = (
    *NC_MODELS.values(),
    *_TWO_PIECE_NC_MODELS.values(),
    *(NORMAL_T, STUDENT, _with_equal_sides(_two_piece(NORMAL_T)), _two_piece(STUDENT)),
    *(_NORMAL, _DOUBLE_T, _EXP_LOMAX),
)
