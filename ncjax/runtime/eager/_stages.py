"""Splitting a function into the work that depends on some of its arguments alone, and the rest.

Under `jit`, a normaliser is computed once for each β, because broadcasting says that points share
it. A loop over tiles has lost that knowledge. So the function is traced, and its operations are
sorted into an early stage, which runs once for each set of the early arguments, and a late one,
which runs for each point. This is partial evaluation, and no formula needs to know of it.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

# Primitives that only wrap another function. They are inlined, since they may mix the two stages.
WRAPPERS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# It is quicker to repeat these primitives at every point than to carry their results there.
CHEAP = {
    *("add", "sub", "mul", "neg", "abs", "max", "min", "integer_pow", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "reduce_and"),
    *("broadcast_in_dim", "reshape", "squeeze", "convert_element_type"),
}


class When(enum.IntEnum):
    """The first stage at which a value is known. A constant is known ALWAYS."""

    ALWAYS = 0
    EARLY = 1
    LATE = 2


# No repr: it would spell out every path through the graph.
@dataclasses.dataclass(eq=False, repr=False)
class Value:
    """An array in the traced function.

    Attributes:
        aval: JAX's abstract value, with its shape and dtype.
        when: The latest stage among the arguments that the array depends on.
        step: The operation that computes the array; None for an argument or a constant.
        costly: Whether any operation that leads to the array is not CHEAP.
        constant: The array's value, if it is a constant.
    """

    aval: Any
    when: When
    step: "Step | None" = None
    costly: bool = False
    constant: object = None


@dataclasses.dataclass(eq=False, repr=False)
class Step:
    """One operation of the traced function. `order` is its position in the order of execution."""

    order: int
    equation: core.JaxprEqn
    inputs: list[Value]
    outputs: list[Value]


def _inner_functions(equation: core.JaxprEqn) -> Iterator[Any]:
    """The jaxprs among an operation's parameters."""
    for parameter in equation.params.values():
        for part in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                yield part


def _record(function: Any, arguments: Sequence[Value], seen: dict[Hashable, Any]) -> list[Value]:
    """Turn a closed or open jaxpr into a graph of `Step`s, and return the `Value` of each result.

    `arguments` are the graph's nodes for the jaxpr's inputs. Wrappers such as `jit` are inlined.
    `seen` gains the jaxpr's literals and steps, and any that is there already is reused, so that no
    value is computed or passed on twice.
    """
    jaxpr = getattr(function, "jaxpr", function)
    known = dict(zip(jaxpr.invars, arguments, strict=False))
    for variable, constant in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True):
        known[variable] = Value(aval=variable.aval, when=When.ALWAYS, constant=constant)

    def read(atom: Any) -> Value:
        if isinstance(atom, core.Literal):
            literal = Value(aval=atom.aval, when=When.ALWAYS, constant=atom.val)
            return seen.setdefault((atom.aval, np.asarray(atom.val).tobytes()), literal)
        return known[atom]

    for equation in jaxpr.eqns:
        inputs, name = [read(atom) for atom in equation.invars], equation.primitive.name
        if name in WRAPPERS:
            outputs = _record(next(_inner_functions(equation)), inputs, seen)
        elif name == "stop_gradient":  # An eager call has no derivatives.
            outputs = inputs
        elif (key := (equation.primitive, *inputs, *equation.params.items())) in seen:
            outputs = seen[key].outputs
        else:
            when = max((value.when for value in inputs), default=When.ALWAYS)
            costly = when != When.ALWAYS and (name not in CHEAP or any(v.costly for v in inputs))
            step = seen[key] = Step(len(seen), equation, inputs, outputs=[])
            outputs = step.outputs = [Value(v.aval, when, step, costly) for v in equation.outvars]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _largest_array(equation: core.JaxprEqn) -> int:
    """The size of the largest array that an operation, or any nested in it, computes."""
    sizes = [math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars]
    for function in _inner_functions(equation):
        sizes += map(_largest_array, getattr(function, "jaxpr", function).eqns)
    return max(sizes, default=1)


