"""Files as people save them. Each is a small look-alike that holds the same five prices."""

import io

import numpy as np
import pandas as pd
import pytest

from ncjax.cli._errors import InputError
from ncjax.cli.reader.formats import _files

PRICES = [1010.5, 1022.25, 998.75, 1003.5, 1041.25]
DATES = pd.to_datetime(["2023-12-27", "2023-12-29", "2024-01-02", "2024-01-03", "2024-02-01"])
RETURNS = 100 * np.diff(np.log(PRICES))


def lines(header, row, newest_first=False):
    body = [
        row.format(d=d, p=p, o=p + 7, c=str(p).replace(".", ","), i=i)
        for i, (d, p) in enumerate(zip(DATES, PRICES, strict=True))
    ]
    return header + "\n".join(body[::-1] if newest_first else body) + "\n"


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


PLAIN = lines("date,close\n", "{d:%Y-%m-%d},{p}")
FRAME = pd.DataFrame({"close": PRICES}, DATES.rename("date"))
FILES = {
    "yahoo": lines(
        "Date,Open,Close,Adj Close,Volume\n2023-12-26,null,null,null,null\n",
        "{d:%Y-%m-%d},{o},{o},{p},0",
    ),
    "yfinance": lines(
        "Price,Adj Close,Close,Volume\nTicker,7203.T,7203.T,7203.T\nDate,,,\n",
        "{d:%Y-%m-%d},{p},{o},5",
    ),
    "investing": lines(
        '\ufeff"Date","Price","Open","Vol.","Change %"\n',
        '"{d:%d/%m/%Y}","{p:,}","{o:,}","2.5M","0.14%"',
        True,
    ),
    "nasdaq": lines("Date, Close/Last, Volume, Open\r\n", "{d:%m/%d/%Y}, ${p}, 1067, ${o}\r", True),
    "wsj": lines("Date, Open, High, Close\n", "{d:%m/%d/%y}, {o}, {o}, {p}", True),
    "fred": lines("DATE,DEXABCD\n2023-12-25,.\n", "{d:%Y-%m-%d},{p}"),
    "german": lines("Kurse;;\n\nDatum;Schluss;Hoch\n", "{d:%d.%m.%Y};{c};1.100,5", True).encode(
        "utf-16"
    ),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": lines("date;prix \xe9t\xe9\n", "{d:%Y-%m-%d};{c} \u20ac").encode("cp1252"),
    "tabs, titles and notes": lines("Prices, 2024\n\nday\tx\n\t\n", "{d:%b %d, %Y}\t{p}", True)
    + "\nSource: an exchange\n",
    "row numbers": lines(",x\n", "{i},{p}"),
    "unnamed by pandas": lines(",0\n", "{i},{p}"),
    "numeric name": lines("date,7203\n", "{d:%Y%m%d},{p}", True),
    "bare": lines("", "{p}"),
    "bare with commas": lines("x\n", "{c}"),
    "spaces": lines("# date price\n", "  {d:%Y-%m-%d}   {p}"),
    "times": lines("timestamp,x\n", "2024-01-02T0{i}:30:00+01:00,{p}", True),
    "date and time": lines("Date,Time,x\n", "2024-01-02,0{i}:30,{p}", True),
    "excel's hint": lines("sep=|\ndate|x\n", "{d:%Y/%m/%d}|{p}"),
    "joined": PLAIN.replace("2024-01-02", "date,close\n2024-01-02"),
    "xlsx": saved(lambda buffer: FRAME[::-1].to_excel(buffer, startrow=2, startcol=1)),
    "parquet": saved(FRAME[::-1].to_parquet),
    "npy": saved(lambda buffer: np.save(buffer, np.array(PRICES, ">f4"))),
}


@pytest.mark.parametrize("name", FILES)
def test_every_style_gives_the_same_returns(name, read):
    (series,) = read(FILES[name], "--prices").values()
    np.testing.assert_allclose(series, RETURNS, rtol=1e-12)


def test_it_says_what_it_read(read, capsys):
    assert list(read(FILES["yahoo"], "--prices")) == ["Adj Close"]
    report = capsys.readouterr().err
    assert all(
        part in report
        for part in ("6 rows", "Date (dates), Open", "1 row without a price", "4 returns")
    )
    assert list(read(FILES["yahoo"], "--column", "open")) == ["Open"]
    read("\n".join(str(100 + i * 0.7) for i in range(30)))
    assert "Add --prices" in capsys.readouterr().err


def test_several_tickers_keep_one_close_each(read):
    header = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n"
    assert list(read(lines(header, "{d:%Y-%m-%d},{p},{p},{o},{o}"), "--prices")) == [
        "Close A",
        "Close B",
    ]


@pytest.mark.parametrize(
    ("content", "flag", "expected"),
    [
        ("date;x\n2024-01-01;1.234\n2024-01-02;2.468\n", "--decimal=,", [1234, 2468]),
        ('x\n"1,234"\n"2,468"\n', "--decimal=.", [1234, 2468]),
        ("1,5\n2,25\n", "--decimal=,", [1.5, 2.25]),
        ("d,x\n01/02/2024,1\n02/01/2024,2\n", "--date-order=dmy", None),
        ("d,x\n2024-01-01,2\n2024-01-01,1\n", "--order=oldest-first", None),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(content, flag, expected, read):
    prices = [] if expected else ["--prices"]
    with pytest.raises(InputError, match=flag.partition("=")[0]):
        read(content, *prices)
    (series,) = read(content, flag, *prices).values()
    np.testing.assert_allclose(series, expected or [-100 * np.log(2)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("998.75", "oops"), "row 4, column 'close': 'oops'"),
        ("a,b\nabout 1,2.5\n3.5,4\n5.5,6\n7.5,1\n", "row 2, column 'a'"),
        ("#DIV/0!\n1.5\n2.5\n3.5\n", "row 1"),
        (PLAIN.replace("998.75", "0"), "row 4.*not positive"),
        (PLAIN.replace("998.75", "1,998.75"), "row 4 has more fields"),
        (PLAIN.replace("2024-01-02", "2024-13-45"), "row 4.*not a date"),
        ("", "empty"),
        ("date,close\n", "no .*numbers"),
        (FILES["xlsx"][:500], "cannot read"),
        (bytes(range(256)), "not text"),
        (saved(lambda buffer: np.save(buffer, np.array([None]))), "cannot read"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_named(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content, "--prices")


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(_files, "SIZE_LIMIT", 10)
    with pytest.raises(InputError, match="limit"):
        read(PLAIN)
