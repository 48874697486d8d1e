"""The laws in mpmath, from their definitions alone. Nothing here imports ncjax."""

import functools
import itertools

import mpmath as mp

mp.mp.dps = 60
NEGLIGIBLE = 130


@functools.cache
def gauss():
    return mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(4, 120)


def rule(log_f, start, end, unit, extra=()):
    """Nodes and weights for exp(log_f) on [start, end], in panels of s = log(1 + (x − start)/unit).

    A panel is halved until the integrand changes by less than e¹² across it.
    """

    def point(s):
        return start + unit * mp.expm1(s)

    @functools.cache
    def height(s):
        return mp.re(log_f(point(s) + unit * mp.mpf(10) ** -25)) + s

    last = mp.log1p((end - start) / unit)
    marks = {mp.log1p((x - start) / unit) for x in extra if start < x < end}
    edges, top = [mp.mpf(0)], max([height(mp.mpf(0)), *map(height, marks)])
    while edges[-1] < last and (edges[-1] < 45 or height(edges[-1]) > top - NEGLIGIBLE):
        edges.append(min(edges[-1] + (1.5 if edges[-1] < 45 else edges[-1] / 2), last))
        top = max(top, height(edges[-1]))

    def panel(a, b):
        heights = [height(s) for s in (a, (a + b) / 2, b)]
        if max(heights) < top - NEGLIGIBLE:
            return []
        if max(heights) - min(heights) > 12 and b - a > 1e-20 and b > 1e-3:
            return panel(a, (a + b) / 2) + panel((a + b) / 2, b)
        logs = [((a + b + (b - a) * node) / 2, (b - a) * weight / 2) for node, weight in gauss()]
        return [(point(s), weight * unit * mp.exp(s)) for s, weight in logs]

    return [pair for ends in itertools.pairwise(sorted({*edges, *marks})) for pair in panel(*ends)]


class Half:
    """The density ∝ exp(log_k) on x ≥ 0, whose moments exist below the order `power`."""

    def __init__(self, log_k, unit, power):
        self.log_k, self.unit, self.power = log_k, unit, power
        self.masses = self.weighted(0, mp.inf)
        self.mass = mp.fsum(mass for _, mass in self.masses)

    def weighted(self, start, end, log_weight=lambda x: 0, extra=(), unit=None):
        def log_f(x):
            return self.log_k(x) + log_weight(x)

        if unit is None:
            slope = abs(mp.diff(log_f, start, h=start * 1e-20)) if start else 0
            unit = 1 / (slope + 1 / (start + self.unit))
        return [(x, w * mp.exp(log_f(x))) for x, w in rule(log_f, start, end, unit, extra)]

    def share(self, *args, **kwargs):
        return mp.fsum(mass for _, mass in self.weighted(*args, **kwargs)) / self.mass

    def moment(self, k):
        return self.share(0, mp.inf, lambda x: k * mp.log(x)) if k < self.power else mp.inf

    def entropy(self):
        mean_log = mp.fsum(mass * self.log_k(x) for x, mass in self.masses) / self.mass
        return mp.log(self.mass) - mean_log

    def mgf(self, t, peaks=()):
        return self.share(0, mp.inf, lambda x: t * x, peaks, min(self.unit, 1 / abs(t)))

    def characteristic_function(self, t):
        ray = mp.expjpi(mp.mpf(1) / 10)

        def log_f(r):
            return 1j * t * ray * r + self.log_k(ray * r)

        nodes = rule(log_f, 0, mp.inf, min(self.unit, 1 / t))
        return ray * mp.fsum(w * mp.exp(log_f(r)) for r, w in nodes) / self.mass

    def mean_minimum(self):
        """∫ S², with S summed from the far end between neighbouring nodes."""
        nodes = sorted(rule(lambda x: 2 * self.log_k(x) + 2 * mp.log(x + 1), 0, mp.inf, self.unit))
        short = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(2, 120)
        tail, total = self.share(nodes[-1][0], mp.inf), 0
        for (b, weight), (a, _) in itertools.pairwise([*nodes[::-1], nodes[0]]):
            total += weight * tail**2
            middle, half = mp.log(a * b) / 2, mp.log(b / a) / 2
            logs = ((middle + half * node, half * w) for node, w in short)
            tail += mp.fsum(w * mp.exp(s + self.log_k(mp.exp(s))) for s, w in logs) / self.mass
        return total


