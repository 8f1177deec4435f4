"""Distances between 8-bit images and between latents. None of them needs a network."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def pixel_error(image: np.ndarray, reference: np.ndarray) -> float:
    """The RMS difference, in levels of 255."""
    return float(np.sqrt(np.mean((image.astype(np.float32) - reference) ** 2)))


def latent_error(latent: np.ndarray, reference: np.ndarray) -> float:
    """Returns the RMS difference as a share of the reference's RMS, which is shown as "% off"."""
    return float(np.linalg.norm(latent - reference)) / max(float(np.linalg.norm(reference)), 1e-30)


def structure_error(image: np.ndarray, reference: np.ndarray) -> float:
    """1 − SSIM (Wang et al. 2004) of the luma. Unlike pixel error, it punishes blur."""
    x, y = image @ _LUMA, reference @ _LUMA

    def local(values: np.ndarray) -> np.ndarray:
        return gaussian_filter(values, 1.5, truncate=3.5)

    mean_x, mean_y = local(x), local(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    c1, c2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2
    brightness = (2 * product + c1) / (squares + c1)
    structure = (2 * (local(x * y) - product) + c2) / (local(x * x + y * y) - squares + c2)
    return max(0.0, 1 - float(np.mean(brightness * structure)))
