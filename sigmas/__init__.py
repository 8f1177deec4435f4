"""The core of Optimized Sigmas. It imports no host."""

from .calibrating.calibration import Calibration
from .calibrating.scripted import calibrate
from .calibrating.trials import CalibrationError
from .legacy.import_paths import forward_moved_modules
from .noise.noise_schedule import NoiseSchedule
from .solvers.loop import sample_dpmpp, sample_scire, sample_unipc
from .solvers.robust_solver import sample_robust
from .speeding.function import speed_up
from .speeding.outcome import Outcome
from .steps.optimized import split_sigmas
from .steps.resample import resample_sigmas
from .store.cache import Cache
from .store.cached_sigmas import optimize_sigmas
from .store.sharing import (
    calibration_from_text,
    calibration_to_text,
    load_calibration,
    save_calibration,
)
from .store.text_files import read_sigmas
from .text.lists import format_sigmas, parse_sigmas
from .text.plot import plot_sigmas

forward_moved_modules()

__all__ = [
    "Cache",
    "Calibration",
    "CalibrationError",
    "NoiseSchedule",
    "Outcome",
    "calibrate",
    "calibration_from_text",
    "calibration_to_text",
    "format_sigmas",
    "load_calibration",
    "optimize_sigmas",
    "parse_sigmas",
    "plot_sigmas",
    "read_sigmas",
    "resample_sigmas",
    "sample_dpmpp",
    "sample_robust",
    "sample_scire",
    "sample_unipc",
    "save_calibration",
    "speed_up",
    "split_sigmas",
]
