"""A cache folder of format 4 goes on serving, and images of rule 1 keep their picture."""

import json
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from optimized_sigmas.sigmas import speed_up
from optimized_sigmas.sigmas.hosting.image_plans import find_plan
from optimized_sigmas.sigmas.legacy.rule_1 import rule_1_plan
from optimized_sigmas.sigmas.speeding import job
from optimized_sigmas.sigmas.speeding.job import Job
from optimized_sigmas.sigmas.speeding.reading import UnreadableError
from support.hosts import Host
from support.kdiffusion import sampling
from support.mixture import Mixture

FIXTURES = Path(__file__).parents[2] / "fixtures" / "format_4"
# The sampler, its steps, the latent's side, and whether the model is a flow.
RULE_1 = {
    "small": ("euler", 20, 8, True),
    "large": ("dpmpp_2m", 30, 64, False),
    "noisy": ("euler_ancestral", 12, 8, False),
}


def host(folder, **changes):
    return Host(folder, steps=12, batch=4, seed=3, run_options={"sampler": "euler"}, **changes)


def by_rule(name):
    sampler, steps, side, flow = RULE_1[name]
    sigmas = sampling.get_sigmas_karras(steps, 0.03, 1.0 if flow else 14.6)
    ours, model = (
        speed_up(getattr(sampling, f"sample_{sampler}"), flow=flow),
        Mixture((1, side, side), flow),
    )
    torch.manual_seed(0)
    return ours(model, model.start(1, sigmas[0]), sigmas, disable=True)[..., :8, :8].clone()


def assert_same_image(image, name):
    expected = load_file(FIXTURES / "images.safetensors")[name]
    torch.testing.assert_close(image, expected, rtol=2e-4, atol=2e-4)


def plan(name):
    return json.loads((FIXTURES / "plans.json").read_text())[name]


@pytest.mark.parametrize("name", RULE_1)
def test_rule_1_gives_the_images_that_it_gave(name, monkeypatch):
    def follow(job, options, learnt, usual=Job.follow):
        return usual(job, options, plan=rule_1_plan(job.setup.problem, options))

    monkeypatch.setattr(Job, "follow", follow)
    assert_same_image(by_rule(name), name)


def test_the_folder_goes_on_serving_and_an_image_by_the_rule_overrules_it(cache_folder):
    shutil.copytree(FIXTURES / "cache", cache_folder)
    (served := host(cache_folder)).sped_up(3)
    assert "Uses what was learnt." in served.told[-1]
    assert_same_image(host(cache_folder, brought=(plan("rule"),)).sped_up(3), "rule")


def test_an_image_of_rule_1_is_planned_with_the_noise_of_the_latents_device(
    cache_folder, monkeypatch
):
    def read_elsewhere(sampling, *rest, usual=job.read_sampling):
        def dry_sampler(model, x):
            devices.append(x.device.type)
            return sampling.dry_sampler(model, x)

        devices = []
        elsewhere = replace(sampling, x=sampling.x.to("meta"), dry_sampler=dry_sampler)
        with suppress(UnreadableError):  # that device holds no values
            usual(elsewhere, *rest)
        first_devices.append(devices[0])
        return usual(sampling, *rest)

    first_devices = []
    monkeypatch.setattr(job, "read_sampling", read_elsewhere)
    host(cache_folder).sped_up(3)
    assert first_devices == ["cpu"]
    host(cache_folder, brought=(plan("rule"),)).sped_up(3)
    assert first_devices[-1] == "meta"


def test_a_learnt_plan_gives_its_image_with_an_empty_folder(cache_folder):
    assert_same_image(host(cache_folder, brought=(plan("learnt"),)).sped_up(3), "learnt")


@pytest.mark.parametrize("name", ["rule", "learnt"])
def test_a_later_turn_with_another_seed_keeps_the_rule_that_its_first_turn_saved(
    name, cache_folder
):
    first = host(cache_folder, brought=(plan(name),))
    first.sped_up(3)
    run = first.but(seed=4).run
    found = []
    for turn, saved in ((0, ()), (1, tuple(first.saved))):
        plans = replace(run.host.image_plans, turn=turn, saved=saved)
        found.append(find_plan(replace(run, host=replace(run.host, image_plans=plans)), "balanced"))
    assert found[0][0] is None and found[1][0] is not None
