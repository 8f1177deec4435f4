"""A WebUI in miniature: its `modules`, its way of loading scripts, and its way of running a job.

It follows AUTOMATIC1111 1.9 and 1.10, Forge, reForge and Forge Neo where they differ.
"""

import copy
import functools
import importlib.machinery
import importlib.util
import json
import runpy
import sys
from collections import defaultdict, namedtuple
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import torch
from PIL import Image

from support.kdiffusion import sampling
from support.webui.stand_in_gradio import Gradio
from support.webui.stand_in_images import PIEXIF, as_picture, read_info_from_image, save_image
from support.webui.stand_in_models import SHAPE, Checkpoint
from support.webui.stand_in_sampling import (
    APPLY_REFINER,
    Interrupted,
    Sampler,
    SamplerWithOwnSteps,
    TimestepSampler,
    ddim,
    euler_ancestral,
    euler_cfg_pp,
    network_module,
)

HOSTS = ("a1111", "forge", "reforge", "neo")
ROOT = Path(__file__).resolve().parents[3]
ALWAYS = object()

SamplerData = namedtuple("SamplerData", "name constructor aliases options")


class Script:
    def elem_id(self, name):
        return name

    def before_process(self, p, *args, **named):
        """A hook that a script need not have."""

    process = process_batch = process_before_every_sampling = postprocess = before_process


@dataclass
class AxisOption:
    label: str
    type: type
    apply: object
    choices: object = None


def draw(p, xs, cell, **labels):
    """The plot keeps the comments of its first cell."""
    first, *_ = (cell(x, None, None, index, 0, 0) for index, x in enumerate(xs))
    return first


class Noise:
    """The host's `p.rng`."""

    def __init__(self, seeds):
        self.generators = [torch.Generator().manual_seed(seed) for seed in seeds]

    def next(self):
        return torch.stack([torch.randn(SHAPE, generator=g) for g in self.generators])


@dataclass
class Scheduler:
    name: str
    label: str
    function: object
    default_rho: float = -1
    need_inner_model: bool = False
    aliases: list | None = None


@dataclass
class OptionInfo:
    default: object
    label: str
    component: object = None
    component_args: dict | None = None
    section: tuple | None = None
    infotext: str | None = None
    restrict_api: bool = False
    category_id: str | None = None

    def info(self, text):
        return self


class Options(SimpleNamespace):
    def add_option(self, key, info):
        self.data_labels[key] = info
        vars(self).setdefault(key, info.default)


@dataclass
class Job:
    """The host's `p`. Each image's prompt is a list of numbers, one for each step or fewer."""

    sampler: str = "Calibrated"
    scheduler: str = "Automatic"
    steps: int = 3
    seed: int = 1
    cfg: float = 2.0
    prompts: list = field(default_factory=lambda: [[0.25]])
    # The prompts that AND joins to each image's own.
    joined: list = field(default_factory=list)
    weight: float = 1.0
    # Settings that the host passes to a sampler's function, such as s_churn.
    sampler_options: dict = field(default_factory=dict)
    negative: list = field(default_factory=lambda: [0.0])
    image: torch.Tensor | None = None
    mask: torch.Tensor | None = None
    denoise: float = 0.5
    # The controls of the Speed Up section.
    speed_up: tuple = ("off", 0)
    subseed_strength: float = 0.0
    iteration: int = 0
    batch_index: int = 0
    enable_hr: bool = False
    hr_prompt: str = ""
    hr_sampler: str | None = None
    hr_scheduler: str | None = None
    is_hr_pass: bool = False
    refiner: Checkpoint | None = None
    refiner_switch_at: float = 0.5
    # A job that runs on the finished image, as ADetailer's do.
    detail: object = None
    sampler_noise_scheduler_override: object = None
    disable_extra_networks: bool = False
    extra_network_data: dict = field(default_factory=dict)
    hr_extra_network_data: dict = field(default_factory=dict)
    extra_generation_params: dict = field(default_factory=dict)
    comments: dict = field(default_factory=dict)

    @property
    def batch_size(self):
        return len(self.prompts)

    @property
    def seeds(self):
        return [self.seed + row for row in range(self.batch_size)]

    def __post_init__(self):
        self.refiner_checkpoint_info = self.refiner and self.refiner.sd_checkpoint_info
        self.hr_cfg = self.cfg
        self.prompt, self.negative_prompt = str(self.prompts), str(self.negative)
        self.all_prompts, self.all_seeds = [*map(str, self.prompts)], self.seeds
        self.all_negative_prompts = [self.negative_prompt] * self.batch_size
        self.all_hr_prompts = [self.hr_prompt or prompt for prompt in self.all_prompts]
        if self.image is not None:
            self.init_images = [*map(as_picture, self.image)]
            self.image_mask = None if self.mask is None else as_picture(self.mask)

    def comment(self, text):
        self.comments[text] = 1


