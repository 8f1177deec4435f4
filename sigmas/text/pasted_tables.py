"""Picks the sigma column from a table, as pandas, spreadsheets and Markdown write them."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections.abc import Sequence

from .vocabulary import PLACE, SETTING, SUMMARY, UNIT

QUOTES = re.compile("[\"'`‘’“”]")

_DELIMITERS = "\t;|,: "
_NUMBER = re.compile(r"[-+]?[\d.,]*\d\.?(?:[eE][-+]?\d+)?")
_ZERO = re.compile(r"[0.,]+")
_IN_UNITS = r"(?: ?[\[(][^\d\])]*[\])])?"
_HEADINGS = {
    "sigmas": re.compile(f"(?:sigmas?|σ){_IN_UNITS}", re.I),
    "timesteps": re.compile(f"(?:time[ _]?steps?|t){_IN_UNITS}", re.I),
}

Row = list[str]


def table_column(lines: list[str], wanted: str) -> list[str] | None:
    """The lines, with a table replaced by one column under its name. None if there is no table."""
    for delimiter in _DELIMITERS:
        rows = [_cells(line, delimiter) for line in lines]
        numeric = [n for n, row in enumerate(rows) if _is_data(row)]
        found = _by_heading(rows, numeric, wanted, delimiter)
        if found is None and len(numeric) > 1:
            found = _by_step_numbers(rows, numeric[0], numeric[-1], delimiter)
        if found is not None:
            name, column, top, body = found
            values = [_value(rows[n], column, lines[n]) for n in body]
            return [*lines[:top], *([f"{name}:"] if name else []), *values, *lines[body.stop :]]
    return None


# The column's name and place, the table's first line, and the lines that hold its values.
Column = tuple[str, int, int, range]


def _by_heading(rows: list[Row], numeric: list[int], wanted: str, delimiter: str) -> Column | None:
    above = rows[: numeric[0] if numeric else -1]
    headers = [n for n, row in enumerate(above) if not _numbers_in(row) and _named(row, wanted)]
    if not headers:
        return None
    top = headers[-1]
    if top - 1 in headers and len(rows[top - 1]) == len(rows[top]) and "σ" in rows[top]:
        top -= 1  # the units say `σ` too
    header, width = rows[top], len(rows[numeric[0] if numeric else top + 1])
    if len(header) == width - 1 and delimiter != "," and _counts([rows[n][0] for n in numeric]):
        header = ["", *header]  # a printed DataFrame has no name over its index
    if len(header) < 2 or not (named := _named(header, wanted)):
        return None
    (name, column), first = named, top + 1
    while first < len(rows) and _is_no_value(rows[first], column):
        first += 1
    last = numeric[-1] if numeric else first
    if first > last or last == len(rows) or not _is_in_table(rows[first]):
        return None
    body = range(first, _last_row(rows, last, column) + 1)
    fitting = [len(rows[n]) == len(header) for n in body]
    if sum(fitting) < 2 or (delimiter == " " and not all(fitting)):
        return None
    if _falls([cell for n in body for cell in rows[n] if cell]):  # a wrapped list under a title
        return None
    if wide := next((rows[n] for n in body if _numbers_in(rows[n]) > len(header)), None):
        raise ValueError(
            f"The row {delimiter.join(wide)[:40]!r} has more cells than the table has names. "
            "Use a point as the decimal mark, and no thousands separator."
        )
    return name, column, top, body


def _by_step_numbers(rows: list[Row], first: int, last: int, delimiter: str) -> Column | None:
    """The one column beside the step numbers, whatever its name."""
    width = len(rows[first])
    if rows[first] == ["", "0"]:  # pandas' name for a column without one
        first += 1
    while first and len(rows[first - 1]) == width and _is_step(rows[first - 1], rows[first]):
        first -= 1
    if any(len(row) != width for row in rows[first : last + 1]):
        return None
    columns = list(zip(*rows[first : last + 1], strict=True))
    filled = [n for n, cells in enumerate(columns) if any(cells)]
    others = [n for n in filled if not _counts(columns[n])]
    if not others or len(others) == len(filled):
        return None
    top = first
    while top and _is_header(rows[top - 1], width):
        top -= 1
    if len(others) > 1:
        if top == first:
            return None
        names = ", ".join(repr(rows[top][n][:20]) for n in others[:6])
        raise ValueError(f"The table has the columns {names}; name one of them `sigma`.")
    # Without a header or a point, 0,8 above 1,5 is two decimals.
    if top == first and delimiter == "," and "." not in "".join(columns[others[0]]):
        return None
    body = range(first, _last_row(rows, last, others[0]) + 1)
    return "values" if top < first else "", others[0], top, body


def _cells(line: str, delimiter: str) -> Row:
    line = line.strip(" |") if delimiter in "| " else line
    cells = line.split(delimiter)
    if '"' in line and delimiter in ",;":
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [QUOTES.sub("", cell).strip() for cell in cells]


def _numbers_in(row: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row)


def _is_data(row: Row) -> bool:
    enough = max(1, min(2, sum(map(bool, row))))
    return len(row) > 1 and _numbers_in(row) >= enough and not SETTING.search(row[0])


def _is_in_table(row: Row) -> bool:
    return bool(_numbers_in(row)) or any(map(PLACE.fullmatch, row))


def _is_header(row: Row, width: int) -> bool:
    return row == ["", "0"] or (len(row) == width and any(row) and not _numbers_in(row))


def _named(header: Row, wanted: str) -> tuple[str, int] | None:
    for kind in (wanted, *_HEADINGS):
        columns = [n for n, name in enumerate(header) if _HEADINGS[kind].fullmatch(name)]
        if len(columns) == 1:
            return kind, columns[0]
    return None


def _is_no_value(row: Row, column: int) -> bool:
    """Whether this row under the header gives units or a setting. A damaged value is neither."""
    if _numbers_in(row):
        return bool(SETTING.search(row[0]))
    is_unit = column >= len(row) or not row[column] or UNIT.fullmatch(row[column])
    return bool(is_unit) and not _is_in_table(row)


def _is_step(row: Row, below: Row) -> bool:
    """Whether a row with a word for its number, or for its value, is the step before `below`."""
    if row[0] in ("0", "1"):
        return below[0] == str(int(row[0]) + 1)
    is_missed = below[0] == "2" and not SETTING.search(row[0])
    return bool(_numbers_in(row)) and (is_missed or any(map(PLACE.fullmatch, row)))


def _last_row(rows: list[Row], last: int, column: int) -> int:
    """Rows with a word for their number go on below, but not past the final 0."""
    for row in rows[last + 1 :]:
        if len(row) != len(rows[last]) or column >= len(row):
            break
        is_step = row[0].isdecimal() or (_numbers_in(row) and PLACE.fullmatch(row[0]))
        is_other = SETTING.search(row[0]) or SUMMARY.fullmatch(row[0])
        goes_on = _NUMBER.fullmatch(row[column]) and not _ZERO.fullmatch(rows[last][column])
        if not is_step and (is_other or not goes_on):
            break
        last += 1
    return last


def _counts(cells: Sequence[str]) -> bool:
    """Whether these are step numbers, 0, 1, 2, … or 1, 2, 3, …, with a word for some."""
    numbered = [(n, cell) for n, cell in enumerate(cells) if _NUMBER.fullmatch(cell)]
    return len(numbered) > 1 and any(
        all(cell == str(start + n) for n, cell in numbered) for start in (0, 1)
    )


def _falls(cells: list[str]) -> bool:
    with contextlib.suppress(ValueError):
        return all(above > below for above, below in itertools.pairwise(map(float, cells)))
    return False


def _value(row: Row, column: int, line: str) -> str:
    if column >= len(row) or not row[column]:
        raise ValueError(f"The table has an empty place in the row {line[:40]!r}; fill it in.")
    return row[column]
