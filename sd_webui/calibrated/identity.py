"""Describes the model of a stretch in parts that a message can name. The prompt is not one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from modules import scripts, shared
from torch import Tensor

from ...sigmas.hosting import (
    Identity,
    RunningState,
    Window,
    hash_of,
    named_windows,
    read_patches,
    tensor_digests,
    whole_digest,
)
from .. import host
from . import model, prompts
from .files import file_digest
from .stretch import Stretch

_DIGITS = 24
_CONTROL_SETTINGS = (
    *("timestep_percent_range", "global_average_pooling", "advanced_frame_weighting"),
    *("positive_advanced_weighting", "negative_advanced_weighting", "advanced_sigma_weighting"),
)


@dataclass
class Description:
    """`images` are the hints, and `numbers` those that each patch holds, by name."""

    name: str
    parts: dict[str, str] = field(default_factory=dict)
    strengths: dict[str, float] = field(default_factory=dict)
    windows: list[Window] = field(default_factory=list)
    images: list[object] = field(default_factory=list)
    numbers: list[dict[str, float]] = field(default_factory=list)

    @property
    def identity(self) -> Identity:
        return Identity(self.name, self.parts, self.strengths)

    def add(self, part: str, value: object) -> None:
        if value:
            self.parts[part] = hash_of(value)[:_DIGITS]


def describe(stretch: Stretch) -> Description:
    """Goes by files: the weights in memory hold whichever LoRAs the host merged last."""
    found = Description(Path(stretch.checkpoint_file).stem)
    found.add("model", (file_digest(stretch.checkpoint_file), model.prediction(stretch.denoiser)))
    if not stretch.p.disable_extra_networks:
        _add_loras(found, stretch.p)
    _add_patches(found, stretch.denoiser)
    _add_controls(found)
    found.add("prompt ranges", prompts.edits(stretch.extra_args, stretch.steps))
    if (total := sum(prompts.weights(stretch.extra_args))) != 1:
        found.strengths["the sum of AND weights"] = total
    given = model.given_images()
    found.add("reference or start image", sorted(given))
    found.images += [image for images in given.values() for image in images]
    return found


def guidance(stretch: Stretch) -> dict[str, float]:
    loaded, p = shared.sd_model, stretch.p
    scales = {"cfg": host.cfg_scale(p, stretch.extra_args["cond_scale"])}
    if getattr(loaded, "use_distilled_cfg_scale", False):
        scales["embedded"] = p.hr_distilled_cfg if p.is_hr_pass else p.distilled_cfg_scale
    if getattr(loaded, "cond_stage_key", None) == "edit":
        scales["image"] = stretch.denoiser.image_cfg_scale
    return {name: float(scale) for name, scale in scales.items() if scale is not None}


def content(stretch: Stretch, about: Description) -> str:
    """A digest of the prompts, the latent, the mask and the hints. It reads them whole."""
    denoiser, extra_args = stretch.denoiser, stretch.extra_args
    values = [
        *prompts.embeddings(extra_args, stretch.steps),
        prompts.weights(extra_args),
        extra_args["image_cond"],
        denoiser.init_latent,
        denoiser.mask,
        *about.images,
        # The sigma at which the long run changes its prompt depends on these.
        stretch.sigmas if "prompt ranges" in about.parts else None,
    ]
    return hash_of([whole_digest(v) if isinstance(v, Tensor) else v for v in values])[:_DIGITS]


def _add_loras(found: Description, p: Any) -> None:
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
    loras.sort()
    hypernetwork = getattr(shared.opts, "sd_hypernetwork", "None")
    found.add("LoRAs", [digest for digest, _ in loras] + [hypernetwork] * (hypernetwork != "None"))
    found.strengths |= {f"LoRA {n} strength": value for n, (_, value) in enumerate(loras, 1)}


def _number(text: str) -> float | None:
    """Extensions allow a schedule in place of a strength."""
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _known(value: object) -> str | None:
    # A script lives as long as the WebUI, and holds what the last job left in it.
    is_known = isinstance(value, scripts.Script) or model.is_the_hosts(value)
    return type(value).__name__ if is_known else None


def _add_patches(found: Description, denoiser: Any) -> None:
    if not (patches := model.patches()):
        return
    reading = read_patches(patches, RunningState(()), _known)
    found.add("patches", reading.digest)
    found.strengths |= {f"patch {n} strength": v for n, v in enumerate(reading.strengths, 1)}
    found.images += reading.images
    found.numbers += reading.numbers
    wrapper = model.patcher().model
    sampling = getattr(wrapper, "predictor", None) or wrapper.model_sampling
    for numbers in reading.numbers:
        windows = named_windows(numbers, sampling.percent_to_sigma)
        found.windows += [(float(high), float(low)) for high, low in windows if high > low]


def _add_controls(found: Description) -> None:
    described = []
    for count, control in enumerate(model.controls(), 1):
        settings = {name: getattr(control, name, None) for name in _CONTROL_SETTINGS}
        reading = read_patches(settings, RunningState(()), _known)
        described.append((type(control).__name__, reading.digest, _weights_digest(control)))
        found.strengths[f"ControlNet {count} strength"] = float(control.strength)
        mask = getattr(control, "advanced_mask_weighting", None)
        found.images += [control.cond_hint_original, mask]
        if control.timestep_range is not None:
            high, low = control.timestep_range
            found.windows.append((float(high), float(low)))
    found.add("controls", described)


def _weights_digest(control: Any) -> str:
    """A Control-LoRA builds its network anew for each run, from the weights that it keeps."""
    if kept := getattr(control, "control_weights", None):
        return hash_of(tensor_digests(list(kept.values())))
    network = getattr(control, "control_model", None) or getattr(control, "t2i_model", None)
    weights = list(network.parameters()) if isinstance(network, torch.nn.Module) else []
    return hash_of(tensor_digests(weights))
