"""Write the table of true values: `python -m tests.truth.make`. It takes a few minutes.

Every argument is exact in float32, so that one table serves both precisions. A row is
[law, parameters, member, argument, value].
"""

import itertools
import json
import pathlib

import mpmath as mp
import numpy as np

from tests.truth import oracle

TABLE = pathlib.Path(__file__).with_name("table.jsonl")
BETAS = (0, 1e-12, 1e-7, 1e-3, 0.05, 0.5, 0.9942, 0.999294, 1 - 1e-6, 1)
# A two-piece law's loc, scale, left_scale and right_scale: skewed each way, and almost not at all.
PLACEMENTS = ((0, 1, 0.3, 2.5), (-1.5, 0.7, 40, 0.9), (0.25, 3, 1, 1.1))
# Left out: the p of two quantiles that miss the budget in float32, as docs/accuracy.md says. They
# lie between the modes of the two-piece law with df = −5 and β = 0.05.
MISSED_QUANTILES = (0.5238069295883179, 0.5238118767738342)


def exact(x):
    return mp.mpf(float(np.float32(x)))


def points(half):
    """Near zero, in the bulk, in the tail, where it nears underflow, and far beyond."""
    shares = itertools.accumulate(mass / half.mass for _, mass in sorted(half.masses))
    median = next(x for (x, _), s in zip(sorted(half.masses), shares, strict=True) if s > 0.5)

    def fallen(depth):
        x = median
        while half.log_k(x) + mp.log(x / half.mass) > -depth and x < 1e30:
            x *= 1.1
        return x

    return sorted(
        {*map(exact, (median / 300, median / 2, 2.5 * median, *map(fallen, (12, 60, 550)), 3e16))}
    )


def shared_rows(half, sides, with_crps):
    """The rows that every univariate law has. `sides` is 2 for a mirrored law."""
    for x in points(half):
        tail = half.share(x, mp.inf)
        yield "log_prob", x, half.log_k(x) - mp.log(sides * half.mass)
        yield "log_survival_function", x, mp.log(tail / sides)
        yield "survival_function", x, tail / sides
        if sides == 1 and tail > 0.5:
            yield "cdf", x, half.share(0, x)
        # The quantile of a rounded probability, by Newton's method from x.
        p = mp.mpf(float(tail / sides)) if tail < 1e-36 else exact(tail / sides)
        if 1e-300 < p < 0.4999 * (3 - sides):
            for _ in range(2):
                x += (tail - sides * p) * half.mass / mp.exp(half.log_k(x))
                tail = half.share(x, mp.inf)
            yield "inverse_survival_function", p, x
    m = [half.moment(k) if sides == 1 or k % 2 == 0 else 0 for k in range(1, 5)]
    variance = m[1] - m[0] ** 2
    if half.power > 2:
        yield "variance", None, variance
    if half.power > 4:
        fourth = m[3] - 4 * m[0] * m[2] + 6 * m[0] ** 2 * m[1] - 3 * m[0] ** 4
        yield "excess_kurtosis", None, mp.chop(fourth / variance**2 - 3, 1e-20)
    if half.power > 10:
        yield "moment", 10, half.moment(10)
    yield "entropy", None, half.entropy() + mp.log(sides)
    for t in map(exact, (1e-5, 0.3, 9)):
        value = half.characteristic_function(t)
        yield "characteristic_function", t, mp.re(value) if sides == 2 else value
    if with_crps and half.power > 0.6:
        spread = half.mean_minimum() / sides
        for x in points(half)[1:4]:
            capped = x * half.share(x, mp.inf) + half.share(0, x, mp.log)
            yield "crps", x, spread + x - 2 / sides * capped


def normal_t_rows(df, beta, with_crps):
    half = oracle.normal_t(df, beta)
    yield from shared_rows(half, 2, with_crps)
    if not beta:
        return
    crossing = mp.sqrt(2 * beta * max(df + 1, 1) * mp.log(2 / beta))  # Two peaks of like height.
    for t in map(exact, (mp.sqrt(beta) / 2, crossing, 1.2 * crossing, 30)):
        sides = (half.mgf(s, oracle.tilted_peaks(df, beta, s)) for s in (t, -t))
        yield "log_mgf", t, mp.log(sum(sides) / 2)
    whole = oracle.log_integral_derivatives(df, beta, half.masses)
    for x in points(half)[1:5]:
        tail = oracle.log_integral_derivatives(df, beta, half.weighted(x, mp.inf))
        for name, part in (
            ("log_prob", oracle.normal_t_scores(df, beta, x)),
            ("log_survival_function", tail),
        ):
            yield f"{name} derivatives", x, [a - b for a, b in zip(part, whole, strict=True)]


