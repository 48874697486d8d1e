"""Calling a `Model`'s functions for one series, under tracing, and saying what is wrong with them.

A law here may be of any library. It needs only the methods that the work at hand calls.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval

from ncjax.distributions._univariate import UnivariateDistribution
from ncjax.models._parameters import Params
from ncjax.models.user._definition import Model, check_names

Result = TypeVar("Result")

# What laws call the shapes of their tails, here and in NumPyro and TensorFlow Probability.
TAIL_SHAPES = ("beta", "df")


@jax.tree_util.register_pytree_node_class
class NamedParams(dict[str, Array]):
    """The parameters as a user's function gets them. A wrong name's error lists the right ones.

    It is a pytree, since the function may map over its parameters, or pass them through `jit`.
    """

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"there is no parameter {name!r}: the parameters are {', '.join(self)}")

    def tree_flatten(self) -> tuple[list[Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Array]) -> Self:
        return cls(zip(names, values, strict=True))


@contextlib.contextmanager
def explaining_tracers(name: str) -> Iterator[None]:
    """A context that turns JAX's tracing errors into TypeErrors that say what to change.

    `name` is what the messages call the user's function.
    """
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(f"{name} branches on a value with Python's if: use jnp.where") from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes a JAX value to NumPy, SciPy, math or float(): write it with jax.numpy "
            "and jax.scipy, as jnp.exp for np.exp"
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError(
            f"{name} picks values with a mask, whose count JAX cannot know: use jnp.where, "
            "or a function that skips NaN, such as jnp.nanmean"
        ) from error


def _call(model: Model, name: str, **arguments: Any) -> Any:
    """Call the model's function of this name with the arguments in order, explaining any error."""
    function, shown = getattr(model, name), f"{name}({', '.join(arguments)})"
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise TypeError(f"this model's {name} must take the arguments of {shown}") from error
    try:
        with explaining_tracers(f"the model's {name}"):
            return function(*arguments.values())
    except (TypeError, AttributeError, ValueError, IndexError) as error:
        if arguments.get("x", 0) is None and "None" in str(error):
            raise TypeError(f"the model's {shown} uses x, but no covariates were given") from error
        shapes = "; ".join(f"{k}: {jax.tree.map(jnp.shape, v)}" for k, v in arguments.items())
        columns = ". The columns of x go by position" * (arguments.get("x") is not None)
        error.add_note(f"The model's {shown} was given arrays of these shapes. {shapes}{columns}.")
        raise


def starts(model: Model, y: Array, x: Array | None) -> Params:
    """The model's starting values by name, from its `init` dict or function, in `y`'s dtype."""
    given = model.init if isinstance(model.init, Mapping) else _call(model, "init", y=y, x=x)
    check_names(model, given)
    arrays = {name: jnp.asarray(value).astype(y.dtype) for name, value in given.items()}
    if empty := [name for name, array in arrays.items() if not array.size]:
        raise ValueError(f"init[{empty[0]!r}] must hold at least one number")
    return NamedParams(arrays)


def method_of(law: Any, name: str, purpose: str, *arguments: Any) -> Array:
    """Return `law.<name>(*arguments)` as an array.

    If the law does not implement the method, raises a TypeError that says `purpose` needs it.
    """
    with contextlib.suppress(NotImplementedError), explaining_tracers(f"the law's {name}"):
        if callable(method := getattr(law, name, None)):
            return jnp.asarray(method(*arguments))
    raise TypeError(f"{purpose} needs a law with {name}, which {type(law).__name__} lacks")


def log_tail(law: Any, y: Array, lower: Array | bool, purpose: str) -> Array:
    """log P(Y ≤ y) where `lower` holds, and elsewhere log P(Y > y), for Y from any library's law.

    `purpose` says what needs the tail, in the TypeError for a law without the methods for it.
    """
    if isinstance(law, UnivariateDistribution):
        return law.log_tail(y, lower)
    # Taken from the cdf, the upper tail rounds to zero far out.
    if hasattr(law, "log_survival_function"):
        below, above = (method_of(law, n, purpose, y) for n in ("log_cdf", "log_survival_function"))
        return jnp.where(lower, below, above)
    below = method_of(law, "cdf", purpose, y)
    tail = jnp.where(lower, below, 1 - below)
    return jnp.where(tail == 0, -jnp.inf, jnp.log(jnp.where(tail == 0, 1, tail)))


