"""The core of Optimized Sigmas. It imports no host."""

from .cache import Cache
from .noise_schedule import NoiseSchedule
from .sampling import sample_dpmpp, sample_scire, sample_unipc
from .schedule import optimize_sigmas, split_sigmas
