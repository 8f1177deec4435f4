"""The check by behaviour: a calibration is borrowed until the model moves otherwise under it."""

import pytest
import torch

from optimized_sigmas.sigmas import Cache
from optimized_sigmas.sigmas.store.catalogue import list_stored
from support.hosts import Host


def decided_at_once(host, denoised):
    """As under a step-distilling LoRA, later predictions hardly differ from the first."""
    return 0.1 * denoised


@pytest.fixture
def host(cache_folder):
    host = Host(cache_folder)
    host.render(1), host.render(2)
    return host


def warned(host):
    return any("may be off" in line for line in host.told)


def stored(host):
    return len(list_stored(Cache(host.folder)))


def test_other_seeds_prompts_and_mild_loras_raise_no_alarm(host):
    for seed in range(3, 9):
        mild = host.but(lora=0.1, prompt=seed % 2, fault=lambda _, denoised: 1.1 * denoised)
        mild.render(seed)
    assert not warned(host)
    assert stored(host) == 1


def test_a_lora_that_changes_the_motion_is_told_and_then_gets_its_own(host):
    before, distilled = host.render(3), host.but(lora=0.1, fault=decided_at_once)
    distilled.render(3)
    assert warned(host)
    assert stored(host) == 1

    host.told.clear()
    for seed in (4, 5, 6):
        distilled.render(seed)
    assert not warned(host)
    assert stored(host) == 2
    assert torch.equal(host.render(3), before)


def test_a_change_that_no_key_shows_is_told_and_replaces_nothing(host):
    before = host.render(3)
    for seed in (3, 4, 5):
        host.but(fault=decided_at_once).render(seed)
    assert warned(host)
    assert torch.equal(host.render(3), before)
