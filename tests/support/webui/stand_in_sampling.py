"""How a WebUI runs one pass: what it asks of a scheduler, and hands to a sampler function."""

import inspect
import itertools
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import torch

from support.kdiffusion import sampling
from support.webui.stand_in_models import ForgeWrapper, TimestepWrapper, k_diffusion_wrapper

Scheduled = namedtuple("Scheduled", "end_at_step cond")


@dataclass
class Call:
    step: int
    shown_step: int
    text: str | None
    preview: torch.Tensor | None
    x: torch.Tensor
    sigma: float
    prompts: list
    checkpoint: object
    announced: list | None
    inference_mode: bool
    passes: int = 0


class Interrupted(BaseException):
    pass


def scheduled(prompts, steps):
    """From one prompt for each step, of which the last stays."""
    ends = [*range(len(prompts) - 1), steps]
    pairs = zip(ends, prompts, [*prompts[1:], None], strict=True)
    return [Scheduled(end, torch.tensor(now)) for end, now, then in pairs if now != then]


def conditioning(rows, steps, weight=1.0, joined=()):
    def term(prompts):
        return SimpleNamespace(schedules=scheduled(prompts, steps), weight=weight)

    return SimpleNamespace(batch=[[term(row), *map(term, joined)] for row in rows])


def at_step(schedule, step):
    return next((entry for entry in schedule if step <= entry.end_at_step), schedule[0]).cond


def apply_refiner(denoiser, sigma):
    webui, p = denoiser.webui, denoiser.p
    if p.refiner_checkpoint_info in (None, webui.shared.sd_model.sd_checkpoint_info):
        return False
    if webui.name == "neo":
        due = float(sigma) <= p.refiner_switch_at and not p.enable_hr
    elif webui.name == "a1111":
        timestep = (denoiser.model.sigmas - sigma.max()).abs().argmin()
        due = (999 - timestep) / 1000 >= p.refiner_switch_at
    else:
        due = denoiser.step / denoiser.total_steps >= p.refiner_switch_at
    if not due or p.is_hr_pass != p.enable_hr:
        return False
    webui.shared.sd_model = p.refiner
    denoiser.update_inner_model()
    denoiser.sampler.extra_args["cond"] = conditioning([[0.5]] * p.batch_size, denoiser.total_steps)
    return True


APPLY_REFINER = {
    "a1111": lambda denoiser, sigma=None: apply_refiner(denoiser, sigma),
    "forge": lambda denoiser, x: apply_refiner(denoiser, None),
    "reforge": lambda denoiser, x, sigma=None: apply_refiner(denoiser, sigma),
    "neo": lambda denoiser, x, sigma: apply_refiner(denoiser, sigma),
}


def network_module(webui):
    """Returns the name and the members of the module through which the Forge family makes passes.

    A prompt is a list of the terms that AND joins, and one that is None gets zeros.
    """

    def passes(model, conds, x, sigma, options):
        control = webui.patcher.controlnet_linked_list
        shift = control.shift(float(sigma[0])) if control else 0

        def one(terms):
            webui.calls[-1].passes += len(terms)
            return sum(model(x, sigma, cond=term + shift) for term in terms) / len(terms)

        def predict():
            return [torch.zeros_like(x) if terms is None else one(terms) for terms in conds]

        return options.get("model_function_wrapper", lambda f: f())(predict)

    def calc_cond_uncond_batch(model, cond, uncond, x, sigma, options):
        return tuple(passes(model, [cond, uncond], x, sigma, options))

    if webui.name == "reforge":
        return "ldm_patched.modules.samplers", {"calc_cond_batch": passes}
    return "backend.sampling.sampling_function", {"calc_cond_uncond_batch": calc_cond_uncond_batch}


