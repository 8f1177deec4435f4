"""All that a host says about a render. With this, the core does the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch

from ..calibrating.task import Guidance
from ..checks import Floats, Numbers, check_sigmas, is_out_of_memory
from ..learning.probe import Latent
from ..noise.noise_schedule import NoiseSchedule
from ..speeding.outcome import Outcome
from ..steps.windows import Window, Windows
from ..store.cache import Cache
from ..store.key import CALIBRATION, SPEED_UP, Key
from ..store.setting import Identity, Setting


@dataclass(frozen=True, kw_only=True)
class ImagePlans:
    """The plans that travel with an image, as lines of text."""

    # These came with the workflow or infotext.
    brought: Sequence[str] = ()
    # This gets the run's plan, to be saved with the image.
    save: Callable[[str], object] = lambda plan: None
    # This tells the sampler from the others that made the image.
    place: str = ""
    # A place may sample several times. These say how often it has, and what it then saved.
    turn: int = 0
    saved: Sequence[str] = ()
    seeds: tuple[int, ...] = ()
    # Whether the user has changed what leads to this sampler since the image was opened.
    is_edited: bool = False


@dataclass(frozen=True, kw_only=True)
class Host:
    cache: Cache
    # Says a message to the user; the second argument is true for a warning.
    tell: Callable[[str, bool], object]
    # Gets what Speed Up did, at the end of each run.
    report: Callable[[Outcome], object] = lambda outcome: None
    # Gets a calibration's calls, their total, and a line of status. It may raise, to cancel.
    progress: Callable[[int, int, str], object] = lambda done, total, status: None
    # Is called often while Speed Up plans. It may raise, to cancel.
    poll: Callable[[], object] = lambda: None
    # Errors that pass through untouched. Running out of memory, and Ctrl-C's kind, always do.
    errors: tuple[type[BaseException], ...] = ()
    image_plans: ImagePlans = field(default_factory=ImagePlans)

    def owns(self, error: BaseException) -> bool:
        return isinstance(error, self.errors) or is_out_of_memory(error)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """A run with a named `sampler` is Speed Up's. The other fields are for a calibration."""

    sampler: str = ""
    effort: str = "default"
    prompts: int = 1
    # A node asks for this very effort and number of prompts, with this run's LoRAs.
    asked: bool = False
    # The free pair keeps the host's sigmas, as the user has set limits on them.
    keeps_sigmas: bool = False

    @property
    def kind(self) -> str:
        return SPEED_UP if self.sampler else CALIBRATION


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """The user's render, as the host has prepared it. It is only read."""

    host: Host
    # Digesting a checkpoint reads its weights, so this is called only if `identity` is needed.
    identify: Callable[[], Identity]
    schedule: NoiseSchedule
    sigmas: Numbers
    latent: Latent
    guidance: Guidance
    options: RunOptions = field(default_factory=RunOptions)
    # Where a prompt, ControlNet or hook acts.
    windows: Sequence[Window] = ()
    # This is watched for step caches.
    network: torch.nn.Module | None = None
    # Why no fitted solver can follow this run, in words that follow "because".
    obstacle: str | None = None

    @cached_property
    def identity(self) -> Identity:
        return self.identify()

    @cached_property
    def why_no_key(self) -> str | None:
        """Says why nothing can be stored or found for this run, if its model cannot be read."""
        try:
            Key.parse(self.setting.key.as_json())
        except (ValueError, TypeError, AttributeError, LookupError) as error:
            return f"this model is not of a known kind ({error})"
        return None

    @cached_property
    def levels(self) -> Floats:
        return check_sigmas("sigmas", self.sigmas, flow=self.schedule.flow)

    @cached_property
    def needed_windows(self) -> Windows:
        return Windows.of(self.windows, self.schedule, self.levels)

    @cached_property
    def setting(self) -> Setting:
        mask, (first, last) = self.latent.covering_mask, self.levels[[0, -1]]
        partial = {
            (float(high), float(low)) for high, low in self.windows if high < first or low > last
        }
        return Setting(
            identity=self.identity,
            schedule=self.schedule,
            sigmas=self.levels,
            guidance=self.guidance.scales,
            shape=self.latent.shape[1:],
            mask=0.0 if mask is None else round(float(mask.max()), 2),
            continues=self.latent.continues,
            windows=tuple(sorted(partial)),
            sampler=self.options.sampler,
            effort=self.options.effort,
            prompts=self.options.prompts,
            asked=self.options.asked,
            is_plainly_guided=self.guidance.passes == 2,
        )
