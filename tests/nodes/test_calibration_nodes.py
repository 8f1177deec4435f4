"""Calibrate Sampler, and the nodes that show and manage what is stored."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from optimized_sigmas.sigmas.store.sharing import to_record
from support.families import inpainting, kontext, sd15
from support.graphs import comfy, cost, guided_calls, pack, random
from support.other_packs import failing
from support.patches import easycache, with_control

nodes = pack.calibration


@torch.inference_mode()
def calibrate(graph, steps=3, effort="quick", **inputs):
    with guided_calls() as calls:
        outputs = nodes.Calibrate().calibrate(
            graph.guider(), graph.latent_input, steps, effort, **inputs
        )
    names = "sampler", "sigmas", "report", "text"
    return SimpleNamespace(**dict(zip(names, outputs, strict=True)), calls=len(calls))


def words(seed, **extras):
    return [[random(seed, 1, 3, 16), extras]]


def labels():
    return nodes.ManageCalibrations.INPUT_TYPES()["required"]["calibration"][0][1:]


def manage(action, label="none"):
    return nodes.ManageCalibrations().manage(action, label)[0]


@pytest.fixture
def shown(monkeypatch):
    """What is written under the node."""
    texts = []
    monkeypatch.setattr(pack.status, "show", lambda text, *_, **__: texts.append(text))
    return texts


def network_inputs(graph):
    seen = []
    graph.model.model.diffusion_model.register_forward_pre_hook(
        lambda _, __, named: seen.append(named), with_kwargs=True
    )
    return seen


def test_extra_prompts_differ_from_the_main_one_in_their_text_alone():
    graph = kontext()
    seen = network_inputs(graph)
    calibrate(graph, prompt_3=words(9, pooled_output=random(9, 1, 8)))
    assert len({float(named["context"].sum()) for named in seen}) == 2
    assert len({float(named["y"].sum()) for named in seen}) == 2
    assert {float(named["guidance"]) for named in seen} == {2.5}
    (reference,) = seen[0]["ref_latents"]
    assert all(torch.equal(named["ref_latents"][0], reference) for named in seen)


def test_extra_prompts_keep_the_controlnet():
    graph = with_control(sd15().but(cfg=1.0))
    seen = network_inputs(graph)
    calibrate(graph, prompt_2=words(9))
    assert len({float(named["context"].sum()) for named in seen}) == 2
    assert all(named["control"] for named in seen)


def test_new_prompts_are_said_not_to_recalibrate_until_that_is_asked_for(shown):
    graph = sd15()
    first = calibrate(graph, prompt_2=words(8))
    assert "fitted earlier" not in first.report
    reused = calibrate(graph, prompt_2=words(9))
    assert reused.calls == 0
    assert nodes.calibration_of(reused.sampler) == nodes.calibration_of(first.sampler)
    assert "new prompts do not redo it" in reused.report
    assert "new prompts do not redo it" in shown[-1]
    again = calibrate(graph, prompt_2=words(9), again=True)
    assert again.calls == first.calls
    assert nodes.calibration_of(again.sampler).report != nodes.calibration_of(first.sampler).report
    assert len(labels()) == 1


def test_runs_measured_with_one_extra_prompt_do_not_serve_another():
    graph = sd15()
    first = calibrate(graph, prompt_2=words(8))
    assert calibrate(graph, 4, prompt_2=words(9)).calls > first.calls


def test_the_dropdown_uses_the_nodes_calibration_unless_it_has_rendered_with_another():
    graph = sd15()
    made = calibrate(graph)
    with guided_calls() as calls:
        image = graph.render(steps=3)
    assert len(calls) == 3
    assert torch.equal(image, graph.custom(made.sampler, made.sigmas)[0])
    calibrate(graph, effort="default")
    assert torch.equal(graph.render(steps=3), image)


def test_the_node_calibrates_more_steps_than_the_dropdown_which_then_uses_them(caplog):
    graph = sd15()
    assert calibrate(graph, 14).calls > 14
    assert cost(graph, steps=14) == 14
    assert "Not calibrated" not in caplog.text


def test_a_near_denoise_starts_from_its_own_sigma():
    graph = sd15().but(latent=random(0, 1, 4, 8, 8))
    one, near = calibrate(graph, 6, denoise=0.3), calibrate(graph, 6, denoise=0.28)
    assert near.calls == 0
    assert near.sigmas[0] == pytest.approx(float(graph.sigmas("simple", 21)[-7]))
    assert near.sigmas[0] < one.sigmas[0]
    assert graph.custom(near.sampler, near.sigmas)[0].isfinite().all()


def test_the_node_calibrates_a_masked_latent():
    graph = inpainting()
    made = calibrate(graph)
    found = graph.custom(made.sampler, made.sigmas)[0]
    torch.testing.assert_close(found[..., :4], graph.latent[..., :4])
    assert "masked" in labels()[0]


def test_where_it_cannot_calibrate_the_node_gives_the_free_pair_and_the_cause():
    graph = easycache(sd15())
    made = calibrate(graph)
    assert (made.text, labels()) == ("", [])
    assert "a patch answers some model calls from earlier ones" in made.report
    assert calibrate(graph).calls == 0 < made.calls < 10
    expected = graph.render("optimized_robust", "optimized_robust", 3)
    torch.testing.assert_close(graph.custom(made.sampler, made.sigmas)[0], expected)


@pytest.mark.parametrize("start", [calibrate, lambda graph: graph.render(steps=3)])
def test_cancel_leaves_no_countdown_on_the_node(start, shown):
    graph, management = sd15(), comfy().model_management
    failing(graph, 5, lambda output: management.interrupt_current_processing() or output)
    with pytest.raises(management.InterruptProcessingException):
        start(graph)
    assert " left" in shown[-2]
    assert shown[-1].startswith("Stopped.")


def test_calibrating_again_keeps_the_old_one_until_then_and_happens_once():
    graph = sd15()
    graph.render(steps=3)
    (label,) = labels()
    assert label.startswith("SD15, 3 steps, guidance 3, 20")
    before = nodes.Calibrate.IS_CHANGED()
    assert "to be done again" in manage("calibrate again", label)
    assert nodes.Calibrate.IS_CHANGED() != before
    assert [cost(graph, steps=3) > 3 for _ in range(2)] == [True, False]
    assert "nothing was changed" in manage("calibrate again", label)
    assert "nothing was changed" in manage("remove", label)
    assert nodes.LoadCalibration().load(label)[1].shape == (4,)


def test_removing_takes_one_file_and_only_when_asked(cache_folder):
    for steps in (1, 2):
        calibrate(sd15(), steps)
    files, (newer, older) = set(cache_folder.rglob("*")), labels()
    assert manage("list", newer).splitlines() == [newer, older]
    assert "no calibration is picked" in manage("remove")
    assert manage("remove", newer).splitlines()[1:] == [older]
    assert len(files - set(cache_folder.rglob("*"))) == 1


def test_a_name_from_a_file_stays_text():
    made = nodes.calibration_of(calibrate(sd15(), 1).sampler)
    named = replace(made, key={"other": 1}, about={"model": "<b>bold</b>\n[00-00]"})
    pack.host.cache().write(to_record(named))
    assert "‹b›bold‹/b› [00-00]" in manage("list")
    assert all(nodes.LoadCalibration().load(label) for label in labels())
