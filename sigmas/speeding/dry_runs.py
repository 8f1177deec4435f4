"""Makes the dry runs of a host's sampler, so that they leave no trace in the real one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import NoReturn

import torch
from torch import Tensor

from ..checks import Floats, is_out_of_memory
from ..learning.snapshot import RandomState, Snapshot, restoring
from .answering import Network
from .private_noise import OtherGenerators, PrivateNoise
from .reading import MOST_CALLS, DryRun, LinearSampler, UnreadableError, read_sampler, small_shape
from .sampling import Sampling

Errors = tuple[type[BaseException], ...]


_OTHER_NOISE = "this sampler draws its noise from NumPy or `random`, and not from torch"


def read_sampling(
    sampling: Sampling, sigmas: Floats, errors: Errors = (), on_device: bool = False
) -> LinearSampler:
    """Returns what the sampler does with the model's answers, or raises `UnreadableError`.

    `errors` are the host's own, which always pass through. The CPU is tried first, since its
    reading, and so the plan, is the same on any machine. `on_device` reads with the noise of the
    latent's own device instead, as the images of rule 1 need.
    """
    x, small = sampling.x, small_shape(tuple(sampling.x.shape))
    devices = dict.fromkeys([x.device if on_device else torch.device("cpu"), x.device])
    likes = [*(x.new_empty(small, device=device) for device in devices), x]
    with _unreadable_on_failure(errors):
        snapshot = sampling.snapshot()
        others = OtherGenerators(snapshot.reached())
    dry_run = _isolated(sampling, snapshot, on_device)
    for like in likes:
        try:
            with _unreadable_on_failure(errors):
                found: LinearSampler | UnreadableError
                found = read_sampler(dry_run, like, sigmas.max(), sigmas[-1])
            break
        except UnreadableError as error:
            if not (found := error).may_need_full_size:
                break
    # What another thread has drawn meanwhile must not be undone.
    if others.moved() and _trace(dry_run, like, errors) != _trace(dry_run, like, errors):
        others.restore()
        raise UnreadableError(_OTHER_NOISE)
    if isinstance(found, UnreadableError):
        raise found
    return found


def _isolated(sampling: Sampling, snapshot: Snapshot, on_device: bool) -> DryRun:
    def bypassed(prompts: Sequence[Hashable | None], network: Network) -> NoReturn:
        raise UnreadableError("this sampler calls the network by a way of its own")

    @contextmanager
    def in_own_process() -> Iterator[None]:
        # Other packs' samplers read and set the global seed, which no twin could follow.
        with restoring(snapshot, generators := RandomState(sampling.x.device)):
            generators.seed(0)
            with nullcontext() if on_device else PrivateNoise(torch.default_generator):
                yield

    def dry_run(model: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        isolation = PrivateNoise() if sampling.shares_process else in_own_process()
        with sampling.intercept(bypassed), torch.no_grad(), isolation:
            return sampling.dry_sampler(model, x)

    return dry_run


@contextmanager
def _unreadable_on_failure(errors: Errors) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, (UnreadableError, *errors)) or is_out_of_memory(error):
            raise
        cause = f"this sampler needs more of the model than its predictions ({error!r:.100})"
        raise UnreadableError(cause, may_need_full_size=True) from error


def _trace(dry_run: DryRun, like: Tensor, errors: Errors) -> str:
    """Returns a digest of one dry run, as far as it gets. Only noise from outside changes it."""
    sums: list[tuple[float, float]] = []

    def model(x: Tensor, sigma: Tensor) -> Tensor:
        if len(sums) > MOST_CALLS:
            raise UnreadableError("it is too long")
        sums.append((float(x.sum()), float(torch.as_tensor(sigma).sum())))
        return torch.zeros_like(x)

    with suppress(UnreadableError), _unreadable_on_failure(errors):
        start = torch.ones_like(like, dtype=torch.promote_types(like.dtype, torch.float32))
        model(dry_run(model, start), start)
    return repr(sums)
