"""Finds the one list of numbers in pasted text: under titles, in tables, YAML, JSON and logs.

A line is left out only if it is plainly words or a setting. Anything that may be a damaged value
stays in the list, where it is refused by name.
"""

from __future__ import annotations

import json
import re
import unicodedata
from dataclasses import dataclass, field

from .pasted_tables import QUOTES, table_column
from .typed_json import read_json
from .vocabulary import PLACE, SETTING, SUMMARY, UNIT

_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
# A spreadsheet's #N/A or #DIV/0! is a lost value, not a comment.
_COMMENT = re.compile(r"(?:#(?!N/A|#+(?:[,;]|$)|[A-Z/0]+[!?])|//).*|^\s*```[a-z]*$|^\s*#+\s*$")
_CONSTRUCTOR = re.compile(
    r"\b(?:(?:torch|np|numpy)\.)?(?:[Ff]loat)?(?:[Tt]ensor|array|float\d\d)\("
)
_KEYWORD = re.compile(r"(?:, ?)?\b(?:dtype|device) ?= ?[\w.:'\"‘’“”]+")
_TIMESTAMP = re.compile(r"\b\d{4}-\d\d-\d\d(?:T|\b)|\b\d\d?:\d\d:\d\d(?:[.,]\d{3,6})?")
# As pandas and spreadsheets write a missing value in a table of one column.
_LOST_CELL = re.compile(r'\S\n""\n"?[\d.]')
_BULLET = re.compile(r"\A[-*•–>]\s+")
_EMPTY = re.compile(r"[\s,;|]*|[-=_*|:\s]{3,}|[{}],?")
_WORDS_AFTER_BRACKET = re.compile(r"(?<=[0-9.][\])])[\])]*[,;]?\s+(?=[^\W\d]{2})")
_WORD = re.compile(r"[^\W\d_]{2}|σ")
_VALUE_FIRST = re.compile(
    r"[\s\[(,;]*(?:[-+]?\.?\d(?!\d*[- ]?steps?\b)|#|(?:nan|inf|infinity|none|null|na|n/a)\b)", re.I
)
_TWO_NUMBERS = re.compile(r"\d\.?[\s,;|\])]+(?:[\[(]\s*)?[-+]?\.?\d")
_OPENING = re.compile(r"[\[(]\s*[-+]?\.?\d")
_NAME_FIRST = re.compile(r"[^\W\d]+[\s,;|]+(?=[-+]?\.?\d)")
_NAMED_CELL = re.compile(r"([^\W\d][^\d,;|\t]*?) ?([,;|\t ]) ?([\d.,]*\d)[,;]*")
_ZERO_LAST = re.compile(r"(?<![\d.])0[0.,]*\W*$")
_SIGMAS = re.compile(r"(?:sigmas?|σ)(?![ _]?m(?:ax|in))(?![a-z])", re.I)
_TIMESTEPS = re.compile(r"time[ _]?steps?\W*$|^time[ _]?steps?\b", re.I)


@dataclass
class Found:
    """`label` is what the text calls the list, and `keyed` says that it is more than a title."""

    label: str
    keyed: bool
    line: str
    rows: list[str] = field(default_factory=list)

    @property
    def kind(self) -> str | None:
        if _TIMESTEPS.search(self.label):
            return "timesteps"
        return "sigmas" if _SIGMAS.search(self.label) else None


def find_list(text: str, wanted: str) -> Found:
    """Of several named lists, the one named `wanted`: "sigmas" or "timesteps"."""
    lines = _clean_lines(text)
    if (from_json := _json_list("\n".join(lines).strip(), wanted)) is not None:
        return from_json
    if _LOST_CELL.search("\n".join(lines)):
        raise ValueError('The column has an empty place, "". Fill it in, or delete that line.')
    lines = [_KEYWORD.sub("", _CONSTRUCTOR.sub("(", line)) for line in lines]
    lines = [line for line in lines if not _EMPTY.fullmatch(QUOTES.sub("", line))]
    lines = [QUOTES.sub("", line) for line in table_column(lines, wanted) or lines]
    lines = [part for line in lines for part in _WORDS_AFTER_BRACKET.split(line)]
    return _choose(_lists(lines) or [Found("", False, "", lines)], wanted)


def _clean_lines(text: str) -> list[str]:
    if mark := re.search("[²³¹⁰-₟¼-¾]", text):  # normalising would turn 10² into 102
        raise ValueError(f"{mark.group()!r} cannot be read; write plain numbers such as 1e-3.")
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    text = _TIMESTAMP.sub("at", text.replace("−", "-").replace("、", ","))
    return [_COMMENT.sub("", re.sub(" +", " ", line)) for line in text.splitlines()]


def _json_list(text: str, wanted: str) -> Found | None:
    if not text.startswith("{"):
        return None
    try:
        content = read_json(text if '"' in text else text.replace("'", '"'))
        name = next(name for name in (wanted, "sigmas", "timesteps") if name in content)
        values = json.dumps(content[name]).replace('"', "")
    except (ValueError, StopIteration, RecursionError) as error:
        raise ValueError('The text looks like JSON, but has no valid "sigmas" list.') from error
    return Found(name, True, name, [values])


