"""Finding the table, its header and its missing values."""

import pathlib

import numpy as np
import pytest

from ncjax.cli._errors import InputError
from ncjax.cli.reader._numbers import MISSING
from tests.command.samples import PRICES, assert_series, table

MONTHS = [202001, 202002, 202003, 202004]
BODY = table("", "{d},{p}")
YEARLY = "2019,70\n2020,80\n"
SURROUNDED = {
    "blank corner": table(",A\n", "{d},{p}", MONTHS),
    "blank corner over row numbers": table(",A\n", "{i},{p}"),
    "no corner": table("A\tB\n", "{d}\t{p}\t-99.99"),
    "metadata": table(";A;A_FLAGS\n;A long title;\nDigits;4;\nUnit;USD;\n", "{d};{p};"),
    "metadata above": "Unit:,USD\nMultiplier:,1\nTime Period,A\n" + BODY,
    "metadata over months": table(",A\nBase,100\n", "{d},{p}", MONTHS),
    "metadata without dates": table("n,A\nMultiplier:,1\n", "{i},{p}"),
    "units": table("A\n(kg)\n", "{p}"),
    "title with a number": table("2024\n\nA\n", "{p}"),
    "sentences": table("Two series of prices\nfrom 1982 on, in dollars\nn A\n", "{i} {p}"),
    "a count on top": table("Rows\n4\n\nA\n", "{p}"),
    "footnote": table("Date,A\n", "{d},{p}", [2024.01, 2024.02, 2024.03, 2024.04]) + ",estimated\n",
    "footnote without dates": table("n,A\n", "{i},{p}") + ",* last value is an estimate\n",
    "summaries": "d,A\n" + BODY + "Total,43.5\nMax,12\n",
    "remark": "d,A\n" + BODY.replace("2024-02-01", "Note,market closed\n2024-02-01"),
    "joined with titles": "Prices\nd,A\n" + BODY.replace("2024-02-01", "Prices\nd,A\n2024-02-01"),
    "blank lines": ("d,A\n" + BODY).replace("\n", "\n\n"),
}
STACKED = {
    "years": table("Factors\n\n,A\n", "{d},{p}", MONTHS) + "\nYearly\n,A\n" + YEARLY,
    "no gap": table(",A\n", "{d},{p}", MONTHS) + ",A\n" + YEARLY,
    "wider": "d,A\n" + BODY + "\nyear,A,B,C\n2019,70,1.5,2\n2020,80,3.5,4\n",
    "no dates": table("A\n", "{p}") + "\nOthers\nA\n70\n80\n",
    "aligned": table("Made up from the database\n           A\n", "{d}{p:6.1f}", MONTHS)
    + "\n Annual figures\n           A\n  2019  70.0\n  2020  80.0\n",
}


@pytest.mark.parametrize("name", SURROUNDED)
def test_the_table_is_found_among_other_rows(name, read):
    assert_series(read(SURROUNDED[name]), {"A": PRICES})


@pytest.mark.parametrize("name", STACKED)
def test_the_first_table_is_read_and_the_remedy_reads_the_second(name, read, follow):
    assert_series(read(STACKED[name]), {"A": PRICES})
    assert list(follow(STACKED[name])["A"]) == [70, 80]


@pytest.mark.parametrize(
    "second", [YEARLY, table("\n", "{d},{q}", MONTHS), table("Other\n", "{d},{q}", MONTHS)]
)
def test_dates_alone_show_a_second_table(second, read, capsys):
    assert_series(read(table(",A\n", "{d},{p}", MONTHS) + second), {"A": PRICES})
    assert "only the first table, which ends at row 5" in capsys.readouterr().err


@pytest.mark.parametrize("header", ["", "r\n", "Title\n\nr\n"])
def test_a_first_zero_is_a_value(header, read):
    (series,) = read(header + "0\n1.5\n0\n-0.5\n").values()
    assert list(series) == [0, 1.5, 0, -0.5]


def test_a_doubtful_first_row_has_a_remedy(read, follow):
    assert_series(follow("0\n1.5\n0\n-0.5\n"), {"0": [1.5, 0, -0.5]})
    counted = "0,1\n0.5,1.5\n2.5,3.5\n"
    assert_series(read(counted), {"0": [0.5, 2.5], "1": [1.5, 3.5]})
    assert_series(follow(counted), {"column 1": [0, 0.5, 2.5], "column 2": [1, 1.5, 3.5]})
    assert_series(read("a,b\n" + counted), {"a": [0, 0.5, 2.5], "b": [1, 1.5, 3.5]})


def test_the_usual_code_is_missing_and_reported(read, capsys):
    assert_series(read("A,B\n-99.99,-99.99\n0.5,-99.990\n"), {"A": [0.5]})
    assert "-99.99 as a missing value, in 3 cells" in capsys.readouterr().err


def test_the_usual_code_among_lower_values_is_data(read, follow):
    content = "A\n-99.99\n-250.5\n80\n"
    assert_series(read(content), {"A": [-99.99, -250.5, 80]})
    assert_series(follow(content), {"A": [-250.5, 80]})


def test_a_title_may_declare_codes(read):
    content = "Missing data are indicated by -99.99 or -999.\n\nA\n-999\n-99.99\n0.5\n1\n"
    assert_series(read(content), {"A": [0.5, 1]})


@pytest.mark.parametrize("code", ["-999", "-999.0", "-1e30", "-99,9", "-inf", "0", "C", "A"])
def test_a_given_code_is_missing(code, read):
    content = f"d;A\nx;{code}\ny;1,5\nz;{code.lower()}\nw;2\n".replace(".", ",")
    assert_series(read(content, "--na", code, "--na", "other"), {"A": [1.5, 2]})


def test_a_name_may_equal_a_code(read):
    assert_series(read("C\nC\n1.5\n2\n", "--na", "C"), {"C": [1.5, 2]})


@pytest.mark.parametrize("codes", [("-999", "-999"), ("B", "no data"), ("#DIV/0!", "inf")])
def test_the_remedy_for_an_unknown_code_works(codes, follow):
    assert_series(follow("A\n1.5\n{}\n2\n{}\n3\n".format(*codes)), {"A": [1.5, 2, 3]})


def test_a_value_with_a_mark_is_not_called_a_code(read):
    with pytest.raises(InputError, match=r"'2\*' is not a finite number$"):
        read("A\n1.5\n2*\n3\n")


def test_the_manual_lists_how_cells_are_read(read):
    manual = (pathlib.Path(__file__).parents[2] / "docs/command.md").read_text("utf-8").lower()
    assert [word for word in MISSING if word and f"`{word}`" not in manual] == []
    cells = ["1.5%", "2K", "2M", "2B", "(4)", "4-", "USD 12", *MISSING]
    np.testing.assert_array_equal(
        read("\n".join(["A", *cells]))["A"], [1.5, 2e3, 2e6, 2e9, -4, -4, 12]
    )