def module(name, **members):
    made = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    vars(made).update(members)
    return made


class WebUI:
    def __init__(self, name, folder):
        self.name, self.folder = name, folder
        self.callbacks, self.gradio = defaultdict(list), Gradio()
        self.calls, self.steps_shown, self.interrupt_after = [], [], None
        opts = Options(
            data_labels={},
            enable_pnginfo=True,
            sigma_min=0.0,
            sigma_max=0.0,
            s_min_uncond=0.0,
            batch_cond_uncond=True,
            always_discard_next_to_last_sigma=False,
            hires_fix_refiner_pass="second pass",
        )
        if name == "neo":
            opts.refiner_use_steps = False
        else:
            opts.refiner_switch_by_sample_steps = False
        state = SimpleNamespace(
            textinfo=None, current_latent=None, interrupted=False, skipped=False
        )
        self.opts = opts
        self.shared = module("shared", opts=opts, state=state, OptionInfo=OptionInfo, hide_dirs={})
        self.shared.cmd_opts = SimpleNamespace(freeze_settings=False)
        self.shared.sd_model = self.checkpoint()
        self.plot = module("xyz_grid", AxisOption=AxisOption, axis_options=[], draw_xyz_grid=draw)
        self.images = module("images", read_info_from_image=read_info_from_image)
        passes_name, members = network_module(self)
        self.passes = module(passes_name, **members)
        self.sd_schedulers, self.sd_samplers = self._schedulers(), self._samplers()

    def checkpoint(self, kind="eps", name="model", content=b"weights"):
        path = self.folder / f"{name}.safetensors"
        path.write_bytes(content)
        made = Checkpoint(path, kind, patcher=self.name != "a1111")
        made.sd_model_hash = content.hex()
        return made

    def _schedulers(self):
        karras = Scheduler("karras", "Karras", sampling.get_sigmas_karras, 7.0)
        made = module("sd_schedulers", Scheduler=Scheduler, schedulers=[karras])
        made.schedulers_map = {"karras": karras, "Karras": karras}
        if self.name == "neo":
            made.all_schedulers, self.opts.hide_schedulers = [karras], []
        return made

    def _samplers(self):
        stock = {
            "Euler": (Sampler, sampling.sample_euler),
            "DPM++ 2M": (Sampler, sampling.sample_dpmpp_2m),
            "Euler a": (Sampler, euler_ancestral),
            "Heun": (Sampler, sampling.sample_heun),
            "DPM++ 2M SDE": (Sampler, sampling.sample_dpmpp_2m_sde),
            "Euler CFG++": (Sampler, euler_cfg_pp),
            "DDIM": (TimestepSampler, ddim),
            "DDIM CFG++": (TimestepSampler, functools.partial(ddim, cfg_pp=True)),
            "DPM adaptive": (Sampler, sampling.sample_dpm_adaptive),
            "DPM fast": (Sampler, sampling.sample_dpm_fast),
            "ER SDE": (SamplerWithOwnSteps, sampling.sample_euler),
            "UniPC": (SamplerWithOwnSteps, sampling.sample_euler),
        }
        made = module("sd_samplers", samplers_map={})
        made.all_samplers = [
            SamplerData(name, functools.partial(kind, self, function), [], {"scheduler": "karras"})
            for name, (kind, function) in stock.items()
        ]
        made.all_samplers_map = {entry.name: entry for entry in made.all_samplers}
        made.all_samplers_map["Heun"].options["second_order"] = True
        made.all_samplers_map["DPM++ 2M SDE"].options["brownian_noise"] = True
        made.set_samplers = lambda: made.samplers_map.update(
            (alias.lower(), entry.name)
            for entry in made.all_samplers
            for alias in (entry.name, *entry.aliases)
        )
        made.get_sampler_and_scheduler = functools.cache(
            lambda name: name if name in made.all_samplers_map else "Euler"
        )
        return made

    def modules(self):
        """What an extension can import, by name."""

        def add_callback(name, callback):
            self.callbacks[f"callbacks_{name}"].append(SimpleNamespace(callback=callback))

        kinds = "before_ui", "cfg_denoiser", "infotext_pasted", "ui_tabs"
        kinds += "before_image_saved", "image_saved"
        hooks = {f"on_{name}": functools.partial(add_callback, name) for name in kinds}
        plot = SimpleNamespace(path="scripts/xyz_grid.py", module=self.plot)
        parts = [
            self.shared,
            self.images,
            self.sd_schedulers,
            self.sd_samplers,
            module(
                "sd_samplers_common",
                SamplerData=SamplerData,
                InterruptedException=Interrupted,
                apply_refiner=APPLY_REFINER[self.name],
            ),
            module("sd_samplers_kdiffusion", KDiffusionSampler=functools.partial(Sampler, self)),
            module("script_callbacks", callback_map=self.callbacks, **hooks),
            module("paths", data_path=str(self.folder)),
            module("processing", StableDiffusionProcessing=Job),
            module("scripts", Script=Script, AlwaysVisible=ALWAYS, scripts_data=[plot]),
        ]
        found = {f"modules.{part.__name__}": part for part in parts}
        found["modules"] = module("modules", __path__=[])
        vars(found["modules"]).update({part.__name__: part for part in parts})
        found["gradio"] = module("gradio", **self.gradio.members())
        found["piexif"] = module("piexif", **PIEXIF)
        found["networks"] = module("networks", loaded_networks=[])
        if self.name != "a1111":
            found[self.passes.__name__] = self.passes
        if self.name == "neo":
            found["comfy"] = module("comfy")
        return found

    def load_scripts(self, next_extension=lambda: None):
        """Start-up, or Reload UI. Forge keeps each root on the list that it restores."""
        self.callbacks.clear()
        restored = [str(ROOT), *sys.path] if self.name in ("forge", "neo") else sys.path
        sys.path = [str(ROOT), *restored]
        names = runpy.run_path(str(ROOT / "scripts" / "optimized_sigmas.py")).values()
        found = [kind() for kind in names if isinstance(kind, type) and issubclass(kind, Script)]
        self.scripts = [script for script in found if script.show(False) is ALWAYS]
        sys.path = restored
        next_extension()
        for entry in self.callbacks["callbacks_before_ui"]:
            entry.callback()

    def set(self, **settings):
        vars(self.opts).update({f"optimized_sigmas_{n}": value for n, value in settings.items()})

    def paste(self, infotext):
        """Values come back as text, and are cast to the type of the setting's default."""
        infotext = {"Prompt": "[[0.25]]", "Negative prompt": "[0.0]"} | infotext
        for entry in self.callbacks["callbacks_infotext_pasted"]:
            entry.callback("", infotext)
        for key, info in self.opts.data_labels.items():
            if info.infotext in infotext:
                setattr(self.opts, key, type(info.default)(str(infotext[info.infotext])))

    def save(self, name, index=0):
        save_image(self.callbacks, self.infotext_of(index), self.folder / name)

    def open(self, name):
        """PNG Info, and then Send to. Returns the infotext."""
        with Image.open(self.folder / name) as image:
            infotext = json.loads(self.images.read_info_from_image(image)[0])
        self.paste(infotext)
        return infotext

    @property
    def section(self):
        return next(script for script in self.scripts if script.title() == "Speed Up")

    def pasted_controls(self, infotext):
        controls = self.section.ui(False)
        readers = dict(self.section.infotext_fields)
        return tuple(type(control.value)(readers[control](infotext)) for control in controls)

    def generate(self, **arguments):
        return self.process(Job(**arguments))

    def plot_over(self, label, values, **arguments):
        """Runs the X/Y/Z plot on one axis. The cells share the job's comments and keys."""
        axis = next(axis for axis in self.plot.axis_options if axis.label == label)

        def cell(value, *_):
            axis.apply(own := copy.copy(p), value, values)
            self.process(own)
            return SimpleNamespace(comments="".join(f"{line}\n" for line in own.comments))

        p, labels = Job(**arguments), [f"{label}: {value}" for value in values]
        named = {"x_labels": labels, "y_labels": [""], "z_labels": [""]}
        return self.plot.draw_xyz_grid(p, xs=values, cell=cell, **named)

    def process(self, p):
        self.calls.clear()
        self.steps_shown.clear()
        self.shared.state.interrupted, self.shared.state.current_latent = False, None
        self.hook("before_process", p)
        if self.name == "reforge" and p.sampler == "ER SDE":
            p.scheduler = "Normal"
        self.p, p.sd_model_hash = p, self.shared.sd_model.sd_model_hash
        image = self.process_images_inner(p)
        # The API sends these images' `info` as their chunks.
        texts = (json.dumps(self.infotext_of(index)) for index in range(p.batch_size))
        self.returned = [SimpleNamespace(info={"parameters": text}) for text in texts]
        for script in self.scripts:
            script.postprocess(p, SimpleNamespace(images=self.returned))
        return image

    def process_images_inner(self, p):
        model = self.shared.sd_model
        self.hook("process", p)
        self.hook("process_batch", p)
        p.rng = Noise(p.seeds)
        torch.manual_seed(p.seed)
        noise = torch.cat([model.mixture.start(1, 1, seed) for seed in p.seeds])
        with torch.inference_mode() if self.name in ("forge", "neo") else torch.no_grad():
            image = self._run_pass(p, p.sampler, noise, p.image)
            if p.enable_hr:
                p.is_hr_pass, p.hr_scheduler = True, p.hr_scheduler or p.scheduler
                image = self._run_pass(p, p.hr_sampler or p.sampler, noise, image)
        self.shared.sd_model = model
        for index in range(p.batch_size if p.detail else 0):
            p.batch_index, image = index, image.clone()
            added = replace(p.detail, image=image[[index]], seed=p.detail.seed + p.seeds[index] - 1)
            image[index] = self.process_images_inner(added)[0]
        return image

    def hook(self, name, p):
        for script in self.scripts:
            getattr(script, name)(p, *(p.speed_up if script.title() == "Speed Up" else ()))

    def _run_pass(self, p, name, noise, image):
        config = self.sd_samplers.all_samplers_map[name]
        sampler = config.constructor(self.shared.sd_model)
        sampler.config = config
        # In the host `sampler_name` has the name, and `sampler` the object.
        name, p.sampler = p.sampler, sampler
        for _ in range(1 + (p.is_hr_pass and self.name == "forge")):
            self.hook("process_before_every_sampling", p)
        p.sampler = name
        return sampler.run(p, noise, p.steps, image)

    @property
    def patcher(self):
        return None if self.name == "a1111" else self.shared.sd_model.forge_objects.unet

    @property
    def options(self):
        return self.patcher.model_options if self.patcher else {}

    @property
    def sigmas(self):
        return [call.sigma for call in self.calls]

    @property
    def infotext(self):
        return self.infotext_of(0)

    def infotext_of(self, index):
        keys = self.p.extra_generation_params.items()
        values = {
            key: value(p=self.p, index=index) if callable(value) else value for key, value in keys
        }
        return {key: value for key, value in values.items() if value is not None}

    @property
    def api_keys(self):
        """What the API returns as `extra_generation_params`."""
        return json.loads(json.dumps(self.p.extra_generation_params, default=lambda _: None))

    @property
    def notes(self):
        return "\n".join(self.p.comments)


def picture(rows=1):
    return torch.linspace(-1, 1, 8).view(1, *SHAPE).repeat(rows, 1, 1, 1)
