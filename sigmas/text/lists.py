"""Sigmas as text: written for other tools, and read as people type them. Nothing is evaluated."""

from __future__ import annotations

import codecs
import re

import numpy as np
import torch

from ..checks import MAX_STEPS, Floats, Numbers, check_choice, check_sigmas
from ..noise.noise_schedule import NoiseSchedule
from .pasted import find_list

MAX_TEXT_LENGTH = 300_000
FORMATS = ("list", "lines", "json", "diffusers_sigmas", "diffusers_timesteps", "diffusers_code")
VALUES = ("sigmas", "timesteps", "timesteps_before_shift")

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_EMPTY_PLACE = re.compile(r",\s*,|;\s*;")
_COMMA_IN_NUMBER = re.compile(r"(?<=[0-9]),(?=[0-9])")
_THOUSANDS = re.compile(r"\d{1,3}(?:,\d{3}\.|\.\d{3},)\d+")
# Users do raise a diffusion model's highest sigma, but not by this much.
_FAR_ABOVE, _DOUBTFULLY_ABOVE = 10, 2
_SPLIT_NUMBER = re.compile(r"(?<![0-9.,])[0-9]+,[0-9]+(?![0-9.]|,[0-9])")
# A flow scheduler changes the sigmas that it is given, unless all of this is off. UniPC calls its
# shift `flow_shift`, and takes no list.
_PLAIN_FLOW_SCHEDULER = """\
import numpy as np
pipe.scheduler = type(pipe.scheduler).from_config(
    pipe.scheduler.config, shift=1.0, flow_shift=1.0, use_dynamic_shifting=False,
    shift_terminal=None, use_karras_sigmas=False, use_exponential_sigmas=False,
    use_beta_sigmas=False,
)
"""


def format_sigmas(
    sigmas: Numbers, style: str = "list", schedule: NoiseSchedule | None = None
) -> str:
    """Returns text that reads back as the same float32 values. `FORMATS` lists the styles."""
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
    if style == "diffusers_code":
        if not schedule.flow:
            return f"sigmas = [{_joined(values)}]"
        return f"{_PLAIN_FLOW_SCHEDULER}sigmas = np.array([{_joined(calls)}])"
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
    """A file's text, by its byte-order mark or its zero bytes. Other code pages are Windows'."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    even, odd = content[::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) / 8:
        return content.decode("utf-16-le" if odd > even else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def parse_sigmas(
    text: str, schedule: NoiseSchedule | None = None, values: str = "sigmas"
) -> torch.Tensor:
    """A float32 tensor of the sigmas, or a ValueError that names what is unclear.

    With a `schedule`, sigmas are checked against its range. Timesteps are converted through it,
    if `values` or the list's own label says that they are timesteps.
    """
    check_choice("kind of values", values, VALUES)
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(
            f"The text has {len(text):,} characters; the limit is {MAX_TEXT_LENGTH:,}."
        )
    found = find_list(text, "sigmas" if values == "sigmas" else "timesteps")
    timesteps = values != "sigmas" or found.kind == "timesteps"
    if timesteps and schedule is None:
        raise ValueError("These are timesteps, not sigmas; link the model to convert them.")
    numbers = _numbers(_words(_bare_list(found.rows)), fewest=1 if timesteps else 2)
    if timesteps and schedule is not None:
        numbers = schedule.sigmas_at_timesteps(numbers, shift=values == "timesteps_before_shift")
    else:
        _refuse_timesteps(numbers, schedule, called_sigmas=found.kind == "sigmas")
    return torch.tensor(numbers, dtype=torch.float32, device="cpu")


def doubts_about(
    text: str, sigmas: torch.Tensor, schedule: NoiseSchedule | None = None, values: str = "sigmas"
) -> list[str]:
    """Returns a sentence on each value that `parse_sigmas` accepted, but that may be a slip."""
    doubts, highest, last = [], float(sigmas.max()), float(sigmas[-1])
    if schedule is not None and highest > _DOUBTFULLY_ABOVE * schedule.sigma_max:
        doubts.append(
            f"{highest:g} is far above this model's highest sigma, {schedule.sigma_max:.4g}. "
            "Check its decimal point."
        )
    listed = _bare_list(find_list(text, "sigmas" if values == "sigmas" else "timesteps").rows)
    if "." in listed and re.search(r", ", listed):
        doubts += [
            f"{pair} was read as two values. If it is one, write {pair.replace(',', '.')}."
            for pair in _SPLIT_NUMBER.findall(listed)[:3]
        ]
    if 0 < last < highest:
        doubts.append(
            f"The list ends at {last:g}, which leaves noise in the image. Add a final 0, unless "
            "another sampler goes on from there."
        )
    return doubts


def _refuse_timesteps(values: Floats, schedule: NoiseSchedule | None, called_sigmas: bool) -> None:
    highest, second = np.sort(values)[[-1, -2]]
    whole = bool((values == values.round()).all())
    advice = (
        "To convert them, link the model and set `values` to timesteps, "
        "or write `timesteps:` before the list."
    )
    if schedule is not None:
        limit = 1 + 1e-6 if schedule.flow else schedule.sigma_max * (2 if whole else _FAR_ABOVE)
        if highest > limit:
            if not 20 < highest <= 1000:
                advice = "Use sigmas that were made for this model."
            else:
                advice = f"These look like timesteps. {advice}"
            raise ValueError(
                f"The list goes up to {highest:g}, far above this model's highest sigma, "
                f"{schedule.sigma_max:.4g}. {advice}"
            )
    if whole and not called_sigmas and 900 <= highest <= 1000 and 200 < second < highest:
        raise ValueError(f"{highest:g}, {second:g}, … look like timesteps, not sigmas. {advice}")


def _numbers(words: list[str], fewest: int) -> Floats:
    for position, word in enumerate(words, 1):
        if not _NUMBER.fullmatch(word):
            hint = "Give numbers only, such as 14.6, 2.3, 0."
            if "..." in word:
                hint = "The list was shortened when it was printed; print it with .tolist()."
            raise ValueError(f"Value {position} is {word[:30]!r}, which is not a number. {hint}")
    if not fewest <= len(words) <= MAX_STEPS + 1:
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
    return values


def _bare_list(rows: list[str]) -> str:
    if all(row.endswith((",", ";")) for row in rows):  # a spreadsheet pads each row alike
        rows = [row.rstrip(",; ") + row[-1] for row in rows]
    text = re.sub(r"[\[\]()]", " ", "\n".join(rows)).strip(" \t\n,;")
    if empty := _EMPTY_PLACE.search(text):
        before = re.split(r"[\s;]|,(?=\s|.*\.)", text[: empty.start()].rstrip()[-30:])[-1]
        raise ValueError(
            f"The list has an empty place after {before!r}. Fill it in, or delete one separator."
        )
    return text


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
