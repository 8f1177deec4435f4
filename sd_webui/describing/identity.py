"""The checkpoint, LoRAs and add-ons of a stretch, as the host itself lists them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from modules import shared

from ...sigmas.hosting import Identity
from ...sigmas.store.digests import hash_of
from ..legacy.fingerprint import model_fingerprint
from . import model, prompts
from .files import file_digest
from .stretch import Stretch

_DIGITS = 24


def identity_of(stretch: Stretch) -> Identity:
    """It goes by files, as the weights in memory hold whichever LoRAs the host merged last."""
    p, files = stretch.p, stretch.checkpoint_files
    loras, digests = [], []
    if not p.disable_extra_networks:
        loras, hypernetwork = _loras(p), getattr(shared.opts, "sd_hypernetwork", "None")
        digests = [digest for digest, _ in loras] + [hypernetwork] * (hypernetwork != "None")

    @functools.cache
    def fingerprint() -> str | None:
        try:
            return None if model.has_given_image() else model_fingerprint(stretch.denoiser)
        except Exception:  # it walks other extensions' patches, which may hold anything
            return None

    return Identity(
        name=" + ".join(Path(file).stem for file in files),
        checkpoint=hash_of((*map(file_digest, files), model.prediction(stretch.denoiser)))[
            :_DIGITS
        ],
        loras=hash_of(digests)[:_DIGITS] if digests else "",
        strengths={f"LoRA {n} strength": value for n, (_, value) in enumerate(loras, 1)},
        add_ons=tuple(sorted(_add_ons(stretch))),
        format_1=fingerprint,
    )


def _add_ons(stretch: Stretch) -> Iterator[str]:
    """Names the add-ons. Stored keys hold these words, so they cannot change."""
    yield from (f"patches:{place}" for place in model.patches())
    total = sum(prompts.weights(stretch.extra_args))
    kinds = {
        "controls": model.controls(),
        "prompt ranges": prompts.edits(stretch.extra_args, stretch.steps),
        "reference or start image": model.has_given_image(),
        f"AND weights of {total:g}": total != 1,
    }
    yield from (kind for kind, is_there in kinds.items() if is_there)


def _loras(p: Any) -> list[tuple[str, float]]:
    files = {lora.mentioned_name: lora.network_on_disk.filename for lora in model.loaded_loras()}
    loras = []
    for kind, tag in model.network_tags(p):
        name, *given = map(str, tag.positional or [""])
        named = {key: str(value) for key, value in tag.named.items()}
        # The text encoder's strength changes only the prompt, unless it stands for both.
        both = named.pop("te", given[0] if given else "1")
        text = named.pop("unet", given[1] if len(given) > 1 else both)
        strength = _number(text)
        file = file_digest(files[name]) if name in files else name
        rest = given[2:], sorted(named.items()), text if strength is None else ""
        loras.append((hash_of(kind, file, rest), 1.0 if strength is None else strength))
    return sorted(loras)


def _number(text: str) -> float | None:
    """Extensions allow a schedule in place of a strength."""
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None
