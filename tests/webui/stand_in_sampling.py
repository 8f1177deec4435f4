"""How a WebUI runs one pass: what it asks of a scheduler, and hands to a sampler function."""

import inspect
from collections import namedtuple
from types import SimpleNamespace

import torch
from webui.stand_in_models import ForgeWrapper, k_diffusion_wrapper

Call = namedtuple("Call", "step shown_step text sigma prompts checkpoint inference_mode")


class Interrupted(BaseException):
    pass


class Denoiser:
    """Counts its own calls, and goes by that count for prompt editing and the refiner."""

    def __init__(self, webui, sampler):
        self.webui, self.sampler = webui, sampler
        self.step, self.p, self.mask, self.init_latent = 0, None, None, None
        self.image_cfg_scale = None
        self.wrap_model()

    def wrap_model(self):
        wrap = ForgeWrapper if self.webui.name in ("forge", "neo") else k_diffusion_wrapper
        self.inner_model = wrap(self.webui.shared.sd_model)

    def __call__(self, x, sigma, uncond, cond, cond_scale, s_min_uncond, image_cond):
        webui, state = self.webui, self.webui.shared.state
        if state.interrupted:
            raise Interrupted
        if self.p.refines_now(self.step / self.total_steps):
            webui.shared.sd_model = self.p.refiner
            self.wrap_model()
            self.sampler.extra_args["cond"] = cond = self.p.refiner_cond
        assert len(x) == len(sigma) == len(cond.batch) == len(image_cond) == self.p.batch_size
        assert uncond is None or len(uncond) == len(x)
        prompts = [edits[min(self.step, len(edits) - 1)] for edits in cond.batch]
        for callback in webui.callbacks["cfg_denoiser"]:
            callback(SimpleNamespace(denoiser=self))
        seen = self.step, state.sampling_step, state.textinfo, float(sigma[0]), prompts
        webui.calls.append(Call(*seen, webui.shared.sd_model, torch.is_inference_mode_enabled()))
        state.interrupted = len(webui.calls) == webui.interrupt_after

        denoised = self.inner_model(x, sigma, cond=torch.tensor(prompts))
        if uncond is not None:
            scale = getattr(self.p, "hr_cfg", cond_scale) if self.p.is_hr_pass else cond_scale
            denoised = self.inner_model(x, sigma, cond=torch.tensor(uncond)).lerp(denoised, scale)
        if self.mask is not None:
            denoised = torch.where(self.mask, self.init_latent, denoised)
        state.current_latent = self.sampler.last_latent = denoised
        self.step += 1
        return denoised


class Sampler:
    def __init__(self, webui, function, sd_model):
        self.webui, self.func, self.config = webui, function, None
        self.denoiser = Denoiser(webui, self)
        self.model_wrap = self.denoiser.inner_model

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
        sigmas = self.get_sigmas(p, total)[total - steps :]
        x = noise * sigmas[0]
        if image is not None:
            x += image * (1 - sigmas[0] if shared.sd_model.flow else 1)
        denoiser.p, denoiser.mask, denoiser.init_latent = p, p.mask, image
        denoiser.total_steps, shared.state.sampling_step = steps, 0
        self.last_latent = x if image is None else image
        self.extra_args = {
            "cond": SimpleNamespace(batch=p.prompts),
            "uncond": None if p.cfg == 1 and self.webui.name == "forge" else [0.0] * len(x),
            "image_cond": torch.zeros(len(x), 5, 1, 1),
            "cond_scale": p.cfg,
            "s_min_uncond": shared.opts.s_min_uncond,
        }
        if self.webui.name == "neo":
            options = shared.sd_model.forge_objects.unet.model_options
            options["transformer_options"]["sampling_sigmas"] = sigmas

        def callback(step):
            shared.state.sampling_step = step["i"]
            self.webui.steps_shown.append(step["i"])

        lowest, highest = float(sigmas[-2:][0]), float(sigmas[0])
        offered = {"sigmas": sigmas, "sigma_min": lowest, "sigma_max": highest, "n": steps}
        wanted = inspect.signature(self.func).parameters
        given = {name: value for name, value in offered.items() if name in wanted}
        try:
            return self.func(
                denoiser, x, extra_args=self.extra_args, disable=True, callback=callback, **given
            )
        except Interrupted:
            return shared.state.current_latent if self.webui.name == "neo" else self.last_latent


class SamplerWithOwnSteps(Sampler):
    """As the built-in UniPC, DDIM and PLMS, and reForge's further samplers."""

    def get_sigmas(self, p, steps):
        return torch.linspace(float(self.model_wrap.sigmas[-1]), 0, steps + 1)
