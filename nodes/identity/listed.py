"""The checkpoint, LoRAs and add-ons of a guider, as ComfyUI itself lists them."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import comfy.model_patcher
import comfy.samplers

from ...sigmas.hosting import Identity
from ...sigmas.store.digests import hash_of
from .. import host
from ..legacy.fingerprint import model_fingerprint
from . import conditioning
from .weights import Changes, Network, bypass_loras, changes_of, is_compiled, prediction_of

_DIGITS = 24


def identity_of(guider: Any, network: Network) -> Identity:
    patcher, strengths = guider.model_patcher, {}
    changes = Changes.read(changes_of(patcher), network.read)
    loras = changes.loras() + Changes.read(bypass_loras(patcher), network.read).loras()
    for count, (_, strength, kept) in enumerate(loras, 1):
        strengths[f"LoRA {count} strength"] = strength
        if kept != 1:
            strengths[f"merge {count} ratio"] = kept

    @functools.cache
    def format_1() -> str | None:
        try:
            return model_fingerprint(guider, network, changes)
        except Exception:  # it walks other packs' patches, which may hold anything
            return None

    return Identity(
        name=_name_of(patcher),
        checkpoint=hash_of((network.digest, prediction_of(patcher)))[:_DIGITS],
        loras=hash_of([digest for digest, *_ in loras])[:_DIGITS] if loras else "",
        strengths=strengths,
        add_ons=tuple(sorted({*_patches(patcher), *_riders(guider)})),
        format_1=format_1,
    )


def is_neutral(key: object) -> bool:
    """Whether what is filed under this key leaves the model's answers as they are."""
    return str(key).startswith(("optimized_sigmas", "multigpu", "torch_compile", "torch.compile"))


def runs_compiled(patcher: Any, network: Network) -> bool:
    return "torch_compile_kwargs" in patcher.model_options or any(
        is_compiled(module) or module.__dict__.get("_compiled_call_impl")
        for module in network.modules.values()
    )


def _name_of(patcher: Any) -> str:
    """The file's, where the loader has noted it, and else the architecture's."""
    _, arguments, *_ = getattr(patcher, "cached_patcher_init", None) or (None, ())
    if arguments and isinstance(arguments[0], str):
        return Path(arguments[0]).stem
    return type(getattr(patcher.model, "model_config", patcher.model)).__name__


def _patches(patcher: Any) -> Iterator[str]:
    """The places that are in use."""
    options = dict(patcher.model_options)
    places = {**options.pop("transformer_options", {}), **options}
    places |= {k: [key for key in v if not is_neutral(key)] for k, v in patcher.wrappers.items()}
    sampling, objects = host.sampling_of(patcher), patcher.object_patches.values()
    places["objects"] = [each for each in objects if each is not sampling and not is_compiled(each)]
    places["injections"] = [key for key in patcher.injections if key != "bypass_lora"]
    for name, held in places.items():
        if not is_neutral(name) and (type(held) not in (dict, list) or held):
            yield f"patches:{name}"


def _riders(guider: Any) -> Iterator[str]:
    """What comes with the guider or its prompts, in the words that format 2 had for it."""
    held = (value for name, value in vars(guider).items() if name != "model_patcher")
    if any(isinstance(value, comfy.model_patcher.ModelPatcher) for value in held):
        yield "second model"
    if type(guider).predict_noise is not comfy.samplers.CFGGuider.predict_noise:
        yield "guider"
    for cond in conditioning.conds_of(guider):
        kinds = {
            "controls": cond.get("control"),
            "hooks": conditioning.hooks_of(cond),
            "prompt ranges": conditioning.range_of(cond) != (0, 1),
        }
        yield from (kind for kind, is_there in kinds.items() if is_there)
        for value in conditioning.extras_of(cond).values():
            yield (
                "reference or start image"
                if conditioning.holds_image(value)
                else "extra conditioning"
            )
