"""Picks the sigma column from a table, as pandas, spreadsheets and Markdown write them."""

from __future__ import annotations

import itertools
import re

_DELIMITERS = (r"\t", ";", r"\|", ",", ":", " ")
_CELL = re.compile(r"[-+]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?")
_HEADINGS = {
    "sigmas": re.compile(r"sigmas?|σ", re.I),
    "timesteps": re.compile(r"time[ _]?steps?|t", re.I),
}

Row = list[str]


def table_column(lines: list[str], wanted: str) -> list[str] | None:
    """The lines, with a table replaced by one column under its name. None if there is no table."""
    for delimiter in _DELIMITERS:
        rows = [_cells(line, delimiter) for line in lines]
        numeric = [n for n, row in enumerate(rows) if _is_data(row)]
        if len(numeric) < 2:
            continue
        first, last = numeric[0], numeric[-1]
        while first and _precedes(rows[first - 1], rows[first]):
            first -= 1
        header = rows[first - 1] if first else []
        if header == [] and rows[0] == ["", "0"]:  # pandas' name for a column without one
            first += 1
        body = rows[first : last + 1]
        if (choice := _pick(header, body, wanted, delimiter)) is not None:
            name, column = choice
            values = [_value(row, column, lines[first + n]) for n, row in enumerate(body)]
            above = first - 1 if len(header) > 1 or name else 0 if rows[0] == ["", "0"] else first
            return [*lines[:above], *([f"{name}:"] if name else []), *values, *lines[last + 1 :]]
    return None


def _cells(line: str, delimiter: str) -> Row:
    line = line.strip(" |") if delimiter in (r"\|", " ") else line
    return [cell.strip() for cell in re.split(delimiter, line)]


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row if cell]
    numbers = sum(bool(_CELL.fullmatch(cell)) for cell in filled)
    return len(row) > 1 and numbers >= max(1, min(2, len(filled)))


def _precedes(row: Row, below: Row) -> bool:
    """Whether a row with a damaged value belongs to the table, by its step number."""
    return len(row) == len(below) and row[0] in ("0", "1") and below[0] == str(int(row[0]) + 1)


def _pick(header: Row, body: list[Row], wanted: str, delimiter: str) -> tuple[str, int] | None:
    width = len(body[0])
    if len(header) == width - 1 and _counts([row[0] for row in body]) and delimiter != ",":
        header = ["", *header]  # a printed DataFrame has no name over its index
    if len(header) == width:
        for kind in (wanted, *_HEADINGS):
            columns = [n for n, name in enumerate(header) if _HEADINGS[kind].fullmatch(name)]
            if len(columns) == 1 and (delimiter != " " or not all(header[0:1]) or _even(body)):
                return kind, columns[0]
    if not _even(body):
        return None
    columns_of = list(zip(*body, strict=True))
    filled = [n for n, cells in enumerate(columns_of) if any(cells)]
    others = [n for n in filled if not _counts(list(columns_of[n]))]
    if len(others) == len(filled):
        return None
    titled = len(header) == width and any(header)
    if len(others) == 1:
        # Without a header or a point, 0,8 above 1,5 is two decimals.
        pointed = any("." in cell for cell in columns_of[others[0]])
        return ("", others[0]) if titled or pointed or delimiter != "," else None
    if titled and others:
        names = ", ".join(repr(header[n][:20]) for n in others[:6])
        raise ValueError(f"The table has the columns {names}; name one of them `sigma`.")
    return None


def _even(body: list[Row]) -> bool:
    return len({len(row) for row in body}) == 1


def _counts(cells: list[str]) -> bool:
    """Whether these are step numbers: 0, 1, 2, … or 1, 2, 3, …"""
    return any(
        all(cell == str(n) for cell, n in zip(cells, itertools.count(start), strict=False))
        for start in (0, 1)
    )


def _value(row: Row, column: int, line: str) -> str:
    if column >= len(row) or not row[column]:
        raise ValueError(f"The table has an empty place in the row {line[:40]!r}; fill it in.")
    return row[column]