class Denoiser:
    """Counts its own calls, and goes by that count for prompt editing."""

    def __init__(self, webui, sampler):
        self.webui, self.sampler = webui, sampler
        self.step, self.p, self.mask, self.nmask, self.init_latent = 0, None, None, None, None
        self.image_cfg_scale = None
        self.update_inner_model()

    def update_inner_model(self):
        wrap = ForgeWrapper if self.webui.name in ("forge", "neo") else k_diffusion_wrapper
        self.model = self.inner_model = wrap(self.webui.shared.sd_model)

    def __call__(self, x, sigma, uncond, cond, cond_scale, s_min_uncond, image_cond, **more):
        webui, state = self.webui, self.webui.shared.state
        if state.interrupted:
            raise Interrupted
        if apply_refiner(self, sigma[0]):
            cond = self.sampler.extra_args["cond"]
        assert len(x) == len(sigma) == len(cond.batch) == len(image_cond) == self.p.batch_size
        # Of shape (images, terms).
        prompts = torch.tensor([[at_step(t.schedules, self.step) for t in r] for r in cond.batch])
        if self.mask is not None and webui.name in ("forge", "neo"):
            noisy = self.init_latent + sigma[0] * torch.randn_like(x)
            x = x * self.nmask + noisy * self.mask
        for entry in webui.callbacks["callbacks_cfg_denoiser"]:
            entry.callback(SimpleNamespace(denoiser=self))
        self._record(x, sigma, prompts[:, 0])
        if self.p.is_hr_pass and webui.patcher:
            cond_scale = self.p.hr_cfg
        cond_scale *= sum(term.weight for term in cond.batch[0])
        if self.step % 2 and sigma[0] < s_min_uncond:
            cond_scale, uncond = 1, None
        negative = uncond and torch.stack([at_step(row, self.step) for row in uncond])

        guide = self._guided_as_forge if webui.patcher else self._guided_as_a1111
        denoised = guide(x, sigma, prompts, negative, cond_scale, **more)
        if self.mask is not None:
            denoised = denoised * self.nmask + self.init_latent * self.mask
        state.current_latent = self.sampler.last_latent = denoised
        self.step += 1
        return denoised

    def _record(self, x, sigma, prompts):
        webui, state = self.webui, self.webui.shared.state
        announced = webui.options.get("transformer_options", {}).get("sampling_sigmas")
        shown = self.step, state.sampling_step, state.textinfo, state.current_latent
        given = x, float(sigma[0]), prompts.tolist(), webui.shared.sd_model
        announced = None if announced is None else announced.tolist()
        webui.calls.append(Call(*shown, *given, announced, torch.is_inference_mode_enabled()))
        state.interrupted = len(webui.calls) == webui.interrupt_after

    def _guided_as_forge(self, x, sigma, prompts, negative, scale, model_options=()):
        options, passes = self.webui.options | dict(model_options), self.webui.passes
        conds = [list(prompts.T), None if scale == 1 else [negative]]
        if self.webui.name == "reforge":
            positive, negative = passes.calc_cond_batch(self.model, conds, x, sigma, options)
        else:
            given = self.model, *conds, x, sigma, options
            positive, negative = passes.calc_cond_uncond_batch(*given)
        self.last_noise_uncond = (x - negative) / sigma[0]
        denoised = negative.lerp(positive, scale)
        found = {"cond_denoised": positive, "uncond_denoised": negative, "cond": conds[0]}
        found |= {"model": self.model, "input": x, "sigma": sigma, "model_options": options}
        for patch in options.get("sampler_post_cfg_function", ()):
            denoised = patch(found | {"denoised": denoised})
        return denoised

    def _guided_as_a1111(self, x, sigma, prompts, negative, scale):
        """Each term of each image is a row, and the negative prompts' rows come last."""
        images, terms = prompts.shape
        cond = prompts.flatten() if negative is None else torch.cat([prompts.flatten(), negative])
        x, sigma = (torch.cat([v.repeat_interleave(terms, 0), v])[: len(cond)] for v in (x, sigma))
        size = len(cond) if self.webui.opts.batch_cond_uncond else images
        parts = zip(x.split(size), sigma.split(size), cond.split(size), strict=True)
        checkpoint = self.webui.shared.sd_model
        before = checkpoint.rows_denoised
        rows = torch.cat([self._rows(*part) for part in parts])
        self.webui.calls[-1].passes = (checkpoint.rows_denoised - before) // images
        positive = rows[: images * terms].unflatten(0, (images, terms)).mean(1)
        return positive if negative is None else rows[-images:].lerp(positive, scale)

    def _rows(self, x, sigma, cond):
        return self.inner_model(x, sigma, cond=cond)


class TimestepDenoiser(Denoiser):
    """Takes a scaled x and a time step, and returns the noise. So does A1111's inner model."""

    def update_inner_model(self):
        super().update_inner_model()
        self.inner_model = TimestepWrapper(self.webui.shared.sd_model)

    def __call__(self, scaled, timestep, **extra_args):
        sigma, self.timestep = self.model.sigmas[timestep.long()], timestep[0]
        x = scaled * (1 + sigma[0] ** 2).sqrt()
        return (x - super().__call__(x, sigma, **extra_args)) / sigma[0]

    def _rows(self, x, sigma, cond):
        scaled, timestep = x / (1 + sigma[0] ** 2).sqrt(), self.timestep.expand(len(x))
        return x - sigma[0] * self.inner_model(scaled, timestep, cond=cond)


def ddim(model, x, timesteps, extra_args, callback, disable, cfg_pp=False):
    alphas = model.inner_model.inner_model.alphas_cumprod.float()
    x = x * alphas[-1].sqrt()  # the stand-in hands every sampler the same x
    for i, (now, then) in enumerate(itertools.pairwise(timesteps.flip(0))):
        noise = model(x, now * torch.ones(len(x)), **extra_args)
        clean = (x - (1 - alphas[now]).sqrt() * noise) / alphas[now].sqrt()
        noise = model.last_noise_uncond if cfg_pp else noise
        x = alphas[then].sqrt() * clean + (1 - alphas[then]).sqrt() * noise
        callback({"i": i, "denoised": clean})
    return x


