"""What is to be fitted, and how its noises are divided between fitting and checking."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..learning.probe import Latent, Probe
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.fitted import Solver
from ..steps.windows import Windows
from .effort import Effort

# One noise: the number of its run, and its row among those that are probed.
Noise = tuple[int, int]
# Up to this many steps, and with a model that can split its guidance, a plan may skip passes.
_MOST_STEPS_WITH_FORECASTS = 16


@dataclass(frozen=True, kw_only=True)
class Guidance:
    """`scales` are the guider's, by name, and `strongest` is the one that the free pair follows.

    `passes` are the trips through the network in one call, or 0 if that is not known. A model that
    `can_split` is a `SplitModel` whose negative pass is a real one.
    """

    scales: Mapping[str, float] = field(default_factory=dict)
    strongest: float | None = None
    passes: int = 0
    can_split: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """`baseline` is the solver to beat, and gives the run's ends and its step count."""

    schedule: NoiseSchedule
    baseline: Solver
    effort: Effort
    latent: Latent
    guidance: Guidance
    windows: Windows = field(default_factory=Windows)
    prompts: int = 1
    most_runs: int = 1 << 20

    @property
    def steps(self) -> int:
        return len(self.baseline.plan)

    @property
    def first_may_move(self) -> bool:
        """Pure noise is as good a start at a lower sigma, where the first call tells far more."""
        at_top = self.baseline.first_sigma >= self.schedule.sigma_max * (1 - 1e-5)
        return at_top and not self.latent.continues and self.latent.covering_mask is None

    @property
    def may_forecast(self) -> bool:
        # A negative prompt with a range must not fall on a skipped pass.
        short = self.steps <= _MOST_STEPS_WITH_FORECASTS
        return self.guidance.can_split and short and not self.windows.ranges

    @property
    def probe(self) -> Probe:
        return self.latent.probe

    @property
    def runs(self) -> int:
        """Each row of a batch is a noise, and each prompt needs a run."""
        for_noises = math.ceil(self.effort.noises / self.probe.row_count)
        return min(max(for_noises, min(self.prompts, self.effort.most_prompts)), self.most_runs)

    @property
    def noises(self) -> list[Noise]:
        return [(run, row) for run in range(self.runs) for row in range(self.probe.row_count)]

    @property
    def checked(self) -> list[Noise]:
        """Whole runs, or the last row of the only one."""
        if self.runs == 1:
            return self.noises[-1:]
        runs = max(1, self.runs * self.effort.checked_noises // self.effort.noises)
        return self.noises[-runs * self.probe.row_count :]

    @property
    def fitted(self) -> list[Noise]:
        return self.noises[: -len(self.checked)]

    @property
    def learns_from_check(self) -> bool:
        """Whether the checked noises are worth more runs, once the check is passed."""
        if self.runs == 1 and len(self.fitted) > 1:
            return False
        return self.effort.learns_from_check or self.prompts > 1

    @property
    def short_runs(self) -> int:
        checked = len(runs_of(self.checked))
        replays = 0 if self.runs == 1 else checked
        return len(runs_of(self.fitted)) + replays + checked * (1 + self.learns_from_check)


def runs_of(noises: Sequence[Noise]) -> list[int]:
    return sorted({run for run, _ in noises})
