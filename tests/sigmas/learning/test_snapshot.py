"""Snapshots of torch's generators."""

import torch

from optimized_sigmas.sigmas.learning.snapshot import RandomState


def test_apples_generator_is_restored_through_the_calls_that_torch_2_1_has(monkeypatch):
    restored = []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda: "state")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state: restored.append(state))
    RandomState(torch.device("mps")).restore()
    assert restored == ["state"]