def euler_ancestral(model, x, sigmas, extra_args, callback, disable):
    """With the job's noise, as the hosts arrange it."""

    def noise(*_):
        return model.p.rng.next()

    return sampling.sample_euler_ancestral(
        model, x, sigmas, extra_args, callback, disable, noise_sampler=noise
    )


def euler_cfg_pp(model, x, sigmas, extra_args, callback, disable):
    """Steps along the negative prompt's noise, which a hook in its arguments hands it."""
    negatives = []

    def keep(found):
        negatives.append(found["uncond_denoised"])
        return found["denoised"]

    hooks = extra_args.setdefault("model_options", {}).setdefault("sampler_post_cfg_function", [])
    hooks.append(keep)
    for i, (now, then) in enumerate(itertools.pairwise(sigmas)):
        denoised = model(x, now.expand(len(x)), **extra_args)
        x = denoised + (x - negatives.pop()) * then / now
        callback({"i": i, "denoised": denoised})
    return x


class Sampler:
    denoiser_kind = Denoiser

    def __init__(self, webui, function, sd_model):
        self.webui, self.func, self.config = webui, function, None
        self.denoiser = self.denoiser_kind(webui, self)
        self.model_wrap = self.denoiser.model

    def get_sigmas(self, p, steps):
        opts, table = self.webui.shared.opts, self.model_wrap.sigmas
        if p.sampler_noise_scheduler_override:
            return p.sampler_noise_scheduler_override(steps)
        name = p.hr_scheduler if p.is_hr_pass else p.scheduler
        name = self.config.options["scheduler"] if name == "Automatic" else name
        scheduler = self.webui.sd_schedulers.schedulers_map[name]
        discard = opts.always_discard_next_to_last_sigma
        sigmas = scheduler.function(
            n=steps + discard,
            sigma_min=opts.sigma_min or table[0].item(),
            sigma_max=opts.sigma_max or table[-1].item(),
            device=torch.device("cpu"),
            **({"inner_model": self.model_wrap} if scheduler.need_inner_model else {}),
        )
        return torch.cat([sigmas[:-2], sigmas[-1:]]) if discard else sigmas

    def run(self, p, noise, steps, image=None):
        """With an image, the schedule is made for steps / denoise, and its tail is kept."""
        shared, denoiser = self.webui.shared, self.denoiser
        total = steps if image is None else p.denoise and int(steps / min(p.denoise, 0.999))
        whole = self.get_sigmas(p, total)
        sigmas = whole[total - steps :]
        calls = steps * (2 if self.config.options.get("second_order") else 1)
        x = noise * sigmas[0]
        if image is not None:
            x += image * (1 - sigmas[0] if shared.sd_model.flow else 1)
        denoiser.p, denoiser.mask, denoiser.init_latent = p, p.mask, image
        denoiser.total_steps, shared.state.sampling_step = calls, 0
        denoiser.nmask = None if p.mask is None else 1 - p.mask
        self.last_latent = x if image is None else image
        negative = [scheduled(p.negative, calls)] * len(x)
        self.extra_args = {
            "cond": conditioning(p.prompts, calls, p.weight, p.joined),
            "uncond": None if p.cfg == 1 and self.webui.name == "forge" else negative,
            "image_cond": torch.zeros(len(x), 5, 1, 1),
            "cond_scale": p.cfg,
            "s_min_uncond": shared.opts.s_min_uncond,
        }
        if self.webui.name == "neo":
            self.webui.options["transformer_options"]["sampling_sigmas"] = whole

        def callback(step):
            shared.state.sampling_step = step["i"]
            self.webui.steps_shown.append(step["i"])

        lowest, highest = float(sigmas[-2:][0]), float(sigmas[0])
        offered = {"sigmas": sigmas, "sigma_min": lowest, "sigma_max": highest, "n": steps}
        if self.config.options.get("brownian_noise"):
            tree = sampling.BrownianTreeNoiseSampler
            offered["noise_sampler"] = tree(x, whole[-2] / 2, 2 * whole[0], seed=p.seeds)
        offered["timesteps"] = torch.arange(1, 1000, 1000 // max(steps, 1))
        offered |= p.sampler_options
        wanted = inspect.signature(self.func).parameters
        given = {name: value for name, value in offered.items() if name in wanted}
        try:
            return self.func(
                denoiser, x, extra_args=self.extra_args, disable=True, callback=callback, **given
            )
        except Interrupted:
            return self.last_latent


class TimestepSampler(Sampler):
    denoiser_kind = TimestepDenoiser


class SamplerWithOwnSteps(Sampler):
    """As the built-in UniPC, DDIM and PLMS, and reForge's further samplers."""

    def get_sigmas(self, p, steps):
        return torch.linspace(float(self.model_wrap.sigmas[-1]), 0, steps + 1)
