"""Errors against the table. `python -m tests.truth.errors` prints the peaks for the manual."""

import collections
import functools
import json

import jax
import numpy as np

import ncjax
from tests.truth.make import TABLE

# float64 and float32. A second derivative in float32 need only be finite.
BUDGETS = {"log_prob": (1e-12, 2e-5), "first": (1e-8, 2e-3), "second": (1e-6, 1e30)}
OTHER_BUDGET = (1e-10, 1e-4)
# Enough points to a law that the tails are read from a table.
MANY = 8192
# The table has their upper tails alone. They are centred on zero, so cdf(−x) is the same number.
SYMMETRIC = ("NormalT", "DoubleT")


def budget(name, dtype):
    return BUDGETS.get(name.split(":")[-1].strip(), OTHER_BUDGET)[dtype == np.float32]


def special_cases(law, parameters, member):
    """The other laws that a row holds for. A name ends with its static sizes: n, then p."""
    name, *sizes = law.split()
    if name == "NormalT":
        df, beta = parameters
        if beta == 0:
            yield "StudentT"
        # Each n compiles anew, and differs from the N-t in its normaliser alone.
        normalised = member in ("log_prob", "log_prob derivatives", "log_survival_function")
        if df == 3 or (df in (1, 199) and normalised):
            yield f"NC {(int(df) + 1) // 2}"
    if name == "MultivariateNormalT":
        p = int(sizes[0])
        n = (parameters[0] + p) / 2
        if (n, p) in ((1, 3), (52, 100)):
            yield f"MultivariateNC {int(n)} {p}"


@functools.cache
def groups():
    """The table's rows, as columns of parameters, arguments and values by law and member."""
    rows = collections.defaultdict(list)
    for line in TABLE.read_text().splitlines():
        law, parameters, member, argument, value = json.loads(line)
        for name in (law, *special_cases(law, parameters, member)):
            rows[name, member].append((parameters, argument, value))
            if member == "survival_function" and law in SYMMETRIC:
                rows[name, "cdf"] += [
                    (parameters, -argument, value),
                    (parameters, argument, 1 - value),
                ]
    return {
        key: [np.array(column) for column in zip(*found, strict=True)]
        for key, found in rows.items()
    }


def build(law, parameters):
    name, *sizes = law.split()
    if name == "NC":
        return ncjax.NC(int(sizes[0]), parameters[1])
    if name == "StudentT":
        return ncjax.StudentT(parameters[0], scale=parameters[0] ** -0.5)
    if name == "TwoPiece":
        return ncjax.TwoPiece(ncjax.NormalT(*parameters[:4]), *parameters[4:])
    if name.startswith("Multivariate"):
        identity = np.eye(int(sizes[-1]), dtype=parameters[0].dtype)
        power = int(sizes[0]) if name == "MultivariateNC" else parameters[0]
        return getattr(ncjax, name)(power, parameters[1], 0 * identity[0], identity)
    return getattr(ncjax, name)(*parameters)


def evaluate(law, member, parameters, argument, dtype, table):
    if law == "special":
        return getattr(ncjax.special, member)(*parameters)
    if table:
        method = getattr(build(law, parameters[..., None]), member)
        return np.asarray(method(np.repeat(argument.astype(dtype)[:, None], MANY, axis=1)))[:, 0]
    built = build(law, parameters)
    method = getattr(built, member)
    if argument[0] is None:
        return np.asarray(method())[:, 0, 0] if member == "covariance" else method()
    if member == "moment":
        return method(int(argument[0]))
    if built.event_shape:
        argument = argument[:, None] * np.eye(*built.event_shape)[:1]
    return method(argument.astype(dtype))


def scaled(got, true, relative):
    with np.errstate(all="ignore"):
        size = np.where(true == 0, 1, np.abs(true)) if relative else np.maximum(1, np.abs(true))
        return np.nan_to_num(np.where(got == true, 0, np.abs(got - true) / size), nan=np.inf)


def gradient_and_hessian(function):
    """`jax.grad` and `jax.hessian` in the first argument, from one trace of the function."""

    def twice(*arguments):
        return (jax.grad(function)(*arguments),) * 2

    return lambda *arguments: jax.jacfwd(twice, has_aux=True)(*arguments)[::-1]


