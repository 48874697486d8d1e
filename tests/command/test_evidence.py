"""Files that invite a guess. In each, " / " parts the lines."""

import numpy as np
import pytest

from ncjax.cli._errors import InputError
from tests.command.samples import PRICES, RETURNS, assert_series, table

BOTH = {"AA": RETURNS, "BB": -RETURNS}
LATER = "2025-01-0{i}"


def lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("Date", "300124|310124|010224|020224"),
        ("Date", "991230|991231|000103|000104"),
        ("Date", "991230|991231|103|104"),
        ("Date", "40126|40127|40140|40199"),
        ("Date", "11.2023|12.2023|01.2024|02.2024"),
        ("Séance", "30 janv. 2024|31 janv. 2024|1 févr. 2024|3 août 2024"),
        ("Datum", "3. März 2024|3. Mai 2024|1. Okt. 2024|2. Dez. 2024"),
        ("x", "dez/23|jan/24|fev/24|out/24"),
    ],
)
def test_dates_are_read_as_dates(name, dates, newest_first, read):
    content = table(f"{name};A\n", "{d};{p}", dates.split("|"), newest_first)
    assert_series(read(content, "--prices"), {"A": RETURNS})


@pytest.mark.parametrize(
    "dates",
    ["30.01|31.01|01.02|02.02", "1 tammi 2024|2 tammi 2024|1 helmi 2024|2 helmi 2024"],
)
def test_unreadable_dates_have_a_remedy(dates, follow):
    content = table("Date,A\n", "{d},{p}", dates.split("|"))
    assert_series(follow(content, "--prices"), {"A": RETURNS})


def test_two_columns_of_dates(read):
    rows = "".join(
        f"{year}-06-15,{row}\n"
        for year, row in zip((2031, 2029, 2033, 2030), table("", "{d},{p}").split(), strict=True)
    )
    for name in ("Maturity", "Maturity Date"):
        assert_series(read(f"{name},Date,A\n{rows}", "--prices"), {"A": RETURNS})
    with pytest.raises(InputError, match="--date-column"):
        read("due,on,A\n" + rows, "--prices")
    assert_series(read("due,on,A\n" + rows, "--prices", "--date-column", "on"), {"A": RETURNS})


def test_tables_side_by_side_must_run_the_same_way(read):
    halves = table("", "{d},{p}").split(), table("", "{d},{q}", newest_first=True).split()
    rows = "".join(f"{left},{right}\n" for left, right in zip(*halves, strict=True))
    for header in ("Date,AA,Date,BB\n", "Date,AA,When,BB\n"):
        with pytest.raises(InputError, match=r"--date-column.*--column"):
            read(header + rows, "--prices")
    flags = "--prices", "--date-column", "Date (2)", "--column", "BB"
    assert_series(read("Date,AA,Date,BB\n" + rows, *flags), {"BB": -RETURNS})
    alike = table("Date,AA,Date,BB\n", "{d},{p}," + LATER + ",{q}", newest_first=True)
    assert_series(read(alike, "--prices"), BOTH)


@pytest.mark.parametrize(
    "content",
    [
        table("d,company,x\n", "{d},AA,{p}") + table("", LATER + ",BB,{q}"),
        table("d,what,x\n", "{d},AA,{p}") + table("", LATER + ",BB,{q}"),
        table("d,x\nAA\n", "{d},{p}") + table("\nBB\n", LATER + ",{q}"),
        table("d,x\nAA\n", "{d},{p}") + table("BB\n", "{d},{q}"),
        table("t,firm,x\n", "{i},AA,{p}") + table("", "{i},BB,{q}"),
    ],
)
def test_instruments_are_not_pooled(content, read):
    assert_series(read(content, "--prices"), BOTH)
    if "what" not in content:
        assert_series(read(content), {"AA": PRICES, "BB": 300 / np.array(PRICES)})


def test_a_title_above_a_later_block_is_judged_by_the_prices(read):
    first = table("d,x\n", "{d},{p}")
    found = read(first + table("\nBB\n", LATER + ",{q}"), "--prices")
    assert_series(found, {"untitled": RETURNS, "BB": -RETURNS})
    assert len(read(first + table("Reopened\n", LATER + ",{p}"), "--prices")["x"]) == 7


