"""Errors against the table. `python -m tests.truth.errors` prints the peaks for the manual."""

import collections
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np

import ncjax
from tests.truth.make import TABLE

# float64 and float32. A second derivative in float32 need only be finite.
BUDGETS = {"log_prob": (1e-12, 2e-5), "first": (1e-8, 2e-3), "second": (1e-6, 1e30)}
OTHER_BUDGET = (1e-10, 1e-4)
# Enough points to a law that the tails are read from a table.
MANY = 8192


def budget(name, dtype):
    return BUDGETS.get(name.split(":")[-1].strip(), OTHER_BUDGET)[dtype == np.float32]


@functools.cache
def groups():
    """The table's rows, as columns of parameters, arguments and values by law and member."""
    rows = collections.defaultdict(list)
    for line in TABLE.read_text().splitlines():
        law, parameters, member, argument, value = json.loads(line)
        row = parameters, argument, value
        rows[law, member].append(row)
        if law == "NormalT" and parameters[1] == 0:
            rows["StudentT", member].append(row)
        if law == "NormalT" and parameters[0] in (1, 3, 199) and member.startswith("log_prob"):
            rows[f"NC {(int(parameters[0]) + 1) // 2}", member].append(row)
    return {
        key: [np.array(column) for column in zip(*found, strict=True)]
        for key, found in rows.items()
    }


def build(law, parameters):
    name, _, size = law.partition(" ")
    if name == "NC":
        return ncjax.NC(int(size), parameters[1])
    if name == "StudentT":
        return ncjax.StudentT(parameters[0], scale=parameters[0] ** -0.5)
    if name == "MultivariateNormalT":
        identity = np.eye(int(size), dtype=parameters[0].dtype)
        return ncjax.MultivariateNormalT(*parameters, 0 * identity[0], identity)
    return getattr(ncjax, name)(*parameters)


def evaluate(law, member, parameters, argument, dtype, table):
    if law == "special":
        return getattr(ncjax.special, member)(*parameters)
    if table:
        method = getattr(build(law, parameters[..., None]), member)
        return method(np.repeat(argument.astype(dtype)[:, None], MANY, axis=1))[:, 0]
    built = build(law, parameters)
    method = getattr(built, member)
    if argument[0] is None:
        return method()[:, 0, 0] if member == "covariance" else method()
    if member == "moment":
        return method(int(argument[0]))
    if built.event_shape:
        argument = argument[:, None] * np.eye(*built.event_shape)[:1]
    return method(argument.astype(dtype))


def scaled(got, true, relative):
    with np.errstate(all="ignore"):
        size = np.where(true == 0, 1, np.abs(true)) if relative else np.maximum(1, np.abs(true))
        return np.nan_to_num(np.where(got == true, 0, np.abs(got - true) / size), nan=np.inf)


def derivative_errors(law, member, parameters, argument, true, dtype):
    def function(shape, x):
        return getattr(build(law, shape[::-1]), member)(x)

    def both(shape, x):
        return jax.grad(function)(shape, x), jax.hessian(function)(shape, x)

    shapes = jnp.asarray(parameters[::-1].T)
    first, second = jax.jit(jax.vmap(both))(shapes, argument.astype(dtype))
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
    if member.endswith("derivatives"):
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
