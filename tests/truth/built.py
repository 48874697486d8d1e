"""Laws built from laws, in mpmath. `python -m tests.truth.built` writes their table.

A law is a line of Python that means the same here and in ncjax. Nothing here imports ncjax.
"""

import functools
import itertools
import json
import math
import pathlib

import mpmath as mp

from tests.truth import oracle

TABLE = pathlib.Path(__file__).with_name("built.jsonl")


class Law:
    """A density on [low, high] that is smooth between its `marks`, and no narrower than `width`."""

    low, high = -mp.inf, mp.inf

    def masses(self, start=-mp.inf, end=mp.inf, log_weight=lambda x: 0, marks=()):
        start, end = max(start, self.low), min(end, self.high)
        if start >= end:
            return []
        cuts = sorted({start, end, *(x for x in (*self.marks, *marks) if start < x < end)})
        found = []
        for a, b in itertools.pairwise(cuts):
            for origin, sign in ((a, 1), (b, -1)):
                if mp.isfinite(origin):

                    def log_f(d, origin=origin, sign=sign):
                        return self.log_prob(origin + sign * d) + log_weight(origin + sign * d)

                    nodes = oracle.rule(log_f, 0, (b - a) / 2, self.width)
                    found += [(origin + sign * d, w * mp.exp(log_f(d))) for d, w in nodes]
        return found

    def mass(self, *args, **kwargs):
        return mp.fsum(mass for _, mass in self.masses(*args, **kwargs))

    @functools.cached_property
    def whole(self):
        return self.masses()

    def expect(self, f):
        return mp.fsum(mass * f(x) for x, mass in self.whole)

    def prob(self, x):
        return mp.exp(self.log_prob(x)) if self.low <= x <= self.high else mp.mpf(0)

    def cdf(self, x):
        return self.mass(end=x)

    def survival_function(self, x):
        return self.mass(start=x)

    def log_cdf(self, x):
        return mp.log(self.cdf(x))

    def log_survival_function(self, x):
        return mp.log(self.survival_function(x))

    def mean(self):
        return self.expect(lambda x: x)

    def central(self, order):
        mean = self.mean()
        return self.expect(lambda x: (x - mean) ** order)

    def variance(self):
        return self.central(2)

    def skewness(self):
        return self.central(3) / self.central(2) ** 1.5

    def excess_kurtosis(self):
        return self.central(4) / self.central(2) ** 2 - 3

    def entropy(self):
        return -self.expect(self.log_prob)

    def kl_divergence(self, other):
        nodes = Law.masses(Narrowed(self, other.width), marks=other.marks)
        return mp.fsum(mass * (self.log_prob(x) - other.log_prob(x)) for x, mass in nodes)

    def log_mgf(self, t):
        peaks = [t * reach for reach in self.reaches]
        return mp.log(self.mass(log_weight=lambda x: t * x, marks=peaks))

    def characteristic_function(self, t):
        """For a law that ends within 200."""
        return mp.fsum(
            m * mp.expj(t * x) for x, m in self.masses(-200, 200, marks=range(-200, 200, 8))
        )

    def excess_below(self, x):
        return mp.fsum(mass * (x - at) for at, mass in self.masses(end=x))

    @functools.cached_property
    def half_spread(self):
        """E|X − X′|/2 = E[X·(2F − 1)], with F summed between neighbouring nodes."""
        short = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(2, 120)
        nodes = sorted(self.whole)
        cdf, total = self.cdf(nodes[0][0]), 0
        for (a, mass), (b, _) in itertools.pairwise([*nodes, nodes[-1]]):
            total += mass * a * (2 * cdf - 1)
            cdf += (b - a) / 2 * mp.fsum(w * self.prob((a + b + (b - a) * u) / 2) for u, w in short)
        return total

    def crps(self, y):
        return 2 * self.excess_below(y) - y + self.mean() - self.half_spread


