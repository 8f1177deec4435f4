"""What a host needs to describe a run, and to have it calibrated or sped up.

The public functions come from `sigmas` itself, and schedules, solvers, text and files from their
own folders.
"""

# ruff: noqa: F401
from ..calibrating.effort import EFFORTS, MAX_CALIBRATED_STEPS, MAX_UNASKED_STEPS
from ..calibrating.report import CALIBRATED, FREE_PAIR, Report, counted
from ..calibrating.task import Guidance
from ..calibrating.trials import Trial
from ..learning.probe import Latent
from ..learning.snapshot import RandomState, Snapshot, restoring
from ..speeding.answering import Answer
from ..speeding.measuring import relative_distance
from ..speeding.options import (
    DEFAULT_SPEED,
    LEARN,
    OFF,
    SPEEDS,
    SpeedUpOptions,
)
from ..speeding.outcome import DETAILS_DIFFER, Outcome, percent_off
from ..speeding.reading import UnreadableError, dry_negative
from ..speeding.sampling import Sampling, dry_options
from ..speeding.stepped import SteppedRun
from ..steps.windows import Window
from ..store.carried import outline_of
from ..store.setting import Identity
from .calibrated import calibrate_run, decide, fall_back, free_solver, look_up, repeat, use_given
from .decision import Decision
from .run import Host, ImagePlans, Run, RunOptions
from .sped_up import sped_up
from .step_caches import STEP_CACHE, CacheDetector
