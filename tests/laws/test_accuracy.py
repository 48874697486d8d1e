"""Every member against the mpmath table, inside the accuracy budget."""

import pytest

from tests.truth import errors

CHEAP = (
    "log_prob",
    "log_prob derivatives",
    "log_kernel_integral",
    "log_kernel_integral derivatives",
)


def case(law, member, table):
    quick = not table and (law == "NormalT" or member in CHEAP) and member != "survival_function"
    marks = () if quick else pytest.mark.thorough
    return pytest.param(law, member, table, marks=marks, id=f"{law}-{member}{'-table' * table}")


@pytest.mark.parametrize(("law", "member", "table"), [case(*each) for each in errors.cases()])
def test_within_budget(law, member, table, dtype):
    for name, (error, where) in errors.measure(law, member, dtype, table).items():
        assert error <= errors.budget(name, dtype), f"{name} at {where}"