class Narrowed(Law):
    def __init__(self, law, width):
        vars(self).update(low=law.low, high=law.high, marks=law.marks, log_prob=law.log_prob)
        self.width = min(width, law.width)


@functools.cache
def _half(kind, power, beta):
    return kind(mp.mpf(power), mp.mpf(beta))


class TwoPieceT(Law):
    def __init__(self, df, beta, loc, left, right):
        self.half, self.loc, self.sides = _half(oracle.normal_t, df, beta), loc, (left, right)
        self.marks, self.width = [loc], self.half.unit * min(left, right)
        self.reaches = [right**2 / beta] if beta else []
        self.log_normaliser = mp.log(self.half.mass * (left + right))

    def log_prob(self, x):
        return (
            self.half.log_k(mp.mpf(abs(x - self.loc)) / self.sides[x > self.loc])
            - self.log_normaliser
        )


def NormalT(df, beta, loc=0, scale=1):
    if isinstance(loc, list):
        return list(map(NormalT, df, beta, loc, scale))
    return TwoPieceT(df, beta, loc, scale, scale)


def TwoPiece(base, left, right):
    base.sides, base.width = (left, right), base.half.unit * min(left, right)
    base.log_normaliser = mp.log(base.half.mass * (left + right))
    return base


class ExpLomax(Law):
    low, marks, reaches = 0, (), ()

    def __init__(self, gamma, beta):
        self.half = _half(oracle.exp_lomax, gamma, beta)
        self.width = self.half.unit

    def log_prob(self, x):
        return self.half.log_k(mp.mpf(x)) - mp.log(self.half.mass)


class Truncated(Law):
    def __init__(self, base, low, high):
        self.base, self.low, self.high = base, max(low, base.low), min(high, base.high)
        self.marks, self.width, self.reaches = base.marks, base.width, base.reaches
        self.log_mass = mp.log(base.mass(low, high))

    def log_prob(self, x):
        return self.base.log_prob(x) - self.log_mass


class Mixture(Law):
    def __init__(self, parts, logits):
        self.parts, total = parts, mp.fsum(map(mp.exp, logits))
        self.weights, self.width = [mp.exp(x) / total for x in logits], min(p.width for p in parts)
        self.marks, self.reaches = (
            [x for p in parts for x in getattr(p, name)] for name in ("marks", "reaches")
        )

    def log_prob(self, x):
        return mp.log(mp.fdot(self.weights, [part.prob(x) for part in self.parts]))


class Sum:
    """Two draws by convolution. More need the t's or NC(1)'s characteristic function."""

    def __init__(self, base, n, cf=None):
        self.base, self.n, self.cf = base, n, cf

    def _fourier(self, f, x):
        end = next(t for t in (1.25**k / 1024 for k in range(99)) if self.cf(t) ** self.n < 1e-20)
        edges = {
            0,
            *(end / 2**k for k in range(80)),
            *mp.linspace(0, end, int(end * abs(x) / 12) + 8),
        }
        pairs = itertools.pairwise(sorted(edges))
        nodes = (
            ((a + b + (b - a) * u) / 2, (b - a) * w / 2)
            for a, b in pairs
            for u, w in oracle.gauss()
        )
        return mp.fsum(w * self.cf(t) ** self.n * f(t) for t, w in nodes) / mp.pi

    def prob(self, x):
        if self.cf:
            return self._fourier(lambda t: mp.cos(t * x), x)
        base = self.base
        return base.mass(
            x - base.high, x - base.low, lambda u: base.log_prob(x - u), [x - m for m in base.marks]
        )

    def cdf(self, x):
        return 0.5 + self._fourier(lambda t: mp.sin(t * x) / t, x)


def student_cf(df):
    """That of NormalT(df, 0)."""
    order = mp.mpf(df) / 2
    return functools.cache(lambda t: 2 * (t / 2) ** order * mp.besselk(order, t) / mp.gamma(order))


