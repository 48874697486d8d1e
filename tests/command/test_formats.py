"""Archives, JSON and printed data frames."""

import gzip
import io
import json
import zipfile

import pandas as pd
import pytest

from ncjax.cli._errors import InputError
from ncjax.cli.reader.formats import _files
from tests.command.samples import DAYS, PRICES, RETURNS, assert_series, table

FRAME = pd.DataFrame(
    {"Open": [9.5, 10, 11, 10.5], "Adj Close": PRICES, "Name": ["a b", "c", "d e f", "g"]},
    pd.to_datetime(DAYS).rename("Date"),
)[::-1]
CSV = FRAME.to_csv().encode()
RECORDS = FRAME.reset_index().to_json(orient="records", date_format="iso")


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


FILES = {
    "gzip": gzip.compress(CSV),
    "zip": zipped({"data/": "", "data/a.csv": CSV, "__MACOSX/data/._a.csv": "\0"}),
    "records": RECORDS,
    "lines": "\n".join(map(json.dumps, json.loads(RECORDS))),
    "envelope": f'{{"meta": {{"page": 1}}, "data": {RECORDS}}}',
    "lists": json.dumps({"Date": DAYS, "Adj Close": PRICES}),
    **{
        f"json by {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("columns", "index", "split", "table")
    },
    "printed": FRAME.to_string(show_dimensions=True),
    "printed with times": FRAME.tz_localize("UTC").rename_axis(None).to_string(),
    "printed with row numbers": FRAME.reset_index().to_string(),
    "printed without an index": FRAME.reset_index().to_string(index=False),
    "boxed": table(
        "shape: (4, 2)\n┌──┬──┐\n│ Date ┆ Adj Close │\n│ --- ┆ --- │\n│ date ┆ f64 │\n╞══╪══╡\n",
        "│ {d} ┆ {p} │",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_returns(name, read):
    assert_series(read(FILES[name], "--prices"), {"Adj Close": RETURNS})


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a": content})])
def test_the_size_limit_holds_after_unpacking(pack, read, monkeypatch):
    monkeypatch.setattr(_files, "SIZE_LIMIT", 1000)
    assert len(read(pack(b"1.5\n" * 250))["column 1"]) == 250
    with pytest.raises(InputError, match="limit"):
        read(pack(b"1.5\n" * 251))


def test_sheet_chooses_among_tables_in_json(read):
    content = f'{{"prices": {RECORDS}, "volumes": [[1, 2]]}}'
    with pytest.raises(InputError, match=r"prices, volumes.*--sheet"):
        read(content)
    assert_series(read(content, "--prices", "--sheet", "prices"), {"Adj Close": RETURNS})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FILES["gzip"][:-20], "cannot read"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "2 files"),
        (RECORDS[:-20], "JSON"),
        ("[" * 100_000, "JSON"),
        ("[]", "empty"),
        (FRAME.to_string(max_rows=2), "cut short"),
        (FRAME.assign(x=1.5).to_string(max_cols=2), "cut short"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_a_damaged_or_partial_file_is_refused(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)
