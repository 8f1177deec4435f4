"""The key sees the checkpoint, and no patch starts a calibration. The patches are ComfyUI's own."""

from importlib import import_module

import pytest
import torch

from support.families import UNET, flux, sd15, tiny_model
from support.graphs import comfy, cost, extra, pack, trained, with_values
from support.patches import (
    ListGuider,
    apg,
    compiled,
    dual_model,
    fading_hook,
    lora,
    ranged,
    with_control,
)
from support.speeding import EULER, sped_up

describe_run = import_module("optimized_sigmas.nodes.description").describe_run


def described(graph):
    found = []

    def sampler(model, x, sigmas, extra_args, **_):
        found.append(describe_run(model, x, sigmas, extra_args))
        return x

    graph.custom(comfy().samplers.KSAMPLER(sampler), graph.sigmas("simple", 2))
    return found[0]


def key(graph):
    return described(graph).setting.key.as_json()


def compiled_in_place(graph):
    network = torch.compile(graph.model.get_model_object("diffusion_model"), backend="eager")
    return graph.patched(lambda model: model.add_object_patch("diffusion_model", network))


def freeu(graph, b1=1.1):
    return graph.but(model=extra("freelunch").FreeU.execute(graph.model, b1, 1.2, 0.9, 0.2)[0])


def pag(graph):
    return graph.but(model=extra("pag").PerturbedAttentionGuidance.execute(graph.model, 3.0)[0])


class Unreadable:
    def __getattr__(self, name):
        raise RuntimeError("not loaded yet")


class Preview:
    """Holds its node's id, and sets state on itself at its first call."""

    def __init__(self, node):
        self.node = node

    def __call__(self, found):
        self.seen = found["denoised"]
        return found["denoised"]


def with_options(**options):
    return lambda g: g.patched(lambda m: m.model_options["transformer_options"].update(options))


CHANGES = {
    "a LoRA": lora,
    "a bypass LoRA": lambda g: lora(g, bypass=True),
    "FreeU": freeu,
    "PAG": pag,
    "APG": apg,
    "a ControlNet": with_control,
    "a ControlNet with a range": lambda g: with_control(g, end=0.03),
    "a hook": fading_hook,
    "a ranged negative": lambda g: g.but(negative=ranged(g.negative, 0, 0.5)),
    "a second model": dual_model,
    "an area": lambda g: g.but(positive=with_values(g.positive, area=(4, 4, 0, 0))),
    "an option named cache": with_options(kv_cache=False),
    "an option that cannot be read": with_options(held=Unreadable()),
    "a preview": lambda g: g.patched(lambda m: m.set_model_sampler_post_cfg_function(Preview("7"))),
}


def test_no_lora_patch_hook_controlnet_or_option_starts_a_calibration(caplog):
    sd15().render(steps=3)
    assert {
        name: cost(change(sd15()), steps=3) for name, change in CHANGES.items()
    } == dict.fromkeys(CHANGES, 3)
    assert "Not calibrated" not in caplog.text


def test_another_checkpoint_does():
    sd15().render(steps=3)
    assert cost(sd15().but(model=tiny_model("SD15", UNET, 5)), steps=3) > 3


@pytest.mark.parametrize("change", [*CHANGES.values(), ListGuider.of([5, 3, 1])])
def test_the_key_is_the_same_after_a_render_and_after_a_restart(change):
    used = change(sd15())
    used.render("euler", "simple", 2)
    assert key(used) == key(change(sd15()))


@pytest.mark.parametrize("bypass", [False, True])
def test_loras_are_noted_by_their_weights_and_strengths_in_either_order(bypass):
    weak, strong, other = (
        key(lora(sd15(), *each, bypass)) for each in [(0.3, 0), (0.8, 0), (0.8, 1)]
    )
    assert weak["loras"] == strong["loras"] != other["loras"]
    assert (weak["strengths"], weak["checkpoint"]) == (
        {"LoRA 1 strength": 0.3},
        key(sd15())["checkpoint"],
    )
    assert key(lora(lora(sd15(), 0.3), 0.8, seed=1)) == key(lora(lora(sd15(), 0.8, seed=1), 0.3))


def test_calibrate_sampler_makes_one_for_the_runs_own_lora_which_the_dropdown_then_prefers():
    graph, node = sd15(), pack.NODE_CLASS_MAPPINGS["OptimizedSigmasCalibrate"]()
    bare, styled = graph.render(steps=3), lora(graph, 2.0)
    borrowed = styled.render(steps=3)
    with torch.inference_mode():
        sampler, sigmas, *_ = node.calibrate(styled.guider(), styled.latent_input, 3, "default")
    own = styled.custom(sampler, sigmas)[0]
    assert not torch.equal(own, borrowed)
    assert torch.equal(styled.render(steps=3), own)
    assert torch.equal(graph.render(steps=3), bare)


def test_a_model_has_its_key_whichever_clone_was_loaded_last():
    graph = sd15()
    before = key(graph)
    for change in (lora, lambda g: lora(g, bypass=True), fading_hook):
        change(graph).render("euler", "simple", 1)
        assert key(graph) == before


@pytest.mark.parametrize("compile_it", [compiled, compiled_in_place])
def test_a_compiled_model_has_the_uncompiled_ones_key(compile_it):
    assert key(compile_it(freeu(sd15()))) == key(freeu(sd15()))


def test_a_weight_changed_in_place_is_seen_in_inference_mode():
    with torch.inference_mode():
        graph = sd15()
        before = key(graph)
        graph.model.model.diffusion_model.input_blocks[1][0].in_layers[2].weight.mul_(1.5)
    assert key(graph)["checkpoint"] != before["checkpoint"]


def test_speed_up_reads_no_weight_until_one_is_stored_and_then_each_once(monkeypatch):
    digests, read = import_module("optimized_sigmas.sigmas.store.digests"), []
    usual = digests.read_digests
    monkeypatch.setattr(digests, "read_digests", lambda each: read.extend(each) or usual(each))
    monkeypatch.delattr(digests, "_glance")
    graph = trained()
    sped_up(graph).render(**EULER)
    assert not read
    for speed in ("learn", "balanced", "fast"):
        sped_up(graph, speed).render(**EULER)
    assert sorted(map(id, read)) == sorted(map(id, graph.model.model.parameters()))


def test_the_basic_guider_is_the_usual_one_at_guidance_1():
    node = extra("custom_sampler").BasicGuider
    basic = flux().but(build_guider=lambda g: node.execute(g.model, g.positive)[0])
    assert key(basic) == key(flux())


@pytest.mark.parametrize(
    ("change", "percents"),
    [
        (lambda g: g, []),
        (lambda g: g.but(negative=ranged(g.negative, 0.1, 0.5)), [(0.1, 0.5)]),
        (lambda g: with_control(g, end=0.03), [(0, 0.03)]),
        (fading_hook, [(0, 0.3), (0.3, 1)]),
    ],
)
def test_windows_are_the_hosts_sigmas(change, percents):
    graph = change(sd15())
    to_sigma = graph.model.get_model_object("model_sampling").percent_to_sigma
    assert described(graph).windows == [tuple(map(to_sigma, one)) for one in percents]
