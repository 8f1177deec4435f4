"""What tells one model from another, for finding what was learnt on it. No patch is read."""

from .listed import identity_of, is_neutral, runs_compiled
from .weights import network_of

__all__ = ["identity_of", "is_neutral", "network_of", "runs_compiled"]