def batch_shape_of(law: Any, y: Array) -> tuple[int, ...]:
    """Check that the model's `law` function returned a law for `y`, and give its batch shape."""
    if not hasattr(law, "log_prob"):
        kind = "an array" if isinstance(law, Array | np.ndarray) else repr(law)
        raise TypeError(f"the model's law must return a law, which has log_prob, not {kind}")
    if event_shape := tuple(getattr(law, "event_shape", ())):
        raise ValueError(
            f"the model's law must be of one number, but has the event shape {event_shape}"
        )
    if (shape := getattr(law, "batch_shape", None)) is None:
        point = jnp.zeros((), y.dtype)
        shape = jax.eval_shape(lambda: method_of(law, "log_prob", "a fit", point)).shape
    if tuple(shape) not in ((), y.shape, (1,) * y.ndim):
        wanted = f"one law, or one for each of the {y.size} observations" if y.ndim else "one law"
        hint = "For a single covariate, use x[:, 0]" if y.ndim else "x is one row, of shape (k,)"
        raise ValueError(
            f"the model's law must return {wanted}, but returns a batch of shape {tuple(shape)}. "
            f"{hint}"
        )
    return tuple(shape)


def series_law(model: Model, params: Params, y: Array, x: Array | None) -> tuple[Any, bool]:
    """Call a stateless model's `law` function for one series, and check what it returns.

    Returns the law, and whether it is a batch with one law for each observation of `y`.
    """
    law = _call(model, "law", params=NamedParams(params), x=x)
    return law, batch_shape_of(law, y) == y.shape


def _row_law(model: Model, params: Params, state: Any, y: Array, x: Array | None) -> Any:
    """The law of one observation under a model with a state, checked to be a single law."""
    law = _call(model, "law", params=NamedParams(params), x=x, state=state)
    batch_shape_of(law, y)
    return law


def _scan(
    model: Model, params: Params, value_of: Callable[..., tuple], x: Array | None, rows: Any
) -> tuple[Any, Array]:
    """Run a model's state through a series: return the state before each row, and each row's value.

    `value_of(state, x, row)` gives the value at one row of `x` and `rows`, and whether it is
    missing. A missing value leaves the state unchanged.
    """
    dtype = next(iter(params.values())).dtype

    def following(state: Any, y: Array, x: Array | None) -> Any:
        new = _call(model, "next_state", params=NamedParams(params), state=state, y=y, x=x)
        before, after = (jax.tree.map(jnp.shape, each) for each in (state, new))
        if before != after:
            raise ValueError(
                "next_state must keep the structure and the shapes that initial_state gives: "
                f"those are {before}, but it returns {after}"
            )
        return jax.tree.map(jnp.asarray, new)

    def step(state: Any, turn: tuple) -> tuple[Any, Any]:
        y, is_missing = value_of(state, *turn)
        new = following(state, y, turn[0])
        kept = jax.tree.map(lambda a, b: jnp.where(is_missing, a, b.astype(a.dtype)), state, new)
        return kept, (state, y)

    def in_lasting_dtype(first: Array, second: Any) -> Array:
        """Cast a leaf of the initial state to the dtype that it needs after a step.

        A leaf that starts as the integer 0 and then holds values takes the dtype of the fit.
        """
        is_floating = any(jnp.issubdtype(a.dtype, jnp.floating) for a in (first, second))
        return first.astype(dtype if is_floating else second.dtype)

    first = jax.tree.map(jnp.asarray, _call(model, "initial_state", params=NamedParams(params)))
    row = None if x is None else jnp.zeros(x.shape[1:], dtype)
    # A float may need one step for each leaf to reach the last leaf, as in a tuple of lags.
    for _ in jax.tree.leaves(first):
        second = jax.eval_shape(lambda s: following(s, jnp.zeros((), dtype), row), first)
        first = jax.tree.map(in_lasting_dtype, first, second)
        if all(leaf.dtype == dtype for leaf in jax.tree.leaves(first)):
            break
    return lax.scan(step, first, (x, rows))[1]


