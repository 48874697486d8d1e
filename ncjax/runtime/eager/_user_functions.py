"""Tracing a user's function, so that caches know it by what it computes and not by its identity.

The function is traced at every call, which takes milliseconds, and a digest of the trace stands for
it in every cache. So the same code in a new lambda finds its program, in this process or a later
one, and a change to the code, or to a global or an array that it reads, makes a new program.
"""

import dataclasses
import functools
import hashlib
import pathlib
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ncjax.runtime._trees import is_traced, partition
from ncjax.runtime.eager._source import PACKAGE

# A program's name already holds the versions of the code in these folders.
KNOWN_CODE = (PACKAGE, pathlib.Path(jax.__file__).parent)


class _Digest(NamedTuple):
    """A summary of a trace, or of a piece of one.

    Attributes:
        text: A string that is equal for traces that compute the same thing.
        has_own_rules: Whether the trace has a custom derivative from outside ncjax and JAX.
        is_opaque: Whether the trace holds something that cannot be compared, such as a callback.
        primitives: The names of the trace's operations.
    """

    text: str
    has_own_rules: bool = False
    is_opaque: bool = False
    primitives: frozenset[str] = frozenset()

    @classmethod
    def joining(cls, parts: Sequence[Self]) -> Self:
        """One digest for a sequence of `parts`: a hash of their texts, in order.

        It has each flag that any part has, and the primitives of them all.
        """
        text = hashlib.sha256("\0".join(part.text for part in parts).encode()).hexdigest()
        flags = any(p.has_own_rules for p in parts), any(p.is_opaque for p in parts)
        return cls(text, *flags, frozenset().union(*(part.primitives for part in parts)))


# JAX keeps the trace of a jitted function, such as a law's method, so each is digested once.
_digests: weakref.WeakKeyDictionary[core.Jaxpr, _Digest] = weakref.WeakKeyDictionary()


def _digest_of(value: Any) -> _Digest:
    """A digest, for use as a cache key, of a jaxpr, a constant, or an operation's parameter.

    A value that is known only by its memory address gives a digest marked `is_opaque`.
    """
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        if jaxpr not in _digests:
            _digests[jaxpr] = _digest_of_operations(jaxpr)
        # From JAX 0.12 a trace keeps the traced values that it closed over, which are operands.
        constants = [own for own in getattr(value, "consts", ()) if not is_traced(own)]
        return _Digest.joining([_digests[jaxpr], *map(_digest_of, constants)])
    if isinstance(value, tuple | list):
        return _Digest.joining([*map(_digest_of, value)])
    if hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            array = np.asarray(jax.random.key_data(value) if is_key else value)
        return _Digest(f"{value.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}")
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _digest_of([getattr(value, field.name) for field in dataclasses.fields(value)])
    if callable(value) and str(getattr(value, "__module__", "")).startswith("jax."):
        return _Digest(getattr(value, "__qualname__", ""))  # Such as a PRNG's functions.
    return _Digest(text := repr(value), is_opaque=" at 0x" in text)


