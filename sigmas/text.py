"""Sigmas as text: written for other tools, and read as people type them. Nothing is evaluated."""

from __future__ import annotations

import codecs
import json
import re
import unicodedata

import numpy as np
import torch

from .checks import MAX_STEPS, Floats, Numbers, check_choice, check_sigmas
from .noise_schedule import NoiseSchedule

MAX_TEXT_LENGTH = 300_000
FORMATS = ("list", "lines", "json", "diffusers_sigmas", "diffusers_timesteps")

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]")
# A spreadsheet's #N/A or #DIV/0! is a lost value, not a comment.
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|//).*|^[ \t]*```[a-z]*$", re.MULTILINE)
_LABEL = re.compile(r"\A([^\W\d][\w ]{0,40})(?:[=:]|[,;\t]*\n)")
_CONSTRUCTOR = re.compile(
    r"\b(?:(?:torch|np|numpy)\.)?(?:[Ff]loat)?(?:[Tt]ensor|array|float\d\d)\("
)
_KEYWORD = re.compile(r"\b(?:dtype|device) ?= ?[\w.:]+")
_COMMA_IN_NUMBER = re.compile(r"(?<=[0-9]),(?=[0-9])")
_THOUSANDS = re.compile(r"\d{1,3}(?:,\d{3}\.|\.\d{3},)\d+")


def format_sigmas(
    sigmas: Numbers, style: str = "list", schedule: NoiseSchedule | None = None
) -> str:
    """Digits enough to read back the same float32 values. docs/formats.md describes each style."""
    check_choice("text format", style, FORMATS)
    values = check_sigmas("sigmas", sigmas)
    if style.startswith("diffusers"):
        if schedule is None:
            raise ValueError(f"{style} depends on the model's noise schedule; link the model.")
        return _for_diffusers(values, style, schedule)
    if style == "json":
        return f'{{"sigmas": [{_joined(values)}]}}'
    return _joined(values, "\n" if style == "lines" else ", ")


def _joined(values: Floats, separator: str = ", ") -> str:
    # No exponents: ComfyUI's ManualSigmas reads 1e-3 as 1 and −3.
    return separator.join(np.format_float_positional(v, trim="-") for v in values.astype("f4"))


def _for_diffusers(values: Floats, style: str, schedule: NoiseSchedule) -> str:
    calls = values[:-1]
    if style == "diffusers_sigmas":
        if not schedule.flow:
            return f"sigmas=[{_joined(values)}]"
        return f"sigmas=[{_joined(schedule.unshifted(calls))}]"
    if schedule.flow:
        raise ValueError("diffusers' flow pipelines take no timesteps; use diffusers_sigmas.")
    timesteps = schedule.nearest_timesteps(calls)
    if len(set(timesteps)) < len(timesteps):
        raise ValueError("Two of these sigmas round to one timestep; use diffusers_sigmas.")
    return f"timesteps={timesteps}"


def decode_text(content: bytes) -> str:
    """A file's text, by its byte-order mark. Only comments can need a legacy code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    return content.decode("utf-8-sig", "replace")


def parse_sigmas(text: str) -> torch.Tensor:
    """A float32 tensor of the values as given, or a ValueError that names what is unclear."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(
            f"The text has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}."
        )
    words = _words(_bare_list(text))
    for position, word in enumerate(words, 1):
        if not _NUMBER.fullmatch(word):
            hint = "Give numbers only, such as 14.6, 2.3, 0."
            if "..." in word:
                hint = "The list was shortened when it was printed; print it with .tolist()."
            raise ValueError(f"Value {position} is {word[:30]!r}, which is not a number. {hint}")
    if not 2 <= len(words) <= MAX_STEPS + 1:
        raise ValueError(
            f"The text has {len(words):,} values; give 2 to {MAX_STEPS + 1:,}, such as 14.6, 1, 0."
        )
    values = check_sigmas("the text", [float(word) for word in words])
    changes = np.diff(values)
    if (changes > 0).any() and (changes < 0).any():
        turn = int(np.flatnonzero(changes * changes[changes != 0][0] < 0)[0])
        raise ValueError(
            f"The values change direction between {words[turn]} and {words[turn + 1]}. Give one "
            "falling list, with no step numbers, and a point as the decimal mark."
        )
    return torch.tensor(values, dtype=torch.float32, device="cpu")


def _bare_list(text: str) -> str:
    if mark := re.search("[²³¹⁰-₟¼-¾]", text):  # normalising would turn 10² into 102
        raise ValueError(f"{mark.group()!r} cannot be read; write plain numbers such as 1e-3.")
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text))
    text = "\n".join(text.replace("−", "-").replace("、", ",").splitlines())
    text = _COMMENT.sub("", text).strip()
    if text.startswith("{"):
        try:
            text = json.dumps(json.loads(text)["sigmas"])
        except (ValueError, KeyError, RecursionError) as error:
            raise ValueError('The text looks like JSON, but has no valid "sigmas" list.') from error
    text = re.sub("[\"'`‘’“”]", "", _CONSTRUCTOR.sub("(", text)).strip()
    if label := _LABEL.match(text):
        name = label.group(1).strip().lower()
        if "timestep" in name:
            raise ValueError("These are timesteps, not sigmas; paste the sigmas of that schedule.")
        if name not in ("nan", "inf", "infinity"):
            text = text[label.end() :]
    return re.sub(r"[\[\]()]", " ", _KEYWORD.sub("", text)).strip(" \t\n,;")


def _words(text: str) -> list[str]:
    """Splits the values, and decides whether a comma between two digits is a decimal mark."""
    fields = [field.strip(",") for field in re.split(r"[\s;|]+", text) if field.strip(",")]
    as_separators = [word for field in fields for word in field.split(",") if word]
    doubtful = [field for field in fields if _COMMA_IN_NUMBER.search(field)]
    if not doubtful or len(fields) == 1:
        return as_separators
    # A comma that ends a value, or a run of them, shows that commas separate values.
    commas_separate = re.search(r",\s", text) or any(field.count(",") > 1 for field in fields)
    if "." not in text and all(field.count(",") < 2 for field in fields):
        as_decimals = [field.replace(",", ".") for field in fields]
        if not commas_separate or (_falls(as_decimals) and not _falls(as_separators)):
            return as_decimals
    elif commas_separate and ";" not in text and not any(map(_THOUSANDS.fullmatch, fields)):
        return as_separators
    raise ValueError(
        f"{doubtful[0][:30]!r} is ambiguous: its comma may be a decimal mark or a separator. "
        "Use a point as the decimal mark, and no thousands separator."
    )


def _falls(words: list[str]) -> bool:
    values = [float(word) for word in words if _NUMBER.fullmatch(word)]
    return values == sorted(values, reverse=True)
