"""The roles of columns: dates in their many forms, closes, and the keys of long panels."""

import datetime

import pytest

from ncjax.cli._errors import InputError
from tests.command.samples import DAYS, PRICES, RETURNS, assert_series, table

SECONDS = [1_700_000_000 + 86_400 * day for day in (0, 1, 4, 5)]
YEAR = datetime.date.today().year
CLOCKS = {
    "seconds": ("x", SECONDS),
    "milliseconds": ("x", [1000 * second for second in SECONDS]),
    "ticks": ("open_time", [1_700_000_003.5, 1_700_000_010, 1_700_000_011, 1_700_000_047]),
    "months": ("", [202311, 202312, 202401, 202402]),
    "parts": ("year,mon,day", [day.replace("-", ",") for day in DAYS]),
    "unknown parts": ("a,b,c", ["30,1,2024", "31,1,2024", "1,2,2024", "2,2,2024"]),
    "named months": ("Month,Year", ["Nov,2023", "Dec,2023", "Jan,2024", "Feb,2024"]),
    "quarters": ("year,quarter", ["2023,Q3", "2023,Q4", "2024,Q1", "2024,Q2"]),
    "periods": ("Year,Period", ["2023,M11", "2023,M12", "2024,M11", "2024,M12"]),
    "colons": ("dates", ["1950:3", "1950:4", "1951:1", "1951:2"]),
    "short years": ("yy,mm", ["99,11", "99,12", "00,1", "00,2"]),
    "hours": ("<DATE>,<TIME>", ["20240102,93000", "20240102,100000", "20240103,0", "20240103,1"]),
    "day first": ("date", ["31012024", "01022024", "28022024", "01032024"]),
    "future": ("date", ["02 Jan 2026", "04 Jan 2027", "03 Jan 2090", "02 Jan 2091"]),
    "short future": ("date", [f"15/01/{(YEAR + ahead) % 100:02}" for ahead in range(4)]),
    "short past": ("date", ["Jan-65", "Jan-99", "Jan-00", "Jan-24"]),
}
PANEL = table("", "AA,{d},{p}") + table("", "NA,{d},{q}")
BOTH = {"AA": RETURNS, "NA": -RETURNS}


@pytest.mark.parametrize("name", CLOCKS)
def test_dates_order_the_prices_and_are_no_series(name, read):
    header, labels = CLOCKS[name]
    content = table(f"{header},A\n", "{d},{p}", labels, newest_first=True)
    assert_series(read(content, "--prices"), {"A": RETURNS})
    assert_series(read(content), {"A": PRICES[::-1]})


def test_large_counts_are_not_unix_times(read):
    people = [1_380_004_385, 1_393_409_038, 1_406_631_776, 1_417_173_173]
    assert_series(read(table("people,A\n", "{d},{p}", people)), {"people": people, "A": PRICES})


def test_rising_numbers_are_row_numbers_only_under_a_blank_corner(read):
    assert list(read(table(",A\n", "{d},{p}", [0, 1, 4, 9]))) == ["A"]
    assert list(read(table("", "{d},{p}", [0, 1, 4, 9]))) == ["column 1", "column 2"]


def test_a_name_with_a_space_among_spaces(read):
    content = table("Date Adj Close Volume\n", "{d} {p} 70")
    assert_series(read(content, "--prices"), {"Adj Close": RETURNS})


def test_days_without_a_month_are_not_sorted(follow):
    assert_series(follow(table("day,A\n", "{d},{p}", [30, 31, 1, 2]), "--prices"), {"A": RETURNS})


@pytest.mark.parametrize(
    ("close", "other"),
    [
        ("Último", "Abertura"),
        ("Clôture", "Plus haut"),
        ("收盘", "成交量"),
        ("終値", "始値"),
        ("종가", "거래량"),
        ("Цена", "Объём"),
        ("Kapanış", "Hacim"),
        ("price", "market_cap"),
        ("Close", "Market Value"),
        ("AA_close", "AA_volume"),
        ("Close Price", "Last Price"),
    ],
)
def test_the_close_is_picked(close, other, read):
    content = table(f"d,{other},{close}\n", "{d},{q},{p}")
    assert_series(read(content, "--prices"), {close: RETURNS})


@pytest.mark.parametrize("names", [("HD", "LOW"), ("gold_price", "silver"), ("Low Vol", "Value")])
def test_other_prices_are_all_kept(names, read):
    content = table("d,{},{}\n".format(*names), "{d},{p},{q}")
    assert_series(read(content, "--prices"), dict(zip(names, (RETURNS, -RETURNS), strict=True)))