def derivative_errors(law, member, parameters, argument, true, dtype):
    def function(shape, x):
        return getattr(build(law, shape[::-1]), member)(x)

    both = jax.jit(jax.vmap(gradient_and_hessian(function)))
    first, second = both(parameters[::-1].T, argument.astype(dtype))
    got = np.concatenate([first, np.reshape(second, (-1, 4))[:, [0, 1, 3]]], axis=1, dtype=float)
    beta = parameters[1].astype(float) if member != "log_prob" else np.ones(len(got))
    weights = beta[:, None] ** np.array([1, 0, 2, 1, 0])
    errors = scaled(got * weights, true * weights, relative=False)
    errors[np.abs(true) > np.finfo(dtype).max / 1e3] = 0
    columns = ([0], [2]) if law.startswith("NC") else ([0, 1], [2, 3, 4])
    return {
        f"{member}: {order}": errors[:, c].max(axis=1)
        for order, c in zip(("first", "second"), columns, strict=True)
    }


def special_derivative_errors(member, arguments, true):
    """For a special function: its gradient, then its Hessian's upper triangle by rows."""

    def function(point):
        return getattr(ncjax.special, member)(*point)

    first, second = jax.jit(jax.vmap(gradient_and_hessian(function)))(arguments.T)
    got = first, np.asarray(second)[:, *np.triu_indices(len(arguments))]
    parts = zip(("first", "second"), got, np.split(true, [len(arguments)], axis=1), strict=True)
    return {
        f"{member}: {order}": scaled(np.asarray(values), truth, relative=False).max(axis=1)
        for order, values, truth in parts
    }


def measure(law, member, dtype, table=False):
    """Each quantity's peak error, with the row at which it occurs."""
    parameters, argument, true = groups()[law, member]
    info = np.finfo(dtype)
    relative = not (member.startswith("log") or member in ("entropy", "characteristic_function"))
    if member == "characteristic_function" and true.ndim == 2:
        true = true[:, 0] + 1j * true[:, 1]
    size = np.abs(true if true.ndim == 1 else true[:, 1])
    keep = (size < info.max / 16) & (
        (size > 16 * info.tiny) | (not relative) | (member == "excess_kurtosis")
    )
    if argument[0] is not None:
        keep &= (np.abs(argument) > 16 * info.tiny) & (argument.astype(dtype) == argument)
    if table:  # A table for each row is costly, and one in five still meets every law.
        keep &= np.arange(len(keep)) % 5 == 0
    parameters, argument, true = parameters[keep].T.astype(dtype), argument[keep], true[keep]
    if member.endswith("derivatives") and law == "special":
        errors = special_derivative_errors(member.split()[0], parameters, true)
    elif member.endswith("derivatives"):
        errors = derivative_errors(law, member.split()[0], parameters, argument, true, dtype)
    else:
        got = np.asarray(evaluate(law, member, parameters, argument, dtype, table))
        assert got.real.dtype == dtype
        errors = {member: scaled(got, true, relative)}
    return {
        name: (
            float(error.max()),
            (parameters[:, error.argmax()].tolist(), argument[error.argmax()]),
        )
        for name, error in errors.items()
    }


def cases():
    """Every law and member, and whether to take the path for shared parameters."""
    tabled = ("survival_function", "inverse_survival_function", "log_survival_function", "cdf")
    for law, member in groups():
        yield law, member, False
        if member in tabled:
            yield law, member, True


if __name__ == "__main__":
    peaks = collections.defaultdict(lambda: [0.0, 0.0])
    for column, dtype in enumerate((np.float64, np.float32)):
        with jax.enable_x64(dtype == np.float64):
            for law, member, table in cases():
                for name, (error, _) in measure(law, member, dtype, table).items():
                    peaks[name][column] = max(peaks[name][column], error)
    print("| Quantity | float64 | float32 |\n|---|---|---|")
    for name, (double, single) in peaks.items():
        member, _, order = name.partition(":")
        label = f"`{member}`" + f",{order} derivatives" * bool(order)
        print(f"| {label} | {double:.0e} | {single:.0e} |")
