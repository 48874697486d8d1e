"""How often 95% intervals hold the truth, and how often a 5% test rejects it. Nothing is timed.

python -m benchmarks.coverage [shape | regression | size]
"""

import sys
import warnings

import jax
import numpy as np

import ncjax
from benchmarks.timing import heading, row

SERIES = 4000
# These refit each series hundreds of times.
SIMULATED_SERIES, DRAWS = 1000, 199


def per_cent(holds):
    return f"{100 * np.mean(holds):.1f}"


def covers(lower, upper, truth):
    """An interval that is NaN does not."""
    return per_cent((np.asarray(lower) <= truth) & (truth <= np.asarray(upper)))


def shape():
    heading("β", "`profile`", "`bootstrap`", "`conf_int`")
    for seed, beta in enumerate((0.02, 0.1, 0.5)):
        data = np.asarray(ncjax.NC(2, beta).sample(jax.random.key(seed), (SERIES, 100)))
        result = ncjax.fit(data, "nc2")
        found = ncjax.profile(data, "nc2", "beta")
        drawn = ncjax.bootstrap(result[:SIMULATED_SERIES], jax.random.key(9), DRAWS)
        row(
            str(beta),
            covers(found.lower, found.upper, beta),
            covers(drawn.lower["beta"], drawn.upper["beta"], beta),
            covers(*result.conf_int()["beta"], beta),
        )


def regression():
    """A slope on one normal covariate, with errors from the family that is fitted."""
    heading("Family", "Points", "`conf_int`", "`conf_int`, robust")
    rng = np.random.default_rng(0)
    for family, law in (("normal", ncjax.NC(1, 1.0)), ("nc2", ncjax.NC(2, 0.1))):
        for count in (10, 20, 50):
            x = rng.normal(size=(SERIES, count, 1))
            y = x[..., 0] + np.asarray(law.sample(jax.random.key(count), (SERIES, count)))
            intervals = [
                ncjax.fit(y, family, covariates=x, cov_type=kind).conf_int()["coef"]
                for kind in ("observed", "robust")
            ]
            row(f"`{family}`", str(count), *(covers(*ends, 1.0) for ends in intervals))


def size():
    heading("Family", "Drawn from", "Rejected at 5%", "at 10%")
    for family, law in (
        ("nc2", ncjax.NC(2, 0.02)),
        ("nc2", ncjax.NC(2, 0.5)),
        ("t", ncjax.StudentT(4.0)),
        ("normal", ncjax.StudentT(4.0)),
    ):
        data = law.sample(jax.random.key(0), (SIMULATED_SERIES, 100))
        p_value = np.asarray(
            ncjax.goodness_of_fit(data, family, jax.random.key(1), draws=DRAWS).p_value
        )
        row(f"`{family}`", repr(law), per_cent(p_value <= 0.05), per_cent(p_value <= 0.1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    for part in (shape, regression, size):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
