"""Memory, and processor time, which other work on the machine disturbs less than the clock's."""

from __future__ import annotations

import statistics
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import psutil
from torch import Tensor, UntypedStorage
from torch.overrides import TorchFunctionMode


def seconds(task: Callable[[], object]) -> float:
    began = time.process_time()
    task()
    return time.process_time() - began


def medians(*tasks: Callable[[], object], runs: int) -> list[float]:
    """Seconds of each task. They take turns, so that a drift in speed hits all alike."""
    rounds = [[seconds(task) for task in tasks] for _ in range(runs)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_rise(task: Callable[[], object]) -> int:
    """The most that the process's resident size rose, sampled every millisecond."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    task()
    done.set()
    return max(sizes) - sizes[0]


class LatentCount(TorchFunctionMode):
    """The most latents alive at once, the caller's own aside.

    It counts bytes, so a stack of latents counts as many, and a view as none.
    """

    def __init__(self, callers: Tensor) -> None:
        super().__init__()
        self.callers, self.peak = callers.untyped_storage(), 0
        self.alive: weakref.WeakSet[UntypedStorage] = weakref.WeakSet()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.untyped_storage() is not self.callers:
            self.alive.add(result.untyped_storage())
            held = sum(each.nbytes() for each in self.alive)
            self.peak = max(self.peak, round(held / self.callers.nbytes()))
        return result
