"""A Gaussian mixture, whose denoiser is known exactly, and its ODE solved by scipy."""

import numpy as np
import torch
from scipy.integrate import solve_ivp


class Mixture:
    """k-diffusion's model signature, for latents of `shape`. It records its calls."""

    def __init__(self, shape=(8,), flow=False, seed=0, deviation=0.5):
        generator = torch.Generator().manual_seed(seed)
        self.shape, self.flow, self.deviation = shape, flow, deviation
        size = int(np.prod(shape))
        self.means = torch.randn(4, size, generator=generator).double() * min(1, (8 / size) ** 0.5)
        self.sigmas, self.batches = [], []

    def __call__(self, x, sigma, **_):
        assert sigma.shape == (len(x),)
        self.sigmas.append(float(sigma[0]))
        self.batches.append(len(x))
        return self.denoise(x.double(), sigma.double()).to(x.dtype)

    def denoise(self, x, sigma):
        sigma = sigma[:, None, None]
        alpha = 1 - sigma if self.flow else 1
        variance = (alpha * self.deviation) ** 2 + sigma**2
        offsets = x.flatten(1)[:, None] - alpha * self.means
        shares = (-offsets.square() / (2 * variance)).sum(dim=2, keepdim=True).softmax(dim=1)
        posterior = self.means + alpha * self.deviation**2 / variance * offsets
        return (shares * posterior).sum(dim=1).reshape(x.shape)

    def start(self, rows, sigma, seed=1):
        generator = torch.Generator().manual_seed(seed)
        return torch.randn(rows, *self.shape, generator=generator) * float(sigma)

    def solve(self, x, first, last=0.0):
        """x at `last`, from dx/dσ = (x − denoised)/σ."""

        def slope(sigma, flat):
            state = torch.tensor(flat).reshape(x.shape)
            denoised = self.denoise(state, torch.full((len(x),), sigma, dtype=torch.float64))
            return ((state - denoised) / sigma).flatten().numpy()

        span = float(first), max(float(last), 1e-5)
        solved = solve_ivp(slope, span, x.double().flatten(), "DOP853", rtol=1e-11, atol=1e-11)
        return torch.tensor(solved.y[:, -1]).reshape(x.shape)


def distance(first, second):
    return float((first.double() - second.double()).square().mean().sqrt())


def off(latent, ordinary):
    return float((latent - ordinary).norm() / ordinary.norm())


class Guided(Mixture):
    """Guidance adds a ripple in x, which may fade out at low sigmas. It counts its passes."""

    def __init__(self, fades_below=0.0):
        super().__init__((2, 8, 8))
        self.fades_below, self.passes = fades_below, 0

    def denoise(self, x, sigma):
        return super().denoise(x, sigma) + self.added(x, sigma)

    def added(self, x, sigma):
        sigma = sigma[:, None, None, None]
        ripple = torch.sin(2 * x / (1 + sigma**2).sqrt() + 4 * sigma.log())
        return 0.2 * ripple / (1 + (self.fades_below / sigma) ** 6)

    def split(self, x, sigma, guided):
        self.passes += 1 + guided
        denoised, added = self.denoise(x.double(), sigma.double()).float(), self.added(x, sigma)
        return (denoised, added) if guided else (denoised - added, None)

    def __call__(self, x, sigma, **_):
        self.passes += 2
        return super().__call__(x, sigma)
