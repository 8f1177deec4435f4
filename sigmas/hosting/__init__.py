"""The hosts' one door. A host describes a `Run`, and gets a decision."""

# ruff: noqa: F401
from ..calibrating.calibration import Calibration
from ..calibrating.effort import EFFORTS, MAX_CALIBRATED_STEPS, MAX_UNASKED_STEPS
from ..calibrating.report import CALIBRATED, FREE_PAIR, Report, counted
from ..calibrating.task import Guidance
from ..calibrating.trials import Trial
from ..checks import (
    MAX_ORDER,
    MAX_STEPS,
    Order,
    check_choice,
    check_integer,
    check_order,
    is_out_of_memory,
)
from ..learning.probe import Latent
from ..learning.snapshot import RandomState, Snapshot, restoring
from ..noise.noise_schedule import NAMES, NoiseSchedule, signal_level
from ..noise.spacing import shift_of
from ..solvers.fitted import Solver
from ..solvers.forecasts import FORECAST_TERMS
from ..solvers.loop import DEFAULT_ORDER, Callback, ExtraArgs, run_plan, weighted_sum
from ..solvers.plans import DEFAULT_SOLVER, SOLVERS, Step, plan_solver
from ..solvers.polynomials import POLYNOMIALS
from ..solvers.robust_solver import robust_plan
from ..solvers.stand_in import StandIn
from ..speeding.answering import Answer
from ..speeding.options import (
    DEFAULT_SPEED,
    LEARN,
    MOST_CALLS_PER_ROOT,
    OFF,
    SPEEDS,
    SpeedUpOptions,
)
from ..speeding.outcome import Outcome, percent_off
from ..speeding.sampling import Sampling, dry_options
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
from ..store.cache import Cache
from ..store.cached_sigmas import host_sigmas, optimize_sigmas
from ..store.calibration_records import from_record
from ..store.carried import MOST_CHARACTERS, MOST_PLANS
from ..store.catalogue import (
    KINDS,
    Entry,
    entry_with_id,
    import_learnt,
    list_stored,
    redo_stored,
    remove_stored,
)
from ..store.digests import digests_read_once, hash_of, tensor_digests
from ..store.key import CALIBRATION
from ..store.paths import clear_paths
from ..store.records import canonical_json
from ..store.setting import Identity, guidance_scales
from ..store.sharing import (
    calibration_from_text,
    calibration_to_text,
    load_calibration,
    read_learnt,
    save_calibration,
    to_record,
)
from ..store.text_files import read_sigmas
from ..text.lists import FORMATS, VALUES, format_sigmas, parse_sigmas
from ..text.plot import AXES, plot_sigmas
from ..text.sheet import comparison_sheet
from ..text.typed_json import read_json
from .calibrated import calibrate_run, decide, fall_back, free_solver, look_up, repeat, use_given
from .comparison import (
    LEVEL,
    Score,
    adds_noise,
    moved_to,
    reference_sigmas,
    relative_distance,
    scheduled_between,
    thinned,
    verdict,
)
from .decision import Decision
from .run import Host, ImagePlans, Run, RunOptions
from .sped_up import sped_up
