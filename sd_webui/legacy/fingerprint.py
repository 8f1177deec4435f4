"""The fingerprint in the key of format 1. Any change to its value loses users' calibrations."""

from __future__ import annotations

from typing import Any

import torch
from modules import processing, scripts, shared

from ...sigmas.legacy.fingerprint import fingerprint
from ..describing import model
from ..describing.files import file_digest


def model_fingerprint(denoiser: Any) -> str:
    patcher = model.patcher()
    return fingerprint(
        file_digest(shared.sd_model.sd_checkpoint_info.filename),
        model.prediction(denoiser),
        _extra_networks(denoiser.p),
        None if patcher is None else _patches(patcher),
        opaque=(
            torch.nn.Module,
            processing.StableDiffusionProcessing,
            scripts.Script,
            type(shared.sd_model),
            type(patcher),
        ),
    )


def _extra_networks(p: Any) -> object:
    if p.disable_extra_networks:
        return None
    tags = {(kind, *map(str, tag.items)) for kind, tag in model.network_tags(p)}
    files = {file_digest(lora.network_on_disk.filename) for lora in model.loaded_loras()}
    return tags, files, getattr(shared.opts, "sd_hypernetwork", "None")


def _patches(patcher: Any) -> object:
    controls = [(type(c).__name__, c.strength, c.timestep_percent_range) for c in model.controls()]
    return model.options_of(patcher), patcher.object_patches, controls