def normal_t(df, beta, dimension=1):
    gamma = (df + dimension) / 2

    def log_k(x):
        shell = (dimension - 1) * mp.log(x) if dimension > 1 else 0
        return shell - beta * x * x / 2 - gamma * mp.log(1 + (1 - beta) * x * x)

    return Half(log_k, 1 / mp.sqrt(1 + 2 * abs(gamma) * (1 - beta)), mp.inf if beta else df)


def normal_t_scores(df, beta, x):
    """The derivatives of log k(x): by β, df, β twice, β and df, and df twice."""
    base, gamma = 1 + (1 - beta) * x * x, (df + 1) / 2
    return [
        x * x * (gamma / base - 0.5),
        -mp.log(base) / 2,
        gamma * x**4 / base**2,
        x * x / base / 2,
        0,
    ]


def log_integral_derivatives(df, beta, masses):
    """The same five derivatives of the logarithm of an integral of k."""
    sums = [0] * 6
    for x, mass in masses:
        b, d, bb, bd, _ = normal_t_scores(df, beta, x)
        terms = (1, b, d, bb + b * b, bd + b * d, d * d)
        sums = [total + mass * term for total, term in zip(sums, terms, strict=True)]
    b, d, bb, bd, dd = (total / sums[0] for total in sums[1:])
    return [b, d, bb - b * b, bd - b * d, dd - d * d]


def tilted_peaks(df, beta, t):
    """Where exp(tx)·k(x) is stationary."""
    c = 1 - beta
    cubic = [beta * c, -t * c, beta + (df + 1) * c, -t] if c else [1, -t]
    roots = mp.polyroots(cubic, maxsteps=500, extraprec=300)
    return [mp.re(root) for root in roots if mp.re(root) > 0]


def exp_lomax(gamma, beta):
    def log_k(x):
        return -beta * x - gamma * mp.log(1 + (1 - beta) * x)

    return Half(log_k, 1 / (1 + abs(gamma) * (1 - beta)), mp.inf if beta else gamma - 1)


def double_t(df1, df2, scale1, scale2):
    factors = (df1, scale1), (df2, scale2)

    def log_k(x):
        return -sum((df + 1) / 2 * mp.log(1 + (x / scale) ** 2 / df) for df, scale in factors)

    unit = min(scale * mp.sqrt(df / (df + 1)) for df, scale in factors)
    return Half(log_k, unit, df1 + df2 + 1)


def _r_masses(a, beta, gamma):
    """A start near zero, where R(a)'s integrand may be singular, and nodes and masses beyond it."""

    def log_k(t):
        return -beta * t / 2 - gamma * mp.log(1 + (1 - beta) * t)

    start = mp.mpf(10) ** -25
    marks = [mp.exp(s) for s in range(-12, 36)]
    nodes = rule(lambda t: (a - 1) * mp.log(t) + log_k(t), start, mp.mpf(10) ** 2000, start, marks)
    return start, [(t, w * t ** (a - 1) * mp.exp(log_k(t))) for t, w in nodes]


def log_r(a, beta, gamma):
    """log R(a), with the closed form of a power below the start."""
    start, masses = _r_masses(a, beta, gamma)
    return mp.log(mp.fsum(mass for _, mass in masses) + start**a / a)


def log_r_derivatives(a, beta, gamma):
    """The gradient of log R in (a, β, γ), then its Hessian's upper triangle by rows.

    With g the logarithm of the integrand, they are E[∇g] and Cov[∇g] + E[∇²g].
    """
    start, masses = _r_masses(a, beta, gamma)
    # Below the start, log t is log(start) less an exponential variable of mean 1/a. Two equal
    # masses, at 0 and 2/a below, have that mean and variance.
    masses += [(start * mp.exp(-depth / a), start**a / a / 2) for depth in (0, 2)]
    pairs = list(itertools.combinations_with_replacement(range(3), 2))

    def terms(t):
        base = 1 + (1 - beta) * t
        first = [mp.log(t), t * (gamma / base - 0.5), -mp.log(base)]
        second = {(1, 1): gamma * (t / base) ** 2, (1, 2): t / base}
        return [*first, *(first[i] * first[j] + second.get((i, j), 0) for i, j in pairs)]

    weights = [mass for _, mass in masses]
    columns = zip(*(terms(t) for t, _ in masses), strict=True)
    means = [mp.fdot(weights, column) / mp.fsum(weights) for column in columns]
    return means[:3] + [means[3 + k] - means[i] * means[j] for k, (i, j) in enumerate(pairs)]
