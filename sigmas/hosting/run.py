"""What a host says about a run. With this and a `Runner`, the core does the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..checks import Floats, Numbers
from ..noise.noise_schedule import NoiseSchedule
from ..solvers.plans import check_falling
from ..steps.windows import Window, Windows
from ..store.cache import Cache
from ..store.setting import Identity, Setting


@dataclass(frozen=True, eq=False)
class Run:
    """The user's render, as the host has prepared it. It is only read."""

    cache: Cache
    schedule: NoiseSchedule
    # The host's own. Only their ends and their count matter to a calibration.
    sigmas: Numbers
    # The latent's, with its batch axis.
    shape: tuple[int, ...]
    identity: Identity
    guidance: Mapping[str, float]
    # Says a message to the user; the second argument is true for a warning.
    tell: Callable[[str, bool], object]
    # Gets the calls made, their total, and a line of status. It may raise, to cancel.
    progress: Callable[[int, int, str], object]
    # A digest of the prompts, latent, mask and hints. Asked for only when calibrating.
    content: Callable[[], str]
    # The highest guidance scale in effect, for which the uncalibrated pair is damped.
    strongest_guidance: float | None = None
    # The fingerprint of format 1, or None if that misses something in this run.
    released_model: str | None = None
    # 1 where the image is made anew. It must broadcast to `shape`.
    mask: Tensor | None = None
    # The shapes that one row of a packed latent holds.
    parts: Sequence[tuple[int, ...]] = ()
    windows: Sequence[Window] = ()
    # The run adds no noise to its latent.
    continues: bool = False
    # The model that the loop gets is a `SplitModel`, and its negative pass is a real one.
    can_split: bool = False
    # Network passes in a guided call; 0 if not known.
    passes: int = 0
    # Watched for step caches while calibrating.
    network: torch.nn.Module | None = None
    # Why nothing can be calibrated here, to follow "because".
    obstacle: str | None = None
    # The uncalibrated pair keeps the host's sigmas, as the user has set limits on them.
    keeps_sigmas: bool = False
    # Errors that pass through untouched. Running out of memory, and Ctrl-C's kind, always do.
    host_errors: tuple[type[BaseException], ...] = ()
    effort: str = "default"
    prompts: int = 1
    # A node asks for this very effort and number of prompts, at up to 40 steps.
    asked: bool = False

    @cached_property
    def falling_sigmas(self) -> Floats:
        return check_falling(self.sigmas, self.schedule.flow)

    @cached_property
    def needed_windows(self) -> Windows:
        return Windows.of(self.windows, self.schedule, self.falling_sigmas)

    @cached_property
    def covering_mask(self) -> Tensor | None:
        """The mask, unless it covers nothing."""
        return None if self.mask is None or bool((self.mask == 1).all()) else self.mask

    @cached_property
    def setting(self) -> Setting:
        sigmas = self.falling_sigmas
        return Setting(
            self.released_model,
            self.schedule,
            self.guidance,
            self.shape[1:],
            len(sigmas) - 1,
            float(sigmas[0]),
            self.effort,
            self.prompts,
            self.identity,
            float(sigmas[-1]),
            self.covering_mask is not None,
            self.continues,
            self.can_split,
            self.needed_windows.ranges,
        )
