"""Laws built from laws, against their mpmath table and against direct convolution."""

import collections
import json
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ncjax
from tests.truth.built import TABLE
from tests.truth.errors import budget, scaled

pytestmark = [pytest.mark.optimised, pytest.mark.thorough]
ROWS = collections.defaultdict(list)
for line in TABLE.read_text().splitlines():
    text, member, argument, value = json.loads(line)
    ROWS[text.partition("(")[0], member].append((text, argument, value))


def coordinate(df, beta, p):
    dtype = ncjax.NC(1, 0.5).beta.dtype
    identity = np.eye(p, dtype=dtype)
    return ncjax.MultivariateNormalT(df, beta, 0 * identity[0], identity).project(identity[0])


def build(text):
    return eval(text, vars(ncjax) | {"inf": math.inf, "Coordinate": coordinate})


def evaluate(text, member, argument):
    arguments = (
        [] if argument is None else [build(argument) if isinstance(argument, str) else argument]
    )
    return np.asarray(getattr(build(text), member)(*arguments))


def allowed(kind, text, member, argument, dtype):
    """The budget, but for a sum's own and for what docs/accuracy.md says of truncation."""
    if kind == "Sum":
        return 1e-9 if dtype == np.float64 else budget("log_prob", dtype)
    least = budget(member, dtype)
    if kind == "Truncated":
        law = build(text)
        inside = np.clip(dtype(0), law.low.item(), law.high.item())
        log_mass = float(law.base.log_prob(inside)) - float(law.log_prob(inside))
        assert np.isfinite(log_mass)
        return least + 8 * np.finfo(dtype).eps * abs(log_mass)
    return least


@pytest.mark.parametrize(
    ("kind", "member"), [pytest.param(*key, marks=pytest.mark.xdist_group(key[0])) for key in ROWS]
)
def test_within_budget(kind, member, dtype):
    relative = member in ("mean", "variance", "crps")
    missed = []
    for text, argument, true in ROWS[kind, member]:
        true = complex(*true) if isinstance(true, list) else true
        got = evaluate(text, member, argument)
        assert got.real.dtype == dtype
        error = scaled(got, np.asarray(true), relative)
        if not error <= allowed(kind, text, member, argument, dtype):
            missed.append(f"{text} at {argument}: {got} for {true}, {error:.0e}")
        if (kind, member) == ("Sum", "cdf") and true >= 1e-6 and dtype == np.float64:
            assert_allclose(got, true, rtol=1e-4)
    assert not missed, "\n".join(missed)


def convolved(df, beta, n):
    """Points, with the density and the upper tail. The trapezoid rule is exact to rounding here."""
    step = 1 / 8
    x = np.arange(-600, 600 + step, step)
    power = np.exp(-beta * x * x / 2) * (1 + (1 - beta) * x * x) ** (-(df + 1) / 2)
    total, power = (x == 0).astype(float), power / power.sum()
    for bit in bin(n)[:1:-1]:
        total = np.convolve(total, power, "same") if bit == "1" else total
        power = np.convolve(power, power, "same")
    kept = (x > 0) & (x < 300) & (total > 1e-250)
    return x[kept], total[kept] / step, (np.cumsum(total[::-1])[::-1] - total / 2)[kept]


@pytest.mark.xdist_group("Sum")
@pytest.mark.parametrize(
    ("df", "beta", "n"),
    [
        (3, 0.1, 10),
        (3, 0.002, 10),
        (3, 0.01, 252),
        (1, 0.3, 2),
        (-4, 0.3, 5),
        (9, 0, 21),
        (30, 0, 21),
    ],
)
def test_a_sum_far_out(df, beta, n):
    x, density, tail = convolved(df, beta, n)
    law = ncjax.Sum(ncjax.NormalT(df, beta), n)
    log_density, log_tail = np.asarray(law.log_prob(x)), np.asarray(law.log_survival_function(x))
    assert_allclose(np.exp(log_density), density, rtol=0, atol=1e-9)
    assert np.all(np.diff(log_tail) < 0)
    far = tail < 1e-6
    stated = 0.05 if beta else 0.2
    assert_allclose(
        [log_density[far], log_tail[far]], np.log([density[far], tail[far]]), rtol=stated
    )
