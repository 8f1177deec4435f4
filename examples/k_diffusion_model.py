"""Speeds up, optimises and calibrates the sampling of a k-diffusion model, with no host.

From a clone: pip install ".[k-diffusion]", then python examples/k_diffusion_model.py
"""

import torch
from k_diffusion.external import DiscreteEpsDDPMDenoiser
from k_diffusion.sampling import sample_dpmpp_2m, sample_euler
from torch import Tensor

from optimized_sigmas.sigmas import (
    NoiseSchedule,
    calibrate,
    optimize_sigmas,
    sample_unipc,
    speed_up,
)

ALPHAS_CUMPROD = (1 - torch.linspace(0.00085**0.5, 0.012**0.5, 1000) ** 2).cumprod(0)


def predict_noise(x: Tensor, timesteps: Tensor) -> Tensor:
    """Put your network here. This is the ideal one for pixels that lie near −1 or near 1."""
    power = ALPHAS_CUMPROD[timesteps][:, None, None, None]
    variance = 0.25 * power + 1 - power
    side = torch.tanh(power.sqrt() * x / variance)
    return (1 - power).sqrt() * (x - power.sqrt() * side) / variance


model = DiscreteEpsDDPMDenoiser(predict_noise, ALPHAS_CUMPROD, quantize=True)
schedule = NoiseSchedule.from_sigmas(model.sigmas)
torch.manual_seed(0)
noise, x = schedule.sigma_max * torch.randn(2, 6, 4, 32, 32)

# The image that you get today, in fewer calls.
sampler, sigmas = speed_up(sample_dpmpp_2m), model.get_sigmas(20)
sped_up, ordinary = sampler(model, x, sigmas), sample_dpmpp_2m(model, x, sigmas)
print(f"speed_up says: {sampler.outcome}")
print(f"It really is {(sped_up - ordinary).norm() / ordinary.norm():.1%} off.")

# The image of a long run, in few steps.
calibration = calibrate(model, noise, schedule, 5)
print(calibration.report)

long_run = sample_dpmpp_2m(model, x, model.get_sigmas(200))
images = {
    "euler": sample_euler(model, x, model.get_sigmas(5)),
    "optimized": sample_unipc(model, x, optimize_sigmas(schedule, 5)),
    "calibrated": calibration.sample(model, x, calibration.sigmas),
}
for name, image in images.items():
    print(f"{name} at 5 steps: {(image - long_run).square().mean().sqrt():.4f} from the long run")