@pytest.mark.parametrize(
    "content",
    [
        table("d,A,Volume\n", "{d},{p},70"),
        table("d,A,Return\n", "{d},{p},-0.{i}"),
        table("o,h,l,A\n", "{d},{p}", ["9.5,10.2,9", "10,11.5,9.9", "11,11,10", "10.5,12.5,10"]),
    ],
)
def test_an_unknown_close_is_asked_for(content, read):
    with pytest.raises(InputError, match=r"--column, among .*'A'"):
        read(content, "--prices")
    assert_series(read(content, "--prices", "--column", "A"), {"A": RETURNS})


@pytest.mark.parametrize(
    "content",
    [
        PANEL,
        "name,date,price\n" + "".join(sorted(PANEL.splitlines(True), key=lambda row: row[3:13])),
        table("n,d,x\n", "AA,{d},{p}", newest_first=True) + table("\nn,d,x\n", "NA,{d},{q}"),
        table("ticker,x\n", "AA,{p}") + table("", "NA,{q}"),
        table("symbol,d,x\n", "AA,{d},{p}") + table("", "NA,2025-01-0{i},{q}"),
        table("n,sector,d,close,volume\n", "AA,s,{d},{p},5") + table("", "NA,s,{d},{q},5"),
    ],
)
def test_a_long_panel_is_split(content, read):
    assert_series(read(content, "--prices"), BOTH)


def test_order_applies_within_each_instrument(read):
    assert_series(read(PANEL, "--prices", "--order", "oldest-first"), BOTH)
    backwards = {name: -values[::-1] for name, values in BOTH.items()}
    assert_series(read(PANEL, "--prices", "--order", "newest-first"), backwards)


@pytest.mark.parametrize("key", ["id", "firm"])
def test_numbers_may_be_keys(key, read):
    content = table(f"{key},d,x,y\n", "7,{d},{p},0.5") + table("", "9,{d},1.{i},0.5")
    assert list(read(content)) == ["x 7", "x 9", "y 7", "y 9"]
    assert_series(read(content, "--column", "x"), {"7": PRICES, "9": [1.1, 1.2, 1.3, 1.4]})


def test_rival_keys_are_left_to_by(read):
    content = "a,b,d,x\nA,u,2024-01,1.5\nB,v,2024-01,2.5\nA,v,2024-02,3.5\nB,u,2024-02,4.5\n"
    with pytest.raises(InputError, match=r"'a', 'b' .* --by"):
        read(content)
    assert_series(read(content, "--by", "b"), {"u": [1.5, 4.5], "v": [2.5, 3.5]})
    assert_series(read(content, "--by", "none"), {"x": [1.5, 2.5, 3.5, 4.5]})


def test_two_columns_may_be_one_key(read):
    rows = (table("", f"{a},{b},{{d}},{{p}}") for a in "AB" for b in "xy")
    assert_series(read("".join(rows)), dict.fromkeys(["A x", "A y", "B x", "B y"], PRICES))


def test_a_label_that_is_no_key_splits_nothing(read):
    signals = ["long,2024-01-01", "long,2024-01-02", "short,2024-01-03", "short,2024-01-04"]
    assert_series(read(table("signal,d,A\n", "{d},{p}", signals), "--prices"), {"A": RETURNS})
    assert_series(read(table("d,A\n", "{d},{p}", DAYS[:1] * 4)), {"A": PRICES})


def test_order_is_offered_only_where_it_is_right(read, follow):
    ticks = table("d,A\n", "{d},{p}", [*DAYS[:3], DAYS[2]], newest_first=True)
    assert_series(follow(ticks, "--prices"), {"A": RETURNS})
    with pytest.raises(InputError, match="same date") as error:
        read(table("d,A\n", "{d},{p}") + table("", "{d},{q}"), "--prices")
    assert "--order" not in str(error.value)


def test_keys_that_look_alike(read, capsys):
    assert_series(read(PANEL.replace("AA,2024-02", "\uff21A,2024-02"), "--prices"), BOTH)
    assert list(read(PANEL.replace("AA,2024-02", "aa,2024-02"))) == ["AA", "aa", "NA"]
    assert "'AA' and 'aa' apart" in capsys.readouterr().err


def test_a_row_without_its_key_is_an_error(read):
    with pytest.raises(InputError, match="row 3 has no 'ticker'"):
        read("ticker,d,x\n" + PANEL.replace("AA,2024-01-31", ",2024-01-31"))


def test_the_remedy_for_a_price_of_zero_works(follow):
    assert_series(follow(table("d,A\n2024-01-01,0\n", "{d},{p}"), "--prices"), {"A": RETURNS})