def nc1_cf(beta):
    root = mp.sqrt(beta / (1 - mp.mpf(beta)))

    @functools.cache
    def cf(t):
        tau = t / mp.sqrt(1 - mp.mpf(beta))
        return mp.fsum(mp.exp(-s) * mp.ncdf(s / root - root) for s in (tau, -tau)) / (
            2 * mp.ncdf(-root)
        )

    return cf


class Coordinate:
    """The radius times one coordinate of a direction, whose square has a beta law."""

    def __init__(self, df, beta, p):
        self.p, self.radius = p, oracle.normal_t(mp.mpf(df), mp.mpf(beta), p)

    def _beyond(self, x, f):
        """E[f(1 − x²/R², R); R > x], in s = √(R² − x²), which removes the singularity at x."""
        x, log_k = mp.mpf(x), self.radius.log_k

        def log_f(s):
            return log_k(mp.hypot(x, s)) + mp.log(s / mp.hypot(x, s))

        nodes = oracle.rule(log_f, 0, mp.inf, min(self.radius.unit, x, 1 / x))
        terms = (
            w * mp.exp(log_f(s)) * f(s * s / (x * x + s * s), mp.hypot(x, s)) for s, w in nodes
        )
        return mp.log(mp.fsum(terms) / self.radius.mass)

    def log_prob(self, x):
        a = mp.mpf(self.p - 1) / 2
        return self._beyond(x, lambda rest, r: rest ** (a - 1) / r) - mp.log(mp.beta(a, 0.5))

    def log_survival_function(self, x):
        a = mp.mpf(self.p - 1) / 2
        return self._beyond(x, lambda rest, _: mp.betainc(a, 0.5, 0, rest, regularized=True) / 2)


NAMES = {"inf": math.inf} | {
    f.__name__: f for f in (NormalT, TwoPiece, ExpLomax, Truncated, Mixture, Sum, Coordinate)
}
SUMMARIES = ("mean", "variance", "skewness", "excess_kurtosis", "entropy")
# Each has points, and arguments of the mgf. Every number is exact in float32.
LAWS = {
    "Truncated(NormalT(3, 0.125), -1, 4)": ([-1 + 2**-20, -0.5, 1, 4 - 2**-12], [-300, 0.5, 20]),
    "Truncated(NormalT(3, 0.125), 200, inf)": ([200 + 2**-12, 200.125, 230], [-4, 1, 40]),
    "Truncated(NormalT(1, 0), -1024, 65536)": ([-1000, 0.5, 4096], [-0.5, 2**-14, 2**-10]),
    "Truncated(NormalT(6, 0), -inf, -64)": ([-1e6, -65], [0.25, 3]),
    "Truncated(NormalT(1, 2**-10), 0, inf)": ([2**-100, 3, 500], [-1, 0.125, 1]),
    "Truncated(NormalT(-4, 0.25), 1, 1 + 2**-10)": ([1 + 2**-12], [5]),
    "Mixture(NormalT([3, 1], [0.125, 0.5], [0, 3], [1, 0.5]), [0, -1])": (
        [-40, -1, 2, 9],
        [-2, 0.5],
    ),
    "Mixture(NormalT([3, 3], [1, 1], [-64, 64], [1, 2**-6]), [0, -12])": (
        [-70, 0, 64, 65],
        [0.125],
    ),
    "Mixture(NormalT([5.5, 1], [0, 2**-10], [0, 0.5], [2**-4, 16]), [2, 0])": (
        [-1e5, 0.25, 90],
        [],
    ),
}
DIVERGENCES = [
    ("NormalT(3, 0)", "NormalT(1, 0, 4096, 2**-10)"),
    ("NormalT(1, 0, 0, 1024)", "NormalT(5, 0, 1, 2**-20)"),
    ("NormalT(3, 1, 0, 2**-16)", "NormalT(1, 0.25, -1e4, 8)"),
    ("NormalT(2.25, 0)", "NormalT(3, 2**-20, 1, 2)"),
    ("NormalT(3, 0.5)", "NormalT(500, 0, 0.5, 2**-12)"),
    ("NormalT(0.5, 0)", "NormalT(7, 0)"),
    ("NormalT(-4, 2**-10)", "NormalT(1000, 0.5)"),
    ("NormalT(3, 0.125)", "NormalT(3, 0.125 + 2**-10)"),
]
INVERTED = [
    (f"Sum(NormalT({df}, 0), {n})", student_cf(df), points)
    for df, n, points in [
        (0.5, 3, [0.5, 40]),
        (1.5, 10, [1, 20, 300]),
        (2.75, 2, [0.25, 3, 30]),
        (2.75, 252, [5, 60, 400]),
        (30.5, 10, [0.5, 2, 3]),
        (4.5, 1000000, [100, 2000, 3000]),
    ]
] + [
    (f"Sum(NormalT(1, {beta}), {n})", nc1_cf(beta), points)
    for beta, n, points in [(2**-20, 5, [2, 200]), (2**-6, 21, [3, 40, 70]), (0.5, 3, [0.5, 6, 9])]
]
CONVOLVED = {
    "Sum(TwoPiece(NormalT(1.5, 0), 0.25, 2), 2)": [-20, -0.25, 0, 1, 300],
    "Sum(TwoPiece(NormalT(3, 0.125), 3, 1), 2)": [-20, -2, 0, 4],
    "Sum(Truncated(NormalT(3, 0.125), -1, inf), 2)": [-2 + 2**-10, -1, 0, 9],
    "Sum(Truncated(NormalT(3, 0), -inf, 4), 2)": [-50, 0, 4, 7.5],
    "Sum(ExpLomax(2.5, 0), 2)": [2**-20, 0.125, 3, 1000],
    "Sum(Mixture(NormalT([3, 3], [1, 0.25], [-8, 8], [0.5, 1]), [0, -1]), 2)": [-16, -7, 0, 17],
}
COORDINATES = [
    (1, 0.25, 3),
    (-1, 2**-40, 2),
    (0.125, 0, 2),
    (3, 0, 10),
    (4, 2**-12, 10),
    (-98, 2**-8, 100),
]
COORDINATES += [(0, 0.5, 100), (900, 0.875, 100), (-2.75, 0.125, 3), (5, 1, 4)]


