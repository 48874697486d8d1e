"""GARCH as plain loops, with SciPy's densities and quadrature."""

import numpy as np
from scipy import integrate, stats


def variances(y, mu, omega, arch, garch, leverage=0.0, start=None):
    """Those of T + 1 days. The default start is the fit's."""
    start = np.nanmean((y - mu) ** 2) if start is None else start
    persistence = arch + leverage / 2 + garch
    h, has_begun = [omega + persistence * start], False
    for e in y - mu:
        has_begun |= not np.isnan(e)
        if np.isnan(e):
            h.append(omega + persistence * h[-1] if has_begun else h[-1])
        else:
            h.append(omega + (arch + leverage * (e < 0)) * e * e + garch * h[-1])
    return np.array(h)


def log_density(z, df=None, beta=None, skew=0.0):
    """The normal, t or N-t, with its sides stretched, at mean 0 and variance 1."""
    if df is None:
        return stats.norm.logpdf(z)
    if beta is None and not skew:
        return stats.t.logpdf(z, df, scale=np.sqrt((df - 2) / df))

    def log_kernel(x):
        square, b = (x / (1 + skew * np.sign(x))) ** 2, beta or 0.0
        return -b * square / 2 - (df + 1) / 2 * np.log1p((1 - b) * square)

    def integral(power):
        def integrand(x):
            return x**power * np.exp(log_kernel(x))

        halves = (-np.inf, 0), (0, np.inf)
        return sum(integrate.quad(integrand, *half, epsabs=0, epsrel=1e-12)[0] for half in halves)

    mass, first, second = map(integral, range(3))
    stddev = np.sqrt(second / mass - (first / mass) ** 2)
    return log_kernel(first / mass + stddev * z) + np.log(stddev / mass)


def terms(y, df=None, beta=None, skew=0.0, **dynamics):
    """Each day's log-likelihood, and zero for a missing one."""
    h = variances(y, **dynamics)[:-1]
    z = np.nan_to_num(y - dynamics["mu"]) / np.sqrt(h)
    return np.where(np.isnan(y), 0, log_density(z, df, beta, skew) - np.log(h) / 2)


def path(rng, shape, omega=0.05, arch=0.1, garch=0.85, leverage=0.0, mu=0.03, df=6.0):
    """Series with t shocks, whose days are the last axis."""
    z = rng.standard_t(df, shape) * np.sqrt((df - 2) / df)
    y, h = np.empty(shape), omega / (1 - arch - leverage / 2 - garch)
    for day in range(y.shape[-1]):
        y[..., day] = e = np.sqrt(h) * z[..., day]
        h = omega + (arch + leverage * (e < 0)) * e * e + garch * h
    return mu + y


def with_gaps(y):
    """A late start, single days and a long gap that are missing, and an early end."""
    y = y.copy()
    y[..., :7] = y[..., 30::41] = y[..., 100:125] = y[..., -3:] = np.nan
    return y


def slopes(function, point, steps):
    """Central differences of a function of a dict, along a new first axis in the dict's order."""

    def along(name):
        up, down = (function(point | {name: point[name] + s * steps[name]}) for s in (1, -1))
        return (up - down) / (2 * steps[name])

    return np.array([along(name) for name in point])
