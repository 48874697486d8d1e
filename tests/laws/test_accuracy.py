"""Every member against the mpmath table, inside the accuracy budget."""

import pytest

from tests.truth import errors

pytestmark = pytest.mark.optimised
# For each law in `make test`, the methods that it checks. The N-t's tails have the most cases.
QUICK = {
    "NormalT": ("log_prob", "cdf", "survival_function", "log_survival_function", "variance"),
    "NC 2": ("log_prob",),
    "StudentT": ("crps", "entropy"),
    "special": ("log_kernel_integral",),
}


def case(law, member, table):
    """One worker takes all of a law's cases, so that both do not compile its tails at once."""
    is_quick = not table and member in QUICK.get(law, ())
    marks = [pytest.mark.xdist_group(law)] + [pytest.mark.thorough] * (not is_quick)
    return pytest.param(law, member, table, marks=marks, id=f"{law}-{member}{'-table' * table}")


@pytest.mark.parametrize(("law", "member", "table"), [case(*each) for each in errors.cases()])
def test_within_budget(law, member, table, dtype):
    for name, (error, where) in errors.measure(law, member, dtype, table).items():
        assert error <= errors.budget(name, dtype), f"{name} at {where}"
