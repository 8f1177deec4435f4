"""Keeps our own runs of the user's job from showing a preview or leaving a trace."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from modules import script_callbacks, shared

from ..sigmas.hosting import Snapshot, restoring
from .describing import model

_PREVIEW = ("current_latent", "current_image", "current_image_sampling_step")
_STEP_CALLBACKS = ("callbacks_cfg_denoiser", "callbacks_cfg_denoised", "callbacks_cfg_after_cfg")


def extensions_state(*more: object) -> Snapshot:
    # The hosts wrap each callback in a record, and the walk stops at their classes.
    listed = (script_callbacks.callback_map.get(name, ()) for name in _STEP_CALLBACKS)
    callbacks = [entry.callback for entries in listed for entry in entries]
    return Snapshot([model.patches(), *callbacks, *more], model.is_the_hosts)


@contextmanager
def unseen_run(denoiser: Any) -> Iterator[None]:
    """The denoiser itself raises when the user presses Interrupt or Skip."""
    with (
        restoring(extensions_state()),
        kept(shared.state, "sampling_step", *_PREVIEW),
        kept(denoiser, "step", "padded_cond_uncond", "padded_cond_uncond_v0"),
        # After Interrupt the host returns this, which must not be our run's image.
        kept(denoiser.sampler, "last_latent"),
    ):
        yield


def no_preview() -> AbstractContextManager[None]:
    return kept(shared.state, *_PREVIEW)


@contextmanager
def kept(owner: object, *names: str) -> Iterator[None]:
    before = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)
