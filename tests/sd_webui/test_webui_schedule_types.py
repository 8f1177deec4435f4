"""Optimized Robust and Typed Sigmas."""

import pytest
import torch

from optimized_sigmas.sigmas import NoiseSchedule, optimize_sigmas
from support.mixture import distance
from support.webui.stand_in import Job, picture
from support.webui.stand_in_models import NOISE_SCHEDULES

TYPED = {"sampler": "Euler", "scheduler": "Typed Sigmas"}


@pytest.mark.parametrize("kind", NOISE_SCHEDULES)
def test_robust_is_a_schedule_type_and_its_samplers_own_whatever_the_preset(webui, kind):
    webui.shared.sd_model = webui.checkpoint(kind)
    webui.set(preset="paper_pixel")
    sigmas = optimize_sigmas(NoiseSchedule.named(NOISE_SCHEDULES[kind]), 5, preset="robust")
    for choice in (
        {"scheduler": "Optimized Robust", "sampler": "Euler"},
        {"sampler": "Optimized Robust"},
    ):
        webui.generate(steps=5, **choice)
        assert webui.sigmas == pytest.approx(sigmas[:-1].tolist(), rel=1e-4)
        assert not webui.notes
        assert "Optimized preset" not in webui.infotext


def test_the_robust_sampler_reads_the_cfg_scale(forge):
    # With the negative prompt's own value, the scale changes nothing but our weights.
    low, high = (
        forge.generate(sampler="Optimized Robust", steps=40, prompts=[[0.0]], cfg=cfg)
        for cfg in (1, 12)
    )
    assert 1e-4 < distance(low, high) < 0.05


def test_the_robust_sampler_reads_forges_hires_cfg_scale(forge):
    def upscaled(hr_cfg):
        p = Job(sampler="Optimized Robust", steps=8, prompts=[[0.0]], enable_hr=True)
        p.hr_cfg = hr_cfg
        return forge.process(p)

    assert distance(upscaled(1), upscaled(12)) > 1e-4


@pytest.mark.parametrize(
    ("text", "steps", "calls"),
    [
        ("shift: 5\n14, 3.5, 0.875, 0", 3, [14, 3.5, 0.875]),
        ("14, 3.5, 0.875", 3, [14, 3.5, 0.875]),
        ("14, 3.5, 0.875, 0", 5, [14, 7, 3.5, 1.75, 0.875]),
        ("timesteps: 999, 749, 499, 249", 4, [14.6146, 4.0817, 1.6129, 0.6932]),  # SDXL Turbo's
    ],
)
def test_typed_sigmas_are_run(webui, text, steps, calls):
    webui.set(typed_sigmas=text)
    webui.generate(**TYPED, steps=steps)
    assert webui.sigmas == pytest.approx(calls, rel=1e-3)


def test_typed_sigmas_come_back_from_the_infotext(new_webui):
    first = new_webui("forge")
    first.set(typed_sigmas="14.6, 3, 0.5, 0")
    image = first.generate(**TYPED, steps=3)
    second = new_webui("forge")
    second.set(typed_sigmas="10, 1, 0")
    second.paste(first.infotext)
    assert torch.equal(second.generate(**TYPED, steps=3), image)


@pytest.mark.parametrize(("steps", "denoise"), [(4, 0.5), (3, 0.0002), (4, 0)])
def test_img2img_runs_on_the_end_of_the_typed_sigmas(forge, steps, denoise):
    forge.set(typed_sigmas="14.6, 3, 0.5, 0")
    image = forge.generate(**TYPED, image=picture(), steps=steps, denoise=denoise)
    assert image.isfinite().all()
    assert len(forge.calls) == (steps if denoise else 0)
    assert all(0.49 < sigma < 3 for sigma in forge.sigmas)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "needs a list"), ("0, 1", "must fall"), ("999, 850, 0", "write `timesteps:`")],
)
def test_bad_typed_sigmas_point_to_the_setting(forge, text, message):
    forge.set(typed_sigmas=text)
    with pytest.raises(ValueError, match=f"{message}.*Settings > Optimized Sigmas"):
        forge.generate(**TYPED)