def test_a_doubled_row_does_not_pool_a_panel(read, capsys):
    content = table("d,what,x\n", "{d},AA,{p}") + table("", "{d},BB,{p}") + "2024-02-02,BB,12\n"
    assert_series(read(content), {"AA": PRICES, "BB": [*PRICES, 12]})
    assert "twice" in capsys.readouterr().err


def test_the_periods_of_a_day_are_one_series(read):
    periods = ["2024-01-01,1", "2024-01-01,2", "2024-01-02,1", "2024-01-02,2"]
    rows = table("", "{d},{p}", periods, newest_first=True)
    for name in ("Settlement Period", "Period"):
        assert_series(read(f"Date,{name},A\n{rows}", "--prices"), {"A": RETURNS})
    with pytest.raises(InputError, match=r"--by k .* --by none"):
        read("Date,k,A\n" + rows, "--prices")
    assert_series(read("Date,k,A\n" + rows, "--prices", "--by", "none"), {"A": RETURNS})


def test_a_new_name_is_no_new_instrument(read):
    names = ["FB", "FB", "META", "META"]
    content = table("date,permno,ticker,prc\n", LATER + ",13407,{d},{p}", names)
    assert_series(read(content, "--prices"), {"prc": RETURNS})
    with pytest.raises(InputError, match=r"--by company .* --by none"):
        read(table("date,company,prc\n", LATER + ",{d},{p}", names), "--prices")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Name,A / Anna,1.1 / Ben,2.2 / Lea,0.3 / Max,1.5", [1.1, 2.2, 0.3, 1.5]),
        ("Name,A / BP,1.1 / Eni,2.2 / Total,1.5", [1.1, 2.2, 1.5]),
        ("Name,A / BP,1.1 / Eni,2.2 / Total,3.3 / Max,2.2 / Std Dev,0.78", [1.1, 2.2]),
        ("Name,A / a,1.1 / b,2.2 / Subtotal,3.3 / c,2 / Subtotal,2 / Total,5.3", [1.1, 2.2, 2]),
        ("d,A / 2024-01,1.1 / 2024-02,2.2 / 2024-03,2 / ,5.3", [1.1, 2.2, 2]),
        ("d,A / 2024-01,1.1 / 2024-02,2.2 / 2024-03,2 / ,4.3", [1.1, 2.2, 2, 4.3]),
        ("d,A / 2024-01,1.1 / 2024-02,2.2 / Subtotal,3.3 / 2024-03,2", [1.1, 2.2, 2]),
        ("d,A / 2024-01,1 / 2024-02,2 / 2024-03,2 / 2024-04,3 / Mean,2 / Beta,1", [1, 2, 2, 3]),
    ],
)
def test_a_summary_is_known_by_its_value(text, expected, read, capsys):
    assert_series(read(lines(text)), {"A": expected})
    assert "another starts" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "dates", ["2024-01-04,2024-01-03,2024-01-02,2024-01-01", "2024,2023,2022,2021"]
)
def test_dates_may_run_along_the_header(dates, read):
    content = lines(f"ticker,{dates} / AA,12,10.5,11,10 / BB,120,105,110,100")
    assert_series(read(content, "--prices"), {"AA": RETURNS, "BB": RETURNS})


def test_a_close_that_counts_is_no_row_number(read):
    content = table("date,Close,Last\n", "{d},10{i},{p}")
    assert_series(read(content, "--prices"), {"Close": 100 * np.diff(np.log([101, 102, 103, 104]))})


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        ("1M,3M / 0.5,0.25 / 0.1,0.3 / -0.2,0.4", "give --header 1"),
        ("7203,6758 / 0.5,0.25 / 0.1,0.3 / -0.2,0.4", "give --header 1"),
        ("A / 1.36% / 0.0012 / -0.5%", "check their units"),
    ],
)
def test_numbers_of_another_form_are_pointed_out(text, remark, read, capsys):
    read(lines(text))
    assert remark in capsys.readouterr().err
