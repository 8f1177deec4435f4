"""Optimized Sigmas for diffusers: a scheduler for few steps, and Speed Up."""

from .scheduler import OptimizedScheduler
from .speed_up_switch import SpeedUp, speed_up

__all__ = ["OptimizedScheduler", "SpeedUp", "speed_up"]
