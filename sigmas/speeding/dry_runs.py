"""Makes the dry runs of a host's sampler, so that they leave no trace in the real one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from ..checks import Floats, is_out_of_memory
from ..learning.snapshot import RandomState, restoring
from .answering import Network
from .reading import LinearSampler, UnreadableError, read_sampler, small_shape
from .sampling import Sampling

Errors = tuple[type[BaseException], ...]


def read_sampling(sampling: Sampling, sigmas: Floats, errors: Errors = ()) -> LinearSampler:
    """Returns what the sampler does with the model's answers, or raises `UnreadableError`.

    `errors` are the host's own, which always pass through.
    """
    x = sampling.x
    try:
        return _read(sampling, sigmas, errors, x.new_empty(small_shape(tuple(x.shape))))
    except UnreadableError as error:
        if not error.may_need_full_size:
            raise
    return _read(sampling, sigmas, errors, x)


def _read(sampling: Sampling, sigmas: Floats, errors: Errors, like: Tensor) -> LinearSampler:
    def bypassed(prompts: Sequence[Hashable | None], network: Network) -> NoReturn:
        raise UnreadableError("this sampler calls the network by a way of its own")

    def dry_run(model: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        with restoring(snapshot, generators := RandomState(x.device)):
            generators.seed(0)
            return sampling.dry_sampler(model, x)

    try:
        with sampling.intercept(bypassed), torch.no_grad():
            snapshot = sampling.snapshot()
            return read_sampler(dry_run, like, sigmas.max(), sigmas[-1])
    except Exception as error:
        if isinstance(error, (UnreadableError, *errors)) or is_out_of_memory(error):
            raise
        cause = f"this sampler needs more of the model than its predictions ({error!r:.100})"
        raise UnreadableError(cause, may_need_full_size=True) from error
