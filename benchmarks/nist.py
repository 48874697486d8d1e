"""NIST's 27 problems in nonlinear regression, from both starts, beside SciPy's `curve_fit`.

Run it with the folder that holds NIST's `.dat` files:  python -m benchmarks.nist FOLDER
"""

import pathlib
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import ncjax
from benchmarks.timing import heading, row
from tests.curves.nist import read_problem

jax.config.update("jax_enable_x64", True)


def digits(got, true):
    with np.errstate(all="ignore"):
        return np.nan_to_num(-np.log10(np.max(np.abs(got / true - 1))), nan=0, posinf=16)


def by_scipy(problem, start):
    try:
        return optimize.curve_fit(problem.function(np), problem.x, problem.y, start)
    except RuntimeError:
        return np.full(len(start), np.nan), np.diag(np.full(len(start), np.nan))


def by_ncjax(problem, start):
    return ncjax.curve_fit(problem.function(jnp), problem.x, problem.y, start, "normal")


warnings.simplefilter("ignore")
scores = {"`ncjax.curve_fit`": [], "SciPy's `curve_fit`": []}
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.dat")):
    problem = read_problem(path)
    for number, start in enumerate(problem.starts, 1):
        ours = by_ncjax(problem, start)
        for own, (estimates, covariance) in zip(
            scores.values(), (ours, by_scipy(problem, start)), strict=True
        ):
            errors = np.sqrt(np.abs(np.diag(covariance)))
            # Lanczos1's certified errors are those of rounding in higher precision.
            of_errors = np.inf if path.stem == "Lanczos1" else digits(errors, problem.errors)
            own.append((digits(estimates, problem.estimates), of_errors))
        if (score := scores["`ncjax.curve_fit`"][-1])[0] < 6 or score[1] < 4 or not ours.converged:
            status = ncjax.Status(int(ours.status)).name
            print(
                f"{path.stem}, start {number}: {np.round(score, 1)} digits, {status}, {ours.steps}"
            )

heading("Fitted by", "Right to 4 digits", "To 6", "Fewest digits in their errors")
for name, own in scores.items():
    estimates, errors = np.array(own).T
    row(name, *(str(sum(estimates >= d)) for d in (4, 6)), f"{errors[estimates >= 4].min():.1f}")
