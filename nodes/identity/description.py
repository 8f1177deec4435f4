"""Describes a guider inside its run, in parts that a message can name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import comfy.model_patcher
import comfy.samplers
from torch import Tensor

from ...sigmas.hosting import (
    Reading,
    RunningState,
    Window,
    hash_of,
    named_windows,
    read_patches,
    settings_of,
    whole_digest,
)
from .. import host
from . import conditioning, format_1
from .patches import HOST_CALLS, injections_of, patches_of, runs_compiled
from .weights import Changes, changes_of, network_of

_Patcher = comfy.model_patcher.ModelPatcher
_GUIDERS_OWN = {"model_patcher", "model_options", "original_conds", "conds", "loaded_models"}
_GUIDERS_OWN |= {"inner_model"}
_DIGITS = 24


@dataclass
class Description:
    """`parts` must be equal for two runs to share a calibration, and `strengths` near.

    `released` is the fingerprint of format 1, or None if that is blind to something here.
    `windows` are the (high, low) sigmas between which something acts for only part of a run.
    """

    name: str
    parts: dict[str, str] = field(default_factory=dict)
    strengths: dict[str, float] = field(default_factory=dict)
    guidance: dict[str, float] = field(default_factory=dict)
    released: str | None = None
    windows: list[Window] = field(default_factory=list)
    compiled: bool = field(default=False, compare=False)
    images: list[object] = field(default_factory=list, compare=False, repr=False)


def describe(guider: Any, options: Mapping[str, Any] | None = None) -> Description:
    """`options` are the guider's `model_options` from before the run, if they are known."""
    return _Describer(guider).describe(options or guider.model_patcher.model_options)


def released_fingerprint(guider: Any) -> str | None:
    return describe(guider).released


def windows(guider: Any) -> list[Window]:
    return describe(guider).windows


def content(guider: Any, *tensors: Tensor | None) -> str:
    """A digest of the prompts, of every hint and image, and of `tensors`. It reads them whole."""
    prompts = [
        (role, [{k: v for k, v in cond.items() if k not in ("control", "hooks")} for cond in conds])
        for role, conds in sorted(guider.original_conds.items())
    ]
    reading = read_patches(prompts, RunningState(()), _any_model)
    values = [*reading.images, *describe(guider).images, *tensors]
    digests = [whole_digest(v) if isinstance(v, Tensor) else v for v in values]
    return hash_of(reading.digest, reading.strengths, digests)[:_DIGITS]


def _any_model(value: object) -> str | None:
    return "model" if isinstance(value, _Patcher) else None


def _name_of(patcher: Any) -> str:
    """The file's, where the loader has noted it, and else the architecture's."""
    _, arguments, *_ = getattr(patcher, "cached_patcher_init", None) or (None, ())
    if arguments and isinstance(arguments[0], str):
        return Path(arguments[0]).stem
    return type(getattr(patcher.model, "model_config", patcher.model)).__name__


def _unique(items: Iterable[Any]) -> list[Any]:
    return list({id(item): item for item in items}.values())