class FunctionStage(NamedTuple):
    """A subset of a traced function's operations, which can be called as a function.

    Attributes:
        inputs: The values that the stage is called with.
        steps: The stage's operations, in order.
        outputs: The values that the stage returns.
    """

    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    @classmethod
    def giving(cls, outputs: Iterable[Value], is_input: Callable[[Value], bool]) -> "FunctionStage":
        """The part of a traced function's graph that computes `outputs`, as a callable stage.

        The graph is walked back from `outputs`. The first values met for which `is_input` holds
        become the stage's inputs.
        """
        outputs = list(outputs)
        # Dicts serve as sets that keep their order.
        inputs: dict[Value, None] = {}
        steps: dict[Step, None] = {}
        waiting = outputs[::-1]
        while waiting:
            value = waiting.pop()
            if is_input(value):
                inputs[value] = None
            elif value.step is not None and value.step not in steps:
                steps[value.step] = None
                waiting += value.step.inputs
        return cls(list(inputs), sorted(steps, key=lambda step: step.order), outputs)

    @property
    def largest_array(self) -> int:
        """The size of the largest array that these operations compute, as a guide to their cost.

        Operations on constants alone are ignored, and the result is 1 if there are no others.
        """
        varying = (step for step in self.steps if step.outputs[0].when != When.ALWAYS)
        return max((_largest_array(step.equation) for step in varying), default=1)

    def __call__(self, *arguments: Array) -> list[Array]:
        known: dict[Value, Any] = dict(zip(self.inputs, arguments, strict=True))
        for step in self.steps:
            primitive, inputs = step.equation.primitive, step.inputs
            parameters = primitive.get_bind_params(step.equation.params)
            results = primitive.bind(*(known.get(v, v.constant) for v in inputs), **parameters)
            results = results if primitive.multiple_results else [results]
            known.update(zip(step.outputs, results, strict=True))
        return [known.get(value, value.constant) for value in self.outputs]


class StagedFunction(NamedTuple):
    """A function in two stages.

    Attributes:
        arguments: The arguments of the whole function.
        early: The stage that computes, from the early arguments alone, the costly values `late`
            needs.
        late: The stage that computes the result's leaves, from arguments and the outputs of
            `early`.
        structure: The tree structure of the result.
    """

    arguments: list[Value]
    early: FunctionStage
    late: FunctionStage
    structure: jax.tree_util.PyTreeDef


def split(
    function: Callable[..., object],
    avals: Sequence[jax.ShapeDtypeStruct],
    early: Sequence[bool],
    largest_shared: float = math.inf,
) -> StagedFunction:
    """Trace `function` for `avals`, and split it into two stages that run one after the other.

    The early stage is the costly work that depends only on the arguments marked `early`, so that
    many points can share it. The late stage is the rest. The result holds the function's arguments,
    both stages, and the pytree structure of its output. An early array of more than
    `largest_shared` numbers, such as a quadrature's nodes, is computed again in the late stage. The
    limit is for callers that must copy the early results to every point.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*avals)
    arguments = [
        Value(aval=aval, when=When.EARLY if is_early else When.LATE)
        for aval, is_early in zip(traced.in_avals, early, strict=True)
    ]

    def is_argument(value: Value) -> bool:
        return value.step is None and value.when != When.ALWAYS

    def is_handed_on(value: Value) -> bool:
        fits = value.aval.size <= largest_shared
        is_key = jax.dtypes.issubdtype(value.aval.dtype, jax.dtypes.extended)
        return value.when == When.EARLY and value.costly and fits and not is_key

    late = FunctionStage.giving(
        _record(traced, arguments, {}), lambda v: is_argument(v) or is_handed_on(v)
    )
    return StagedFunction(
        arguments=arguments,
        early=FunctionStage.giving(filter(is_handed_on, late.inputs), is_argument),
        late=late,
        structure=jax.tree.structure(result),
    )