def exp_lomax_rows(gamma, beta, with_crps):
    half = oracle.exp_lomax(gamma, beta)
    yield from shared_rows(half, 1, with_crps)
    for t in {exact(-2), exact(beta / 2)} - {0}:
        yield "log_mgf", t, mp.log(half.mgf(t))
    for x in points(half):
        yield "log_hazard", x, half.log_k(x) - mp.log(half.mass * half.share(x, mp.inf))


def two_piece_point_rows(half, loc, units):
    """The density, both tails and their inverses, on each side. `units` is by the side's sign."""
    width = units[-1] + units[1]
    for sign, distance in itertools.product((-1, 1), points(half)):
        x, share = exact(loc + sign * units[sign] * distance), units[sign] / width
        distance = abs(x - loc) / units[sign]
        outer = share * half.share(distance, mp.inf)
        below, above = (outer, 1 - outer)[::-sign]
        log_density = half.log_k(distance) - mp.log(width * half.mass)
        yield "log_prob", x, log_density
        yield "cdf", x, below
        yield "survival_function", x, above
        yield "log_survival_function", x, mp.log(above)
        # The quantile of a rounded probability, by Newton's method from x, if it is still near x.
        p = mp.mpf(float(above)) if above < 1e-36 else exact(above)
        target = p if sign > 0 else 1 - p
        reach = min(outer, abs(x - loc) * mp.exp(log_density)) / 100
        if target > 1e-300 and abs(target - outer) < reach and p not in MISSED_QUANTILES:
            for _ in range(4):
                step = (outer - target) / share * half.mass / mp.exp(half.log_k(distance))
                distance += step
                if abs(step) < 1e-10 * distance:
                    break
                outer = share * half.share(distance, mp.inf)
            else:
                raise ArithmeticError(f"no quantile at {p}")
            yield "inverse_survival_function", p, loc + sign * units[sign] * distance


def two_piece_rows(df, beta, loc, scale, left, right, with_crps):
    """A two-piece N-t: loc + sign·unit·X, with each side as likely as its unit is long."""
    half, units = oracle.normal_t(df, beta), {-1: scale * left, 1: scale * right}
    width = units[-1] + units[1]

    def mixed(function):
        """The mean over the two sides of a function of the signed unit."""
        return sum(unit / width * function(sign * unit) for sign, unit in units.items())

    yield from two_piece_point_rows(half, loc, units)
    m = [half.moment(k) * mixed(lambda unit, k=k: unit**k) for k in range(11) if k < half.power]

    def about(origin, k):
        """E[(Y − origin)ᵏ], from the moments about loc."""
        return sum(mp.binomial(k, j) * m[j] * (loc - origin) ** (k - j) for j in range(k + 1))

    if half.power > 1:
        mean = loc + m[1]
        yield "mean", None, mean
    if half.power > 2:
        yield "variance", None, about(mean, 2)
    if half.power > 3:
        yield "skewness", None, about(mean, 3) / about(mean, 2) ** 1.5
    if half.power > 4:
        yield "excess_kurtosis", None, about(mean, 4) / about(mean, 2) ** 2 - 3
    if half.power > 10:
        yield "moment", 10, about(0, 10)
    yield "entropy", None, half.entropy() + mp.log(width)

    def wave(t):
        value = half.characteristic_function(abs(t))
        return value if t > 0 else mp.conj(value)

    def growth(t):
        return half.mgf(t, oracle.tilted_peaks(df, beta, t))

    for t in map(exact, (-0.3 / width, 9 / width)):
        value = mp.expj(t * loc) * mixed(lambda unit, t=t: wave(t * unit))
        yield "characteristic_function", t, value
    if beta:
        for t in map(exact, (mp.sqrt(beta) / width, -3 / width)):
            yield "log_mgf", t, t * loc + mp.log(mixed(lambda unit, t=t: growth(t * unit)))
    if with_crps and half.power > 0.6:
        # ∫(F − [y ≤ x])² is the square of the outer tail, but for (1 − tail)² between loc and y.
        spread = half.mean_minimum() * mixed(lambda unit: unit**2 / width)
        for sign, distance in itertools.product((-1, 1), points(half)[1:4:2]):
            y = exact(loc + sign * units[sign] * distance)
            distance = abs(y - loc) / units[sign]
            capped = distance * half.share(distance, mp.inf) + half.share(0, distance, mp.log)
            yield "crps", y, spread + abs(y - loc) - 2 * units[sign] ** 2 / width * capped