def over_laws(
    model: Model,
    function: Callable[..., Result],
    params: Params,
    y: Array,
    x: Array | None,
    is_missing: Array,
    *others: Array | None,
) -> Result:
    """Evaluate `function(law, y, *others)` with each observation's law under a user's model.

    For a model with a state, that law depends on the earlier observations that are not missing. The
    results have the observations on their first axis. `x` holds any covariates.

    The function must treat each observation alone, and take one law or a batch of them.
    """
    if model.next_state is None:
        return function(series_law(model, params, y, x)[0], y, *others)
    states, _ = _scan(model, params, lambda state, x, row: row, x, (y, is_missing))

    # Outside the scan, work that depends on the parameters alone, such as a normaliser, is shared.
    def of_row(state: Any, x: Array | None, y: Array, *others: Array | None) -> Result:
        return function(_row_law(model, params, state, y, x), y, *others)

    return jax.vmap(of_row)(states, x, y, *others)


def tail_shapes(model: Model, params: Any, y: Any, x: Any) -> list[str]:
    """The names of the parameters on which the law's `beta` or `df` depends.

    `params`, `y` and `x` may be abstract values.
    """

    def of_law(law: Any, y: Array) -> list[Any]:
        parts = jax.tree_util.tree_leaves_with_path(law)
        named = [leaf for path, leaf in parts if path and str(path[-1]).lstrip(".") in TAIL_SHAPES]
        return named + [getattr(law, name) for name in TAIL_SHAPES if hasattr(law, name)]

    def shapes_at(params: Params, y: Array, x: Array | None) -> list[Any]:
        return over_laws(model, of_law, params, y, x, jnp.isnan(y))

    closed = jax.make_jaxpr(shapes_at)(NamedParams(params), y, x)
    _, is_used = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    return [name for name, used in zip(params, is_used, strict=False) if used]


def is_discrete(model: Model, params: Any, y: Any, x: Any) -> bool:
    """Whether the model's law has an `is_discrete` that is True, as NumPyro's laws of counts do.

    `params`, `y` and `x` may be abstract values.
    """

    def if_discrete(law: Any, y: Array) -> Array | None:
        with contextlib.suppress(NotImplementedError):  # NumPyro cannot tell for every support.
            return y if getattr(law, "is_discrete", False) is True else None
        return None

    def probe(params: Params, y: Array, x: Array | None) -> Array | None:
        return over_laws(model, if_discrete, params, y, x, jnp.isnan(y))

    return jax.eval_shape(probe, params, y, x) is not None


def draw(law: Any, key: Array, shape: tuple[int, ...]) -> Array:
    """Sample from any library's `law`, giving an array with `shape` before the law's own shape."""
    method = getattr(law, "sample", None)
    if callable(method) and "seed" in inspect.signature(method).parameters:  # distrax's and TFP's.
        return law.sample(seed=key, sample_shape=shape)
    return method_of(law, "sample", "simulation", key, *[shape] * bool(shape))


def simulate(model: Model, params: Params, key: Array, blank: Array, x: Array | None) -> Array:
    """Simulate one series from the model, shaped like `blank`; NaN where a covariate is NaN."""
    gaps = jnp.zeros(blank.shape, bool) if x is None else jnp.isnan(x).any(axis=1)
    if model.next_state is None:
        law, varies = series_law(model, params, blank, x)
        draws = draw(law, key, () if varies else blank.shape).reshape(blank.shape)
    else:

        def value_of(state: Any, x: Array | None, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, blank, is_gap = row
            law = _row_law(model, params, state, blank, x)
            return draw(law, key, ()).astype(blank.dtype), is_gap

        rows = jax.random.split(key, len(gaps)), blank, gaps
        _, draws = _scan(model, params, value_of, x, rows)
    return jnp.where(gaps, jnp.nan, draws.astype(blank.dtype))
