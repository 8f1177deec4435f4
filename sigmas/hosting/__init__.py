"""The hosts' one door. A host describes a `Run`, and gets a decision."""

# ruff: noqa: F401
from ..calibrating.calibration import Calibration
from ..calibrating.effort import EFFORTS, MAX_CALIBRATED_STEPS, MAX_UNASKED_STEPS
from ..calibrating.report import CALIBRATED, FREE_PAIR, Report, counted
from ..calibrating.trials import Trial, is_out_of_memory
from ..checks import MAX_ORDER, MAX_STEPS, Order, check_choice, check_integer, check_order
from ..noise.noise_schedule import NAMES, NoiseSchedule, signal_level
from ..noise.spacing import shift_of
from ..solvers.fitted import Solver
from ..solvers.forecasts import FORECAST_TERMS
from ..solvers.loop import DEFAULT_ORDER, Callback, ExtraArgs, run_plan, weighted_sum
from ..solvers.plans import DEFAULT_SOLVER, SOLVERS, Step, plan_solver
from ..solvers.polynomials import POLYNOMIALS
from ..solvers.robust_solver import robust_plan
from ..steps.free_pair import uncalibrated_solver
from ..steps.optimized import beyond_the_limit, optimized_from, split_sigmas
from ..steps.options import (
    OBJECTIVES,
    PAPER_PRESETS,
    PRESETS,
    ROBUST,
    STARTS,
    Options,
    parse_order,
    resolve_options,
)
from ..steps.resample import resample_sigmas
from ..steps.windows import Window
from ..store import catalogue, sharing
from ..store.cache import Cache
from ..store.cached_sigmas import host_sigmas, optimize_sigmas
from ..store.catalogue import Entry, list_calibrations, redo_calibration, remove_calibration
from ..store.digests import hash_of, tensor_digests, whole_digest
from ..store.fingerprint import Digested, digested, fingerprint
from ..store.paths import clear_paths
from ..store.records import canonical_json
from ..store.setting import Identity
from ..store.sharing import (
    calibration_from_text,
    calibration_to_text,
    from_record,
    load_calibration,
    save_calibration,
    to_record,
)
from ..store.text_files import read_sigmas
from ..text.lists import FORMATS, VALUES, format_sigmas, parse_sigmas
from ..text.plot import AXES, plot_sigmas
from ..text.typed_json import read_json
from .comparison import (
    LEVEL,
    Score,
    adds_noise,
    images_to_repay,
    moved_to,
    reference_sigmas,
    relative_distance,
    scheduled_between,
    verdict,
)
from .decision import Decision, calibrate_run, decide, fall_back, look_up, use_given
from .named_windows import named_windows
from .patches import Reading, read_patches, settings_of
from .run import Run
from .running_state import RunningState
