"""Headers that do not line up with the records, or that look like them."""

import numpy as np
import pandas as pd
import pytest

from ncjax.cli._errors import InputError
from tests.command.samples import DAYS, PRICES, RETURNS, assert_series, table

COUNTS = [1, 2, 3, 4]
OTHERS = 300 / np.array(PRICES)
COUNTRIES = ["Chad", "Peru", "Fiji", "Oman"]


@pytest.mark.parametrize("flags", [(), ("--header", "1")])
@pytest.mark.parametrize("time", ["09:30", "9:30:15", "09:30:15.250", "09:30:15+01:00"])
@pytest.mark.parametrize("name", ["date", "time", "timestamp", "ts", "date time", "date hour"])
def test_a_comment_may_have_one_name_for_the_date_and_time(name, time, flags, read):
    content = table(f"# {name} bid ask\n", f"{{d}} {time} {{p}} {{q}}")
    assert_series(read(content, *flags), {"bid": PRICES, "ask": OTHERS})


def test_a_time_without_a_name_still_orders_the_rows(read):
    content = table("# id date close volume\n", "7 2024-03-04 09:3{i} {p} {i}", newest_first=True)
    assert_series(read(content, "--prices"), {"close": RETURNS})
    assert_series(read(content, "--column", "volume"), {"volume": COUNTS[::-1]})


@pytest.mark.parametrize("flags", [(), ("--header", "1")])
@pytest.mark.parametrize(
    "date",
    ["{d} 09:30 AM", "{d} 09:30 +0100", "{d} 0930", "{d} Mon", "{i} Mar 2024", "Mar {i} 2024"],
)
def test_a_date_of_several_fields_does_not_shift_the_names(date, flags, read):
    content = table("# date close volume\n", date + " {p} {q}")
    with pytest.raises(InputError, match=r"more fields.*--header 0"):
        read(content, *flags)
    np.testing.assert_allclose(list(read(content, "--header", "0").values())[-2], PRICES)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("name", ["TRADE_DT", "dt", "DlyCalDt", "Day", "asof"])
@pytest.mark.parametrize(
    "dates",
    [
        "12282023|12292023|01022024|01042024",
        "28122023|29122023|02012024|04012024",
        "12282023|12292023|1022024|1042024",
        "01022024|01032024|01042024|01052024",
    ],
)
def test_a_date_as_one_number_may_end_in_its_year(dates, name, newest_first, read):
    content = table(f"{name},Close\n", "{d},{p}", dates.split("|"), newest_first)
    assert_series(read(content, "--prices"), {"Close": RETURNS})
    assert list(read(content)) == ["Close"]


@pytest.mark.parametrize(
    ("name", "dates"),
    [
        ("asof", "122823|122923|010224|010424"),
        ("asof", "281223|291223|020124|040124"),
        ("asof", "231228|231229|240102|240104"),
        ("TRADE_DT", "122823|122923|10224|10424"),
    ],
)
def test_six_digits_that_may_be_dates_need_an_order(name, dates, read):
    content = table(f"{name},Close\n", "{d},{p}", dates.split("|"), newest_first=True)
    with pytest.raises(InputError, match="--date-column"):
        read(content, "--prices")
    assert_series(read(content, "--prices", "--date-column", name), {"Close": RETURNS})


def test_round_volumes_are_no_dates(read):
    volumes = [1_052_000, 1_310_000, 2_012_000, 1_122_000]
    assert_series(read(table("V,A\n", "{d},{p}", volumes)), {"V": volumes, "A": PRICES})


@pytest.mark.parametrize("names", ["ab", "abc", "abcde"])
@pytest.mark.parametrize("index", [DAYS, pd.date_range("2024-03-04 09:30", periods=4, freq="h")])
def test_pandas_may_leave_out_the_corner_above_dates(index, names, read):
    columns = {name: np.array(PRICES) + i for i, name in enumerate(names)}
    frame = pd.DataFrame(columns, index)
    assert_series(read(frame.to_csv(index_label=False)), columns)
    frame.iloc[1, -1] = np.nan
    columns[names[-1]] = np.delete(columns[names[-1]], 1)
    assert_series(read(frame.to_csv(index_label=False), "--header", "1"), columns)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("d,A", "{d},{i},5"),
        ("d,A", "{d},{i},234.5"),
        ("dt,A", "{d},{p},{q}"),
        ("a,b,c", "x,{p},{q},{p}"),
    ],
)
def test_other_fields_too_many_are_no_missing_corner(header, row, read):
    with pytest.raises(InputError, match="name every field"):
        read(table(header + "\n", row))


@pytest.mark.parametrize("years", ["2022,2023*", "2022¹,2023²", "2022,2023 (p)", "2022[1],2023"])
def test_years_in_a_header_may_have_footnote_marks(years, read):
    content = table(f"Country,{years}\n", "{d},{i}.5,0.{i}", COUNTRIES)
    assert list(read(content)) == years.split(",")


@pytest.mark.parametrize("years", ["2010,2023*", "2023*,2022", "10*,25"])
def test_other_marked_numbers_at_the_top_name_the_flag(years, follow):
    content = table(f"Country,{years}\n", "{d},{p},{q}", COUNTRIES)
    assert_series(follow(content), dict(zip(years.split(","), [PRICES, OTHERS], strict=True)))


def test_marked_years_may_run_along_the_header(read):
    content = "Country,2024*,2023,2022,2021\nChad,12,10.5,11,10\nPeru,120,105,110,100\n"
    assert_series(read(content, "--prices"), {"Chad": RETURNS, "Peru": RETURNS})


@pytest.mark.parametrize("top", ["", "##########\n# made up\n##########\n"])
@pytest.mark.parametrize("rule", ["##########\n", "\n###\n", "#####\n# end\n#####\n"])
def test_a_closing_rule_that_may_be_an_overflow_names_the_flag(rule, top, read, follow):
    content = table(top + "A\n", "{p}") + rule
    with pytest.raises(InputError, match="is no data, give --na '###"):
        read(content)
    assert_series(follow(content), {"A": PRICES})
    assert_series(read(table(top + "d,A\n", "{d},{p}") + rule), {"A": PRICES})