def kernel_integral_rows(a, beta, gamma):
    if beta:
        yield "log_kernel_integral", None, oracle.log_r(a, beta, gamma)
    # At β = 0 the second derivative in β is finite only where t has a variance.
    if beta or gamma - a > 2:
        yield "log_kernel_integral derivatives", None, oracle.log_r_derivatives(a, beta, gamma)


def multivariate_rows(p, df, beta):
    """For loc = 0 and a unit scale matrix; the argument lies along the first axis."""
    half = oracle.normal_t(df, beta, p)
    log_sphere = mp.log(2 * mp.pi ** (mp.mpf(p) / 2) / mp.gamma(mp.mpf(p) / 2))
    mean_log = mp.fsum(mass * mp.log(x) for x, mass in half.masses) / half.mass
    yield "entropy", None, half.entropy() + (p - 1) * mean_log + log_sphere
    for x in points(half)[::3]:
        yield "log_prob", x, half.log_k(x) - (p - 1) * mp.log(x) - mp.log(half.mass) - log_sphere
    if half.power > 2:
        yield "covariance", None, half.moment(2) / p
    if beta:
        # A uniform direction's transform is a Bessel function, written here as ₀F₁.
        t = exact(mp.sqrt(beta) * 1.5)
        yield (
            "log_mgf",
            t,
            mp.log(half.share(0, 60 / t, lambda x: mp.log(mp.hyp0f1(p / 2, (t * x / 2) ** 2)))),
        )
        waves = (mass * mp.hyp0f1(p / 2, -((t * x / 2) ** 2)) for x, mass in half.masses)
        yield "characteristic_function", t, mp.fsum(waves) / half.mass


def laws():
    """Each law's name and parameters, with its rows."""
    for i, pair in enumerate(
        itertools.product((-5, -2, -1, 0, 0.3, 1, 3, 4.5, 39, 199, 1000), BETAS)
    ):
        df, beta = map(exact, pair)
        if beta or df > 0:
            yield "NormalT", (df, beta), normal_t_rows(df, beta, i % 3 == 0)
    for i, pair in enumerate(
        itertools.product((-2, 0.5, 1, 1.25, 2.635, 12, 501), BETAS[:7] + BETAS[-1:])
    ):
        gamma, beta = map(exact, pair)
        if beta or gamma > 1:
            yield "ExpLomax", (gamma, beta), exp_lomax_rows(gamma, beta, i % 5 == 0)
    for i, (dfs, scale) in enumerate(
        itertools.product(
            ((0.1, 0.2), (1, 3), (1000, 0.5), (4, 60), (1000, 1000)), (1e-4, 0.3, 1, 40, 1e4)
        )
    ):
        parameters = [*map(exact, (*dfs, 0, 1, scale))]
        half = oracle.double_t(*parameters[:2], *parameters[3:])
        yield "DoubleT", parameters, shared_rows(half, 2, i % 4 == 0)
    for p, gamma, beta in itertools.product(
        (3, 100), (-2, 0.75, 1, 52, 501), (0, 1e-12, 1e-3, 0.5, 0.9942, 1)
    ):
        df, beta = exact(2 * gamma - p), exact(beta)
        if beta or df > 0:
            yield f"MultivariateNormalT {p}", (df, beta), multivariate_rows(p, df, beta)
    for a, gamma, beta in itertools.product(
        (0.05, 0.5, 3, 51), (-2, 0.5, 3.25, 501), (0, *BETAS[1::2])
    ):
        arguments = [*map(exact, (a, beta, gamma))]
        yield "special", arguments, kernel_integral_rows(*arguments)
    for i, pair in enumerate(
        itertools.product((-5, 0.3, 3, 4.5, 1000), (0, 1e-12, 0.05, 0.9942, 1))
    ):
        parameters = [*map(exact, (*pair, *PLACEMENTS[i % len(PLACEMENTS)]))]
        if pair[1] or pair[0] > 0:
            yield "TwoPiece", parameters, two_piece_rows(*parameters, i % 4 == 2)


def plain(value):
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, mp.mpc):
        return [float(value.real), float(value.imag)]
    return float(value) if isinstance(value, mp.mpf) else value


if __name__ == "__main__":
    with TABLE.open("w") as file:
        for name, parameters, rows in laws():
            for row in rows:
                print(
                    json.dumps(plain([name, parameters, *row]), separators=(",", ":")),
                    file=file,
                    flush=True,
                )
