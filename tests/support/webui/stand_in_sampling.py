"""How a WebUI runs one pass: what it asks of a scheduler, and hands to a sampler function."""

import inspect
import itertools
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import torch

from support.kdiffusion import sampling
from support.webui.stand_in_models import ForgeWrapper, k_diffusion_wrapper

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


def conditioning(rows, steps, weight=1.0):
    terms = [[SimpleNamespace(schedules=scheduled(row, steps), weight=weight)] for row in rows]
    return SimpleNamespace(batch=terms)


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
    denoiser.wrap_model()
    denoiser.sampler.extra_args["cond"] = conditioning([[0.5]] * p.batch_size, denoiser.total_steps)
    return True


APPLY_REFINER = {
    "a1111": lambda denoiser, sigma=None: apply_refiner(denoiser, sigma),
    "forge": lambda denoiser, x: apply_refiner(denoiser, None),
    "reforge": lambda denoiser, x, sigma=None: apply_refiner(denoiser, sigma),
    "neo": lambda denoiser, x, sigma: apply_refiner(denoiser, sigma),
}


class Denoiser:
    """Counts its own calls, and goes by that count for prompt editing."""

    def __init__(self, webui, sampler):
        self.webui, self.sampler = webui, sampler
        self.step, self.p, self.mask, self.nmask, self.init_latent = 0, None, None, None, None
        self.image_cfg_scale = None
        self.wrap_model()

    def wrap_model(self):
        wrap = ForgeWrapper if self.webui.name in ("forge", "neo") else k_diffusion_wrapper
        self.model = self.inner_model = wrap(self.webui.shared.sd_model)

    def __call__(self, x, sigma, uncond, cond, cond_scale, s_min_uncond, image_cond):
        webui, state = self.webui, self.webui.shared.state
        if state.interrupted:
            raise Interrupted
        if apply_refiner(self, sigma[0]):
            cond = self.sampler.extra_args["cond"]
        assert len(x) == len(sigma) == len(cond.batch) == len(image_cond) == self.p.batch_size
        prompts = torch.stack([at_step(term.schedules, self.step) for (term,) in cond.batch])
        if self.mask is not None and webui.name in ("forge", "neo"):
            noisy = self.init_latent + sigma[0] * torch.randn_like(x)
            x = x * self.nmask + noisy * self.mask
        for entry in webui.callbacks["callbacks_cfg_denoiser"]:
            entry.callback(SimpleNamespace(denoiser=self))
        self._record(x, sigma, prompts)
        if self.p.is_hr_pass and webui.patcher:
            cond_scale = self.p.hr_cfg
        cond_scale *= cond.batch[0][0].weight

        denoised = self._guided(x, sigma, prompts, uncond, cond_scale)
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

    def _guided(self, x, sigma, prompts, uncond, scale):
        webui = self.webui
        control = webui.patcher and webui.patcher.controlnet_linked_list
        shift = control.shift(float(sigma[0])) if control else 0

        def network(cond):
            webui.calls[-1].passes += 1
            return self.model(x, sigma, cond=cond + shift)

        def predict():
            positive = network(prompts)
            if scale == 1 and webui.patcher:
                return positive, positive
            negative = network(torch.stack([at_step(row, self.step) for row in uncond]))
            return negative.lerp(positive, scale), positive

        denoised, positive = webui.options.get("model_function_wrapper", lambda f: f())(predict)
        for patch in webui.options.get("sampler_post_cfg_function", ()):
            denoised = patch({"denoised": denoised, "cond_denoised": positive, "sigma": sigma})
        return denoised


class TimestepDenoiser(Denoiser):
    """Takes a scaled x and a time step, and returns the noise."""

    def wrap_model(self):
        super().wrap_model()
        self.inner_model = SimpleNamespace(inner_model=self.webui.shared.sd_model)

    def __call__(self, scaled, timestep, **extra_args):
        sigma = self.model.sigmas[timestep.long()]
        x = scaled * (1 + sigma[0] ** 2).sqrt()
        return (x - super().__call__(x, sigma, **extra_args)) / sigma[0]


def ddim(model, x, timesteps, extra_args, callback, disable):
    alphas = model.inner_model.inner_model.alphas_cumprod.float()
    x = x * alphas[-1].sqrt()  # the stand-in hands every sampler the same x
    for i, (now, then) in enumerate(itertools.pairwise(timesteps.flip(0))):
        noise = model(x, now * torch.ones(len(x)), **extra_args)
        clean = (x - (1 - alphas[now]).sqrt() * noise) / alphas[now].sqrt()
        x = alphas[then].sqrt() * clean + (1 - alphas[then]).sqrt() * noise
        callback({"i": i, "denoised": clean})
    return x


def euler_ancestral(model, x, sigmas, extra_args, callback, disable):
    """With the job's noise, as the hosts arrange it."""

    def noise(*_):
        return model.p.rng.next(x)

    return sampling.sample_euler_ancestral(
        model, x, sigmas, extra_args, callback, disable, noise_sampler=noise
    )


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
            "cond": conditioning(p.prompts, calls, p.weight),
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
        offered["timesteps"] = torch.arange(1, 1000, 1000 // max(steps, 1))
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