class _Describer:
    def __init__(self, guider: Any) -> None:
        self.guider, self.patcher = guider, guider.model_patcher
        self.network = network_of(self.patcher)
        self.state = RunningState(HOST_CALLS)
        self.found = Description(_name_of(self.patcher))
        self.numbers: list[Mapping[str, float]] = []
        self.others: dict[int, str] = {}
        self.unseen_by_format_1 = False

    def describe(self, options: Mapping[str, Any]) -> Description:
        changes = Changes.read(changes_of(self.patcher))
        self._model(changes)
        self._read("patches", "patch", patches_of(self.patcher, self.network, options))
        self.found.compiled = runs_compiled(self.patcher, self.network)
        self._guider()
        self._conditioning()
        self._windows()
        if not self.unseen_by_format_1:
            self.found.released = format_1.model_fingerprint(self.guider, self.network, changes)
        return self.found

    def _part(self, name: str, value: object, new: bool = False) -> None:
        if value:
            self.found.parts[name] = hash_of(value)[:_DIGITS]
            self.unseen_by_format_1 |= new

    def _read(self, part: str, each: str, patches: object, new: bool = False) -> None:
        if patches:
            reading: Reading = read_patches(patches, self.state, self._known)
            self._part(part, reading.digest, new)
            for count, strength in enumerate(reading.strengths, 1):
                self.found.strengths[f"{each} {count} strength"] = strength
            self.found.images += reading.images
            self.numbers += reading.numbers

    def _known(self, value: Any) -> object:
        """Patches often hold the model itself, or a VAE, whose loaded state varies."""
        if isinstance(value, _Patcher):
            return "the model" if value.model is self.patcher.model else self._other(value)
        if id(value) in self.network.modules or hasattr(value, "percent_to_sigma"):
            return "the model"
        if isinstance(value, comfy.samplers.CFGGuider) or type(value).__name__ == "PromptServer":
            return "the host"
        if isinstance(getattr(value, "__dict__", {}).get("patcher"), _Patcher):
            return type(value).__name__
        return None

    def _other(self, patcher: Any) -> str:
        if id(patcher) not in self.others:
            self.others[id(patcher)] = "a model"  # it may hold itself
            network = network_of(patcher)
            loras = Changes.read([*changes_of(patcher), *injections_of(patcher)[0]]).loras()
            held = patcher.model_options, getattr(patcher, "wrappers", {})
            patches = read_patches(held, self.state, self._known)
            self.others[id(patcher)] = hash_of(
                network.digest, loras, patches.digest, patches.strengths
            )
        return self.others[id(patcher)]

    def _model(self, changes: Changes) -> None:
        patcher = self.patcher
        self._part("model", (self.network.digest, format_1.prediction_of(patcher)))
        if (scale := getattr(host.sampling_of(patcher), "audio_scale", 1.0)) != 1:
            self.found.strengths["audio scale"] = float(scale)  # a shift that the table omits
        bypassed, injected = injections_of(patcher)
        self.unseen_by_format_1 |= bool(bypassed or injected)
        loras = changes.loras() + Changes.read(bypassed).loras()
        self._part("LoRAs", [digest for digest, *_ in loras])
        for count, (_, strength, kept) in enumerate(loras, 1):
            self.found.strengths[f"LoRA {count} strength"] = strength
            if kept != 1:
                self.found.strengths[f"merge {count} ratio"] = kept

    def _guider(self) -> None:
        """Its numbers are its guidance. A class that only sets prompts is the usual guider."""
        guider = self.guider
        held = settings_of(guider, self.state)
        held = {name: held[name] for name in held.keys() - _GUIDERS_OWN}
        models = sorted((name, v) for name, v in held.items() if isinstance(v, _Patcher))
        self._part("second model", [self._other(model) for _, model in models], new=True)
        rest = {k: v for k, v in held.items() if not isinstance(v, int | float | _Patcher | None)}
        lists = {k: v for k, v in rest.items() if isinstance(v, list | tuple | Tensor)}
        self._read("guidance list", "guidance", lists, new=True)
        classes = [
            base.__name__
            for base in type(guider).__mro__
            if base not in comfy.samplers.CFGGuider.__mro__ and vars(base).keys() & {*HOST_CALLS}
        ]
        others = {name: rest[name] for name in rest.keys() - lists.keys()}
        self._read("guider", "guider", [*classes, others] if classes or others else None)
        self.numbers.append({k: v for k, v in held.items() if isinstance(v, float)})
        self.found.guidance = {
            name: value
            for name, value in format_1.guidance(guider).items()
            if name in held or name in ("embedded", "cfg")
        }

    def _conditioning(self) -> None:
        roles = sorted(self.guider.original_conds.items())
        conds = [cond for _, held in roles for cond in held]
        ranges = {(role, conditioning.range_of(cond)) for role, held in roles for cond in held}
        ranged = sorted(entry for entry in ranges if entry[1] != (0, 1))
        self._part("prompt ranges", ranged, new=any(role != "positive" for role, _ in ranged))
        self._read("controls", "ControlNet", self._controls(conds))
        hooks = _unique(hook for cond in conds for hook in conditioning.hooks_of(cond))
        self._read("hooks", "hook", hooks)
        extras = [entry for cond in conds for entry in conditioning.extras_of(cond).items()]
        images = {name for name, value in extras if conditioning.holds_image(value)}
        self._part("reference or start image", sorted(images), new=True)
        self._part("extra conditioning", sorted({name for name, _ in extras} - images))

    def _controls(self, conds: list[Any]) -> list[object]:
        found: list[object] = []
        for control in _unique(c for cond in conds for c in conditioning.controls_of(cond)):
            held = settings_of(control, self.state)
            for name in ("previous_controlnet", "extra_hooks", "multigpu_clones"):
                held.pop(name, None)
            networks = {id(v.model) for v in held.values() if isinstance(v, _Patcher)}
            held = {name: value for name, value in held.items() if id(value) not in networks}
            found.append((type(control).__name__, held))
        return found

    def _windows(self) -> None:
        sampling = host.sampling_of(self.patcher)
        to_sigma, top = sampling.percent_to_sigma, float(sampling.sigma_max)
        conds = [cond for held in self.guider.original_conds.values() for cond in held]
        ranges = {tuple(one) for cond in conds for one in conditioning.percent_ranges(cond)}
        found = {(to_sigma(start), to_sigma(end)) for start, end in ranges}
        for numbers in self.numbers:
            found.update(named_windows(numbers, to_sigma))
        partial = {(float(high), float(low)) for high, low in found if high < top or low > 0}
        self.found.windows = sorted((w for w in partial if w[0] > w[1]), reverse=True)
