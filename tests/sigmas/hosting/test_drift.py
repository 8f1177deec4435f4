"""The check by behaviour: a fit is borrowed until the model moves otherwise under it."""

import pytest
import torch

from optimized_sigmas.sigmas import Cache, hosting
from support.hosts import Host


def calibrated(host, seed):
    return host.render(seed)


def sped_up(host, seed):
    return host.but(steps=20, run_options={"sampler": "euler"}).sped_up(seed)


both = pytest.mark.parametrize("render", [calibrated, sped_up])


def decided_at_once(host, denoised):
    """As under a step-distilling LoRA, later predictions hardly differ from the first."""
    return 0.1 * denoised


@pytest.fixture
def host(cache_folder, render):
    host = Host(cache_folder)
    render(host, 1), render(host, 2)
    return host


def warned(host):
    return any("may be off" in line for line in host.told)


def stored(host):
    return len(hosting.list_stored(Cache(host.folder)))


@both
def test_other_seeds_prompts_and_mild_loras_raise_no_alarm(host, render):
    for seed in range(3, 9):
        mild = host.but(lora=0.1, prompt=seed % 2, fault=lambda _, denoised: 1.1 * denoised)
        render(mild, seed)
    assert not warned(host)
    assert stored(host) == 1


@both
def test_a_lora_that_changes_the_motion_is_told_and_then_gets_its_own(host, render):
    before, distilled = render(host, 3), host.but(lora=0.1, fault=decided_at_once)
    render(distilled, 3)
    assert warned(host)
    assert stored(host) == 1

    host.told.clear()
    for seed in (4, 5, 6):
        render(distilled, seed)
    assert not warned(host)
    assert stored(host) == 2
    assert torch.equal(render(host, 3), before)


@both
def test_a_change_that_no_key_shows_is_told_and_replaces_nothing(host, render):
    before = render(host, 3)
    for seed in (3, 4, 5):
        render(host.but(fault=decided_at_once), seed)
    assert warned(host)
    assert torch.equal(render(host, 3), before)
