"""Tables in JSON: records, rows or columns, perhaps nested inside other objects."""

import json
import re
from typing import Any

from ncjax.cli._errors import InputError, listing
from ncjax.cli.reader.formats._grid import CellGrid, check_cells, padded

# A title in square brackets does not start like this.
_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[\]{"]|\[\s*(null|NaN|-?[\d.eE+-]+)\s*,)')
# Numbers stay as they are written, like the cells of any other format.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def _load(text: str) -> Any:
    """Decode a JSON document, or JSON Lines as a list."""
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            lines += [_DECODER.decode(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(f"line {number} is not valid JSON: {error.msg}") from None
    return lines


def _is_flat(value: Any) -> bool:
    """Whether a list or dict holds no further lists or dicts."""
    items = value.values() if isinstance(value, dict) else value
    return not any(isinstance(item, list | dict) for item in items)


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _fields(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten a nested record to cells of text, joining nested keys with dots."""
    fields: dict[str, str] = {}
    for key, value in record.items():
        nested = isinstance(value, dict)
        fields |= _fields(value, f"{prefix}{key}.") if nested else {prefix + key: _cell(value)}
    return fields


def _from_records(records: list[dict[str, Any]]) -> CellGrid:
    flat = [_fields(record) for record in records]
    names = list(dict.fromkeys(name for record in flat for name in record))
    check_cells(len(names) * len(flat))
    rows = {i: [record.get(name, "") for name in names] for i, record in enumerate(flat, 1)}
    return CellGrid(padded(rows), [names])


def _from_list(items: list[Any], names: list[str] | None = None) -> CellGrid:
    if all(isinstance(item, dict) for item in items):
        return _from_records(items)
    rows = (item if isinstance(item, list) else [item] for item in items)
    cells = padded({i: list(map(_cell, row)) for i, row in enumerate(rows, 1)})
    return CellGrid(cells, [names] if names and len(names) == cells.shape[1] else None)


def _from_mappings(parts: dict[str, dict[str, Any]]) -> CellGrid:
    """A grid from `{column: {row: value}}`, as pandas writes it, or `{date: {column: value}}`.

    The row labels or dates become an unnamed first column. The second form is assumed if every
    outer key starts with a digit, after any minus sign, and no key of the first inner dict looks
    like an integer or a date.
    """
    if all(key.lstrip("-")[:1].isdigit() for key in parts) and not any(
        re.match(r"-?\d+([-/]|$)", name) for name in next(iter(parts.values()))
    ):
        return _from_records([{"": key} | record for key, record in parts.items()])
    labels = dict.fromkeys(label for column in parts.values() for label in column)
    check_cells(len(labels) * len(parts))
    records = [{"": row} | {name: part.get(row) for name, part in parts.items()} for row in labels]
    return _from_records(records)


def _find(value: Any, chosen: str | None) -> CellGrid:
    """Find the table in decoded JSON, as a grid of text.

    `chosen` is the table's key, where there are several.
    """
    if isinstance(value, list):
        return _from_list(value)
    parts: dict[str, Any] = {k: v for k, v in value.items() if isinstance(v, list | dict) and v}
    if not parts:
        return _from_list([[key, item] for key, item in value.items()])
    if isinstance(parts.get("columns"), list) and isinstance(parts.get("data"), list):
        names, rows = list(map(_cell, parts["columns"])), parts["data"]
        if len(parts.get("index", ())) == len(rows):
            names = ["", *names]
            rows = [[label, *row] for label, row in zip(parts["index"], rows, strict=True)]
        return _from_list(rows, names)
    if "schema" in parts and "data" in parts:
        return _find(parts["data"], chosen)
    if tables := [key for key, part in parts.items() if not _is_flat(part)]:
        if chosen not in tables and len(tables) > 1:
            keys = listing(tables)
            raise InputError(f"the JSON holds several tables ({keys}): choose one with --sheet")
        return _find(parts[chosen if chosen in tables else tables[0]], chosen)
    columns = {key: part for key, part in parts.items() if isinstance(part, list)}
    if not columns:
        return _from_mappings(parts)
    if len(set(map(len, columns.values()))) > 1:
        raise InputError(f"the JSON's lists differ in length: {listing(list(columns))}")
    return _from_list(list(map(list, zip(*columns.values(), strict=True))), list(columns))


def read_json(text: str, chosen: str | None) -> CellGrid:
    """The table in a JSON text. `chosen` is its key, where there are several."""
    try:
        return _find(_load(text), chosen)
    except (json.JSONDecodeError, RecursionError, TypeError) as error:
        raise InputError(f"cannot read the input as a JSON table: {error}") from None