def _digest_of_operations(jaxpr: core.Jaxpr) -> _Digest:
    """The digest of a jaxpr's operations and their connections, whatever its variables' names."""
    places: dict[core.Var, int] = {}

    def of_operands(operands: Sequence[Any]) -> list[_Digest]:
        return [
            _Digest(f"{atom.aval} {_digest_of(atom.val).text}")
            if isinstance(atom, core.Literal)
            else _Digest(f"{atom.aval} #{places.setdefault(atom, len(places))}")
            for atom in operands
        ]

    parts = of_operands([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name, parameters, has_own_rules = equation.primitive.name, equation.params, False
        if name in ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"):
            # The rule itself is Python code. `trace` digests a user's rule by tracing the
            # derivatives.
            parameters = {"call": parameters.get("call_jaxpr") or parameters["call"]}
            source = pathlib.Path(parameters["call"].jaxpr.debug_info.func_filename or "")
            has_own_rules = not any(map(source.is_relative_to, KNOWN_CODE))
        is_opaque = "callback" in name or bool(equation.effects)
        parts += [_Digest(name, has_own_rules, is_opaque, frozenset([name]))]
        parts += [_digest_of(sorted(parameters.items()))]
        parts += of_operands([*equation.invars, *equation.outvars])
    return _Digest.joining(parts + of_operands(jaxpr.outvars))


def _derivative(function: Callable[..., Any], in_reverse: bool, *arguments: Array) -> Any:
    """Differentiate `function` in all of its floating `arguments`, for the sake of the trace.

    If `in_reverse`, the result is the Jacobians, by reverse mode. Otherwise it is the value and the
    JVP, with the arguments as their own tangents.
    """
    moving, rebuild = partition(arguments, lambda a: jnp.issubdtype(a.dtype, jnp.floating))

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(*rebuild(moving))

    if in_reverse:
        return jax.jacrev(of_moving)(moving)
    return jax.jvp(of_moving, (moving,), (moving,))


@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function traced for fixed shapes, which equals any other that computes the same thing.

    It is called with the list of captured values that `trace` returned, and then its arguments.
    It returns the leaves of the function's result.

    Attributes:
        digest: The function's identity in caches. If the trace cannot be compared, this is a unique
            object, so the function equals no other and its programs are not stored.
        jaxpr: The trace.
        constants: The arrays that the function read, with None for each that is captured.
        primitives: The names of the operations in the trace.
    """

    digest: object
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    constants: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    primitives: frozenset[str] = dataclasses.field(compare=False, repr=False)

    @property
    def is_reverse_only(self) -> bool:
        """Whether the function lacks forward-mode derivatives, as an adjoint ODE solver does."""
        return "custom_vjp_call" in self.primitives

    @property
    def captured_count(self) -> int:
        """How many outer tracers the function closed over, which a call must pass as `captured`.

        A call ignores any further ones.
        """
        return sum(constant is None for constant in self.constants)

    def __call__(self, captured: Sequence[Array], *arguments: object) -> list[Array]:
        given = iter(captured)
        constants = [next(given) if own is None else own for own in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))


class Trace(NamedTuple):
    """What tracing a user's function found.

    Attributes:
        function: The traced function, for the shapes of the given arguments.
        captured: The tracers that the function closes over, as under a caller's `jit` or `grad`.
        result: The shape and dtype of each leaf of the function's result.
    """

    function: TracedFunction
    captured: list[Array]
    result: Any


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    """Trace `function` afresh, for `arguments` that are pytrees of arrays or of shapes and dtypes.

    Returns the traced function, the outer tracers that it closes over, and its result's shapes and
    dtypes. Traced functions that compute the same thing are equal, and so share cached programs,
    unless they hold something that cannot be compared, such as a callback.
    """
    # JAX keeps traces by a function's identity, and would miss a change to a global.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    captured = [constant for constant in closed.consts if is_traced(constant)]
    # The user may later write into a NumPy array.
    constants = tuple(
        None if is_traced(own) else own if isinstance(own, Array) else np.array(own)
        for own in closed.consts
    )
    digest = _digest_of((closed.jaxpr, constants))
    traced = TracedFunction(None, closed.jaxpr, constants, digest.primitives)
    if digest.has_own_rules:
        count = len(captured)
        first = functools.partial(
            _derivative, lambda *a: traced(a[:count], a[count:]), traced.is_reverse_only
        )
        used = first if traced.is_reverse_only else functools.partial(_derivative, first, False)
        derivatives = jax.make_jaxpr(used)(*captured, *jax.tree.leaves(arguments))
        digest = _digest_of((closed.jaxpr, constants, derivatives))
    identity = object() if digest.is_opaque else digest.text
    return Trace(dataclasses.replace(traced, digest=identity), captured, result)
