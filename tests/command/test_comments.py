"""Comments and rows of metadata, which must not be taken for the header."""

import pytest

from ncjax.cli._errors import InputError
from tests.command.samples import PRICES, RETURNS, assert_series, table

MARKS = ["# ", "#", "## ", "#\t", "% ", "%", "// ", "; ", "! ", "* ", "-- "]
ERRORS = [0.1, 0.2, 0.3, 0.4]
MONTHS = table("", "{d} {p} 0.{i}", ["2023 11", "2023 12", "2024 1", "2024 2"])
DAILY = table("", "{d} {p} 0.{i}")


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", "|"])
@pytest.mark.parametrize("mark", MARKS)
def test_a_comment_may_name_the_columns(mark, delimiter, read):
    content = f"{mark}Made up, for a test\n{mark}" + ("year month x dx\n" + MONTHS).replace(
        " ", delimiter
    )
    if mark == "#\t" and delimiter in ",|":
        content = content.replace("#\t", "# ")
    assert_series(read(content), {"x": PRICES, "dx": ERRORS})


@pytest.mark.parametrize("mark", MARKS)
def test_a_comment_may_leave_the_last_column_unnamed(mark, read):
    assert_series(read(f"{mark}year month x\n{MONTHS}"), {"x": PRICES, "column 4": ERRORS})


@pytest.mark.parametrize("mark", MARKS)
@pytest.mark.parametrize(
    "words",
    [
        "made up",
        "made up levels",
        "made up monthly levels",
        "Time series of levels",
        'a 3" gauge',
        "columns: x dx",
    ],
)
def test_other_comments_name_nothing(mark, words, read):
    assert_series(read(f"{mark}{words}\n{MONTHS}"), {"column 3": PRICES, "column 4": ERRORS})
    assert_series(read(f"{mark}{words}\n{DAILY}"), {"column 2": PRICES, "column 3": ERRORS})


@pytest.mark.parametrize("mark", ["# ", "#", "% ", "%", "// "])
def test_a_first_record_may_be_commented_out(mark, read):
    found = read(f"{mark}2023 10 9.5 0.5\n{MONTHS}")
    assert_series(found, {"column 3": PRICES, "column 4": ERRORS})


def test_a_long_preamble_hides_neither_the_delimiter_nor_the_header(read, capsys):
    preamble = "# Missing values are -999; see the notes\n" * 300
    content = table(preamble + "d,A\n2024-01-01,-999\n", "{d},{p}")
    assert_series(read(content), {"A": PRICES})
    assert "titles or notes: 1, 2, 3" in capsys.readouterr().err


@pytest.mark.parametrize("comment", ["# a gap", "#2024-01-31,99", "% 2024-01-31,99", "// a, b"])
def test_a_comment_among_the_records_is_skipped(comment, read):
    content = table("d,A\n", "{d},{p}").replace("2024-02-01", f"{comment}\n2024-02-01")
    assert_series(read(content, "--prices"), {"A": RETURNS})


@pytest.mark.parametrize(
    ("header", "row", "name"),
    [
        ("#,Date,A", "{i},{d},{p}", "A"),
        ("# Date A", "{i} {d} {p}", "A"),
        ("#\tA", "{d}\t{p}", "A"),
        ("# A", "{p}", "A"),
        ("% change,Date", "{p},{d}", "% change"),
        ("rank,A", "#{i},{p}", "A"),
        ("A", "%{p}", "A"),
        ("unit,A", "%,{p}", "A"),
        ("d A\n# made up", "{d} {p}", "A"),
    ],
)
def test_a_mark_may_be_a_name_or_a_label(header, row, name, read):
    assert_series(read(table(header + "\n", row)), {name: PRICES})


def test_percentages_may_start_with_their_sign(read):
    assert_series(read("A\n%1.5\n0\n%2.5\n"), {"A": [1.5, 0, 2.5]})


def test_header_makes_names_of_any_comment(read):
    content = "# when x dx\n" + DAILY
    assert_series(read(content), {"column 2": PRICES, "column 3": ERRORS})
    assert_series(read(content, "--header", "1"), {"x": PRICES, "dx": ERRORS})
    assert list(read("# date x dx\n" + DAILY, "--header", "0")) == ["column 2", "column 3"]


def test_a_comma_too_many_is_no_unnamed_column(read):
    with pytest.raises(InputError, match="more fields"):
        read(table("# date,A\n", "{d},{i},5"))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    "facts",
    [
        ["Publication date", "05-Feb-2024", "05-Feb-2024"],
        ["Start date", "2020-01-01", "2021-01-01"],
        ["release_date", "20240205", "20240206"],
        ["Updated", "2024-02-05", "2024-02-06"],
        ["Stand", "5. Februar 2024", "6. Februar 2024"],
    ],
)
@pytest.mark.parametrize(
    "rows", ["Series,A,B|{}", "{}|Series,A,B", "Title,A,B|Units,%,%|{}|Source,x,y"]
)
def test_a_row_of_dates_is_metadata(rows, facts, count, read):
    above = (row.split(",")[: count + 1] for row in rows.format(",".join(facts)).split("|"))
    content = table("".join(",".join(row) + "\n" for row in above), "{d}" + ",{p}" * count)
    assert_series(read(content, "--prices"), dict.fromkeys("AB"[:count], RETURNS))


def test_dates_may_still_name_columns(read):
    content = table("Futures,by expiry,\nTrade date,2024-03-15,2024-06-21\n", "{d},{p},{p}")
    assert list(read(content)) == ["2024-03-15", "2024-06-21"]