def rows():
    for text, (points, tilts) in LAWS.items():
        law = eval(text, NAMES)
        yield from ((text, member, None, getattr(law, member)()) for member in SUMMARIES)
        for x in points:
            for member in ("log_prob", "log_cdf", "log_survival_function", "crps"):
                yield text, member, x, getattr(law, member)(mp.mpf(x))
        yield from ((text, "log_mgf", t, law.log_mgf(t)) for t in tilts)
        if abs(law.mean()) + 30 * mp.sqrt(law.variance()) < 150 and "[0, 2**-10]" not in text:
            for t in (0.125, 2):
                yield text, "characteristic_function", t, law.characteristic_function(t)
    for p, q in DIVERGENCES:
        yield p, "kl_divergence", q, eval(p, NAMES).kl_divergence(eval(q, NAMES))
    for text, cf, points in INVERTED:
        law = Sum(None, eval(text, NAMES).n, cf)
        yield from ((text, m, -x, getattr(law, m)(-x)) for x in points for m in ("prob", "cdf"))
    for text, points in CONVOLVED.items():
        law = eval(text, NAMES)
        yield from ((text, "prob", x, law.prob(x)) for x in points)
    for shape in COORDINATES:
        law = Coordinate(*shape)
        for x, member in itertools.product(
            (0.125, 2, 64, 2**24), ("log_prob", "log_survival_function")
        ):
            yield f"Coordinate{shape}", member, x, getattr(law, member)(x)


if __name__ == "__main__":
    with mp.workdps(40), TABLE.open("w") as file:
        for *names, value in rows():
            number = (
                [float(value.real), float(value.imag)]
                if isinstance(value, mp.mpc)
                else float(value)
            )
            print(json.dumps([*names, number]), file=file, flush=True)
