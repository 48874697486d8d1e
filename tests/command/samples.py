"""Small inputs that hold the same four prices."""

import numpy as np

DAYS = ["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02"]
PRICES = [10, 11, 10.5, 12]
RETURNS = 100 * np.diff(np.log(PRICES))


def table(header, row, labels=DAYS, newest_first=False):
    """In `row`, {d} is a label, {p} a price, {q} another and {i} counts from 1."""
    rows = [
        row.format(d=d, p=p, q=300 / p, i=i) + "\n"
        for i, (d, p) in enumerate(zip(labels, PRICES, strict=True), 1)
    ]
    return header + "".join(rows[::-1] if newest_first else rows)


def assert_series(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-12, strict=False)
        assert len(found[name]) == len(values)
