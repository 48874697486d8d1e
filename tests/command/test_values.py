"""Cells that only seem to be numbers, prices without names, and very wide tables."""

import io

import numpy as np
import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from _ncjax_command import COLUMN_LIMIT
from ncjax.cli._errors import InputError
from tests.command.samples import DAYS, PRICES, RETURNS, assert_series, table

MARKED = [
    "12¹",
    "¹12",
    "12.5²",
    "12₁",
    "12①",
    "12⁻",
    "12ᴹ",
    "12⁽¹⁾",
    "12*",
    "12 [1]",
    "12 (p)",
    "1.5e",
]
ERRORS = ["#DIV/0!", "#REF!", "#NAME?", "#ZAHL!", "#¡VALOR!", "Err:502", "#####", "#N/A N/A"]
BARS = {"o": [9.8, 10.1, 10.9, 10.5], "h": [10.2, 11.4, 11, 12.1], "l": [9.5, 10, 10.2, 10.4]}
BARS |= {"c": PRICES, "a": [9.1, 10.01, 9.555, 10.92], "v": [700, 1500, 900, 1100]}


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("save", [text, workbook])
@pytest.mark.parametrize("cell", MARKED + ERRORS)
def test_a_spoilt_number_is_named_wherever_it_stands(cell, save, read):
    for place in (0, 2, 3):
        values = [*PRICES[:place], cell, *PRICES[place + 1 :]]
        for rows in ([["A"], *zip(values)], [["d", "A"], *zip(DAYS, values, strict=True)]):
            with pytest.raises(InputError, match=f"row {place + 2}, column 'A'") as error:
                read(save(rows))
            assert cell in str(error.value)


@pytest.mark.parametrize(
    "rows",
    [
        [["d", "A", "B"], *([day, 1.5, "#REF!"] for day in DAYS)],
        [["d", "A"], [DAYS[0], 1.5], ["#REF!", "#REF!"], [DAYS[2], 2.5], [DAYS[3], 0.5]],
        [["d", "A"], [DAYS[0], 1.5], [DAYS[1], 2.5], [DAYS[2], 0.5], ["#REF!", "#REF!"]],
    ],
)
def test_a_column_or_row_of_errors_is_not_skipped(rows, read, follow):
    with pytest.raises(InputError, match="#REF!"):
        read(workbook(rows))
    assert list(follow(workbook(rows))) == ["A"]


def test_a_workbooks_missing_value_is_no_error(read):
    assert_series(read(workbook([["A"], [1.5], ["#N/A"], [2]])), {"A": [1.5, 2]})


def test_a_raised_digit_in_a_workbook_is_a_footnote_mark(read):
    cell = CellRichText("12", TextBlock(InlineFont(vertAlign="superscript"), "1"))
    with pytest.raises(InputError, match=r"'12\^1'"):
        read(workbook([["A"], [10], [11], [cell]]))


def test_full_width_digits_and_narrow_spaces_are_numbers(read):
    assert_series(read("d;A\nx;１２．５\ny;1\u202f200.5\nz;−3\n"), {"A": [12.5, 1200.5, -3]})


def bars(fields, newest_first=False):
    rows = list(zip(DAYS, *(BARS[field] for field in fields), strict=True))
    return text(rows[::-1] if newest_first else rows)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("fields", ["ohlc", "ohlcv", "olhc", "cccc", "ccccv"])
def test_bars_without_names_give_their_close(fields, newest_first, read):
    assert_series(read(bars(fields, newest_first), "--prices"), {"column 5": RETURNS})


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("fields", ["chlo", "chlov", "ochl", "lhoc", "vohlc", "ohlca", "ohlcav"])
def test_bars_in_another_order_are_refused(fields, newest_first, read):
    with pytest.raises(InputError, match="--column"):
        read(bars(fields, newest_first), "--prices")


@pytest.mark.parametrize("name", ["Close", "AA.Close", "Schlusskurs", "WTI"])
def test_prices_that_pass_zero_are_not_taken_for_returns(name, read, capsys):
    prices = [*np.arange(29.5, 5, -2), -3.5, 4.5]
    content = text([[name], *zip(prices)])
    assert_series(read(content, "--column", name), {name: prices})
    assert "look like prices" in capsys.readouterr().err
    if name != "WTI":
        with pytest.raises(InputError, match=r"holds prices.*--prices.*--column"):
            read(content)


def test_a_rate_may_pass_zero_beside_a_close(read, capsys):
    rates = [*np.arange(29.5, 5, -2), -3.5, 4.5]
    found = read(text([["Close", "Rate"], *((50.5 + i, rate) for i, rate in enumerate(rates))]))
    assert list(found["Rate"]) == rates
    assert "look like prices: Close." in capsys.readouterr().err


def test_returns_may_be_named_close(read, capsys):
    returns = np.random.default_rng(0).normal(size=50).round(3)
    assert_series(read(text([["Close"], *zip(returns)])), {"Close": returns})
    assert "prices" not in capsys.readouterr().err


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_a_line_may_be_very_long(delimiter, read):
    names = [f"series_{i:0150}" for i in range(1000)]
    rows = [names, ["1.5"] * 1000, ["-2.5"] * 1000]
    assert_series(read(text(rows).replace(",", delimiter)), dict.fromkeys(names, (1.5, -2.5)))


@pytest.mark.parametrize("flags", [[], ["--delimiter", ","]])
def test_too_many_columns_are_refused(flags, read):
    with pytest.raises(InputError, match=r"limit of 50,000 columns: use ncjax\.fit"):
        read(table("", "{p}" + ",{p}" * COLUMN_LIMIT), *flags)
