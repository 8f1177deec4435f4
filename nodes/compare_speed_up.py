"""Compare Samplers on a model with Speed Up, whose aim is the user's own render."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from comfy.patcher_extension import WrappersMP
from torch import Tensor

from ..sigmas.hosting.comparison import thinned
from .meter import Sampled
from .speed_up import KEY

# Takes a guider and sigmas.
Render = Callable[[Any, Tensor], Sampled]


def has_speed_up(guider: Any) -> bool:
    return bool(guider.model_patcher.get_wrappers(WrappersMP.OUTER_SAMPLE, KEY))


def without_speed_up(guider: Any) -> Any:
    if not has_speed_up(guider):
        return guider
    plain = copy.copy(guider)
    plain.model_patcher = guider.model_patcher.clone()
    plain.model_patcher.remove_wrappers_with_key(WrappersMP.OUTER_SAMPLE, KEY)
    return plain


def runs_for_speed_up(render: Render, guider: Any, sigmas: Tensor) -> dict[str, Sampled]:
    """Fewer steps at the same calls, Speed Up, and last the render that both aim at."""
    plain = without_speed_up(guider)
    yours, ours = render(plain, sigmas), render(guider, sigmas)
    steps = max(1, round((len(sigmas) - 1) * ours.reading.calls / max(yours.reading.calls, 1)))
    fewer = (
        {"fewer steps": render(plain, thinned(sigmas, steps))} if steps < len(sigmas) - 1 else {}
    )
    return fewer | {"Speed Up": ours, "yours": yours}
