"""Reading one of NIST's reference problems in nonlinear regression (public domain)."""

import re
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    formula: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    estimates: np.ndarray
    errors: np.ndarray

    def function(self, xp):
        """The file's own formula as f(x, b1, b2, …), in NumPy or in jax.numpy."""
        names = ", ".join(f"b{i + 1}" for i in range(len(self.estimates)))
        known = {name: getattr(xp, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
        return eval(f"lambda x, {names}: {self.formula}", known)


def read_problem(path):
    text = path.read_text()
    response, formula = re.search(
        r"(log\[y\]|y) +=(.*?)\+ +e\b", text[text.index("Model:") :], re.S
    ).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    formula = formula.replace("x1", "x[0]").replace("x2", "x[1]")
    table = np.loadtxt(re.findall(r"^ +b\d+ =(.*)$", text, re.M), ndmin=2).T
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = y if response == "y" else np.log(y)
    return Problem(formula, np.squeeze(x), y, table[:2], table[2], table[3])
