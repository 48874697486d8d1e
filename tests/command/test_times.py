"""Times in unusual forms, which order the prices or are refused, and are never overlooked."""

import io

import numpy as np
import pandas as pd
import pytest

from ncjax.cli._errors import InputError
from tests.command.samples import PRICES, RETURNS, assert_series, table

# The clocks go back between the second and the third.
NIGHT = [("00:45", 4), ("01:45", 4), ("01:15", 5), ("01:45", 5)]
QUARTERS = [(2023, 3), (2023, 4), (2024, 1), (2024, 2)]
ZONES = [
    "Sun Nov 03 2024 {}:00 GMT-0{}00",
    "Sun Nov 03 2024 {}:00 GMT-0{}00 (Eastern Time)",
    "3 Nov 24 {} GMT-0{}00",
    "2024-11-03 {} UTC-{}",
    "2024-11-03T{}:00 GMT−0{}:00",
    "11/03/2024 {} GMT -0{}00",
    "2024-11-03T{}:00-0{}:00",
]
KNOWN = [
    *([form.format(*moment) for moment in NIGHT] for form in ZONES),
    *(
        [form.format(year, quarter, year % 100) for year, quarter in QUARTERS]
        for form in ("{} Q{}", "{}-q{}", "{}:Q{}", "Q{1} {0}", "Q{1}-{2}", "{1}Q{2}", "{}{}")
    ),
    ["2023 H1", "2023 H2", "2024 H1", "2024 H2"],
    ["2020-W52", "2020-W53", "2021-W01", "2021-W10"],
    ["2023M9", "2023M10", "2023M12", "2024M1"],
    *(
        [(first + day) * 86_400 * tick for day in (0, 1, 4, 5)]
        for first in (-4000, -1, 400, 1155)
        for tick in (1, 1000, 10**9)
    ),
]


@pytest.mark.parametrize("header", ["", "Date,column 2\n", "x,column 2\n"])
@pytest.mark.parametrize("times", KNOWN, ids=lambda times: str(times[0]))
def test_times_order_the_prices(times, header, read):
    content = table(header, "{d},{p}", times, newest_first=True)
    assert_series(read(content, "--prices"), {"column 2": RETURNS})


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("yyyyq", '"20,233"|"20,234"|"20,241"|"20,242"|"20,243"'),
        ("x", "Aug|Sep|Oct|Nov|Dec"),
        ("x", "FY19|FY20|FY21|FY22|FY23"),
        ("x", "Spring 2023|Summer 2023|Fall 2023|Winter 2023|Spring 2024"),
        ("x", "2023.25|2023.5|2023.75|2024|2024.25"),
        ("x", "45320|45321|45322|45323|45324"),
        ("x", "45320|45321|45324|45325|45326"),
        ("x", "3600000|7200000|10800000|14400000|18000000"),
        ("Date", "28 Dec|29 Dec|2 Jan|3 Jan|4 Jan"),
        ("Date", "Jan 30|Jan 31|Feb 01|Feb 28|Mar 01"),
        ("Date", "2023.8|2023.9|2023.10|2023.11|2023.12"),
    ],
)
def test_doubtful_times_are_refused(name, times, read):
    prices = [*PRICES, 11.5]
    rows = [f"{time},{price}\n" for time, price in zip(times.split("|"), prices, strict=True)]
    content = f"{name},A\n" + "".join(rows[::-1])
    with pytest.raises(InputError, match="--order newest-first"):
        read(content, "--prices")
    found = read(content, "--prices", "--order", "newest-first", "--column", "A")
    assert_series(found, {"A": 100 * np.diff(np.log(prices))})


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("hour,minute,second", "9,59,58|9,59,59|10,0,0|10,0,1"),
        ("hh,mm,ss", "9,11,58|9,11,59|10,0,0|10,0,1"),
        ("Sec,Min,Hr", "58,59,9|59,59,9|0,0,10|1,0,10"),
        ("Stunde,Minute,Sekunde", "9,59,58.5|9,59,58.75|10,0,0|10,0,1"),
        ("hours,minutes,seconds,ms", "9,0,1,5|9,0,1,900|9,0,2,0|9,1,0,0"),
        ("h,m,s", "9,11,58|9,11,59|10,0,0|10,0,1"),
        ("Time,second", "09:59,58|09:59,59|10:00,0|10:00,1"),
        ("Time,ms", "09:59:00,5|09:59:00,40|10:00:00,0|10:00:00,1"),
    ],
)
@pytest.mark.parametrize(("date", "day"), [("Date", "2024-01-02"), ("yyyy,mm,dd", "2024,1,2")])
def test_the_parts_of_a_time_are_no_series(date, day, names, times, read):
    content = table(f"{date},{names},A\n", day + ",{d},{p}", times.split("|"), newest_first=True)
    assert_series(read(content, "--prices"), {"A": RETURNS})
    assert_series(read(content), {"A": PRICES[::-1]})


@pytest.mark.parametrize("names", ["HR,A", "first,second", "min,max", "hours,A"])
def test_a_part_of_a_time_alone_is_a_series(names, read):
    assert list(read(table(f"Date,{names}\n", "{d},7,9"))) == names.split(",")


@pytest.mark.parametrize(("a", "b"), [("Market", "Junk"), ("Decile 10", "Decile 11")])
def test_a_label_that_starts_like_a_month_is_no_part_of_a_date(a, b, read):
    rows = f"2020,{a},100\n2020,{b},50\n2021,{a},110\n2021,{b},52\n"
    found = read("Year,Tag,Price\n" + rows, "--prices")
    assert_series(found, {a: [100 * np.log(1.1)], b: [100 * np.log(1.04)]})


def test_a_twelve_hour_clock_in_two_columns_is_not_sorted(follow):
    times = ["11:00,AM", "12:00,PM", "1:00,PM", "2:00,PM"]
    content = table("Date,Time,half,A\n", "2024-01-02,{d},{p}", times)
    assert_series(follow(content, "--prices"), {"A": RETURNS})


def saved(frame, way):
    buffer = io.BytesIO()
    getattr(frame, way)(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("way", ["to_parquet", "to_csv", "to_excel", "to_json"])
@pytest.mark.parametrize("name", [None, "index", "Unnamed: 0", "__index_level_0__"])
def test_a_shuffled_index_is_no_series_and_no_order(name, way, read):
    frame = pd.DataFrame({"A": PRICES}, [17, 3, 42, 4])
    content = saved(frame.reset_index(names=name) if name else frame, way)
    assert_series(read(content), {"A": PRICES})
    with pytest.raises(InputError, match="--date-column"):
        read(content, "--prices")


def test_json_by_rows_may_have_dates_before_1970(read):
    frame = pd.DataFrame({"A": PRICES}, [86_400_000 * day for day in (-2, -1, 0, 3)])[::-1]
    for orient in ("index", "columns"):
        assert_series(read(frame.to_json(orient=orient), "--prices"), {"A": RETURNS})