def _split(line: str) -> tuple[str, str]:
    """A line's words, and its values. Either may be empty."""
    cut = max(line.rfind(":"), line.rfind("="))
    if cut > 0 and _WORD.search(line[:cut]) and not _TWO_NUMBERS.search(_lead(line[:cut])):
        label, rest = line[:cut].strip(), line[cut + 1 :].strip()
        if _VALUE_FIRST.match(rest) or not _TWO_NUMBERS.search(rest):
            return label, rest if _VALUE_FIRST.match(rest) else ""
        return _split(rest)
    if _VALUE_FIRST.match(line) or not _WORD.search(line):
        return "", line
    opening = _OPENING.search(line)
    if opening and _TWO_NUMBERS.search(line, opening.start()):
        return line[: opening.start()].strip(" [("), line[opening.start() :]
    if (cell := _NAMED_CELL.fullmatch(line)) and (cell[2] != " " or PLACE.fullmatch(cell[1])):
        return cell[1], cell[3]
    if name := _NAME_FIRST.match(line):
        label, rest = name.group().strip(" \t,;|"), line[name.end() :]
        if SETTING.search(label) or Found(label, True, line).kind:
            return label, rest
    return ("", line) if re.search(r"\d[,;]\s*[\d.]+\W*(?:[,;]|$)", line) else (line, "")


def _lead(label: str) -> str:
    """A label without the words of a title, such as `Wan 2.2, 4 steps`, that follow a number."""
    return re.sub(r"[\d.]+[- ]?[^\W\d]{2,}", "", label)


def _lists(lines: list[str]) -> list[Found]:
    lists: list[Found] = []
    current: Found | None = None
    loose_value = None
    for line in (_BULLET.sub("", line.strip()) for line in lines):
        if _is_heading(current) and UNIT.fullmatch(line.rstrip(",; ")):
            continue
        label, values = _split(line)
        if label == line and _is_heading(current) and re.search(r"\d", line):
            label, values = "", line  # such as `about 14.6`
        if not label:
            if current is None:
                current = Found("", False, line)
            if not current.rows:
                lists.append(current)
                if loose_value and not _TWO_NUMBERS.search(values):
                    raise _unclear(loose_value, "first")
            current.rows.append(values)
            continue
        unfinished = current and current.rows and not _is_finished(current.rows[-1])
        current, loose_value = Found(label, bool(values) or label != line, line), None
        lone = not _TWO_NUMBERS.search(values) and not re.search(r"^[\[(]|,$", values)
        if values and ((lone and not _named(label)) or _is_setting(current, values)):
            is_known = SETTING.search(label) or SUMMARY.fullmatch(label)
            is_number = re.fullmatch(r"[\d.,]+", values) and not is_known
            if is_number and unfinished:
                raise _unclear(line, "last")
            current, loose_value = None, line if is_number else None
        elif values:
            current.rows.append(values)
            lists.append(current)
    return lists


def _unclear(line: str, place: str) -> ValueError:
    return ValueError(
        f"The line {line[:40]!r} may be a setting or the {place} value. "
        "Delete it, or leave only its number."
    )


def _is_finished(row: str) -> bool:
    """Whether no value can follow on a line of its own."""
    return bool(_TWO_NUMBERS.search(row) or _ZERO_LAST.search(row) or row.endswith(("]", ")")))


def _is_setting(found: Found, values: str) -> bool:
    """`size: 1024, 1024` is one, but some people call their sigmas steps."""
    listed_steps = "step" in found.label.lower() and len(_TWO_NUMBERS.findall(values)) > 1
    return bool(SETTING.search(found.label)) and not found.kind and not listed_steps


def _is_heading(found: Found | None) -> bool:
    return found is not None and not found.rows and found.label.lower() in ("sigma", "sigmas")


def _named(label: str) -> bool:
    return bool(re.search(r"(?:sigmas|σ|timesteps|^sigma)\W*$", label, re.I))


def _choose(lists: list[Found], wanted: str) -> Found:
    for each in lists:
        # `shift:` with its value on the next line, and the list below that.
        alone = len(each.rows) > 1 and not re.search(r"[,\s\[]", each.rows[0])
        if alone and re.fullmatch(r"\w+", each.label) and SETTING.search(each.label):
            raise ValueError(
                f"The value under {each.line[:40]!r} may be that setting or the first of the list. "
                "Delete that line, and its value if it has one."
            )
    named = [each for each in lists if each.kind == wanted]
    if len(named) == 1 and all(each.keyed for each in lists if each is not named[0]):
        return named[0]
    if len(lists) > 1:
        first, second = (each.line[:40] for each in lists[:2])
        raise ValueError(
            f"The text has more than one list: at {first!r} and at {second!r}. "
            "Keep one, with no words between its values."
        )
    return lists[0]
