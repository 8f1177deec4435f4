"""The key sees what changes the model, and nothing else. The patches are ComfyUI's own."""

from importlib import import_module
from types import SimpleNamespace

import pytest
import torch

from support.families import UNET, controlnet, flux, kontext, sd15, tiny_model, wan
from support.graphs import comfy, extra, pack, random, with_values
from support.patches import (
    ListGuider,
    apg,
    compiled,
    context_windows,
    dual_model,
    easycache,
    fading_hook,
    lora,
    ranged,
    with_control,
)

identity = pack.identity


def described(graph):
    return graph.inside_run(identity.describe)


def changed(before, after):
    one, other = described(before).parts, described(after).parts
    return {name for name in one | other if one.get(name) != other.get(name)}


def compiled_in_place(graph):
    network = torch.compile(graph.model.get_model_object("diffusion_model"), backend="eager")
    return graph.patched(lambda model: model.add_object_patch("diffusion_model", network))


def freeu(graph, b1=1.1):
    return graph.but(model=extra("freelunch").FreeU.execute(graph.model, b1, 1.2, 0.9, 0.2)[0])


def pag(graph):
    return graph.but(model=extra("pag").PerturbedAttentionGuidance.execute(graph.model, 3.0)[0])


# The part that each changes, and whether format 1 saw enough for its calibrations to stay in use.
CHANGES = {
    "other weights": (lambda g: g.but(model=tiny_model("SD15", UNET, 5)), "model", True),
    "a LoRA": (lora, "LoRAs", True),
    "a bypass LoRA": (lambda g: lora(g, bypass=True), "LoRAs", False),
    "FreeU": (freeu, "patches", True),
    "PAG": (pag, "patches", True),
    "a ControlNet": (with_control, "controls", True),
    "a hook": (fading_hook, "hooks", True),
    "a ranged prompt": (
        lambda g: g.but(positive=ranged(g.positive, 0, 0.5)),
        "prompt ranges",
        True,
    ),
    "a ranged negative": (
        lambda g: g.but(negative=ranged(g.negative, 0, 0.5)),
        "prompt ranges",
        False,
    ),
    "a second model": (dual_model, "second model", False),
    "a guidance list": (ListGuider.of([5, 3, 1]), "guidance list", False),
    "an area": (
        lambda g: g.but(positive=with_values(g.positive, area=(4, 4, 0, 0))),
        "extra conditioning",
        True,
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_changes_the_model_changes_one_named_part(name):
    change, part, released = CHANGES[name]
    assert changed(sd15(), change(sd15())) - {"guider"} == {part}
    assert (described(change(sd15())).released is not None) == released


@pytest.mark.parametrize("change", [c for c, *_ in CHANGES.values()] + [apg, easycache])
def test_the_key_is_the_same_after_a_render_by_another_sampler_and_after_a_restart(change):
    used = change(sd15())
    used.render("euler", "simple", 3)
    after, fresh = described(used), described(change(sd15()))
    assert (after.parts, after.strengths, after.guidance) == (
        fresh.parts,
        fresh.strengths,
        fresh.guidance,
    )


def test_context_windows_keep_their_key_after_a_render():
    used = context_windows(wan())
    used.render("euler", "simple", 3)
    assert changed(used, context_windows(wan())) == set()


@pytest.mark.parametrize(
    ("one", "other", "part"),
    [
        (freeu, lambda g: freeu(g, 1.3), "patches"),
        (apg, lambda g: apg(g, momentum=0.2), "patches"),
        (easycache, lambda g: easycache(g, 0.6), "patches"),
        (lora, lambda g: lora(g, seed=1), "LoRAs"),
        (lambda g: lora(g, bypass=True), lambda g: lora(g, seed=1, bypass=True), "LoRAs"),
        (with_control, lambda g: with_control(g, network=controlnet(1)), "controls"),
        (with_control, lambda g: with_control(g, end=0.5), "controls"),
        (fading_hook, lambda g: fading_hook(g, at=0.6), "hooks"),
        (dual_model, lambda g: dual_model(g, lora(g).model), "second model"),
        (ListGuider.of([5, 3, 1]), ListGuider.of([5, 2, 1]), "guidance list"),
    ],
)
def test_settings_and_weights_count(one, other, part):
    assert changed(one(sd15()), other(sd15())) == {part}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lora, "LoRA 1 strength"),
        (lambda g, strength: lora(g, strength, bypass=True), "LoRA 1 strength"),
        (with_control, "ControlNet 1 strength"),
    ],
)
def test_strengths_are_in_no_digest(change, name):
    weak, strong = (described(change(sd15(), strength=value)) for value in (0.74, 0.76))
    assert weak.parts == strong.parts
    assert (weak.strengths, strong.strengths) == ({name: 0.74}, {name: 0.76})


def test_two_loras_are_the_same_in_either_order():
    one = described(lora(lora(sd15(), 0.3), 0.8, seed=1))
    other = described(lora(lora(sd15(), 0.8, seed=1), 0.3))
    assert (one.parts, one.strengths) == (other.parts, other.strengths)
    assert sorted(one.strengths.values()) == [0.3, 0.8]


def test_a_model_has_its_key_whichever_clone_was_loaded_last():
    graph = sd15()
    before = described(graph)
    for change in (lora, lambda g: lora(g, bypass=True), fading_hook):
        change(graph).render("euler", "simple", 1)
        assert described(graph) == before


@pytest.mark.parametrize("compile_it", [compiled, compiled_in_place])
def test_a_compiled_model_has_the_uncompiled_ones_key(compile_it):
    assert described(compile_it(freeu(sd15()))) == described(freeu(sd15()))


def test_an_image_counts_by_being_there():
    plain, start = wan().but(positive=[[random(1, 1, 3, 16), {}]]), wan()
    plain = plain.but(negative=plain.positive)
    assert changed(plain, start) == changed(flux(), kontext()) == {"reference or start image"}
    assert described(start).released is None
    assert described(flux(reference_latents=[random(9, 1, 16, 8, 8)])) == described(kontext())


def diffsynth(image_seed, weights_seed=0):
    nodes, cpu = extra("model_patch"), torch.device("cpu")
    network = nodes.QwenImageBlockWiseControlNet(1, dim=32, operations=comfy().ops.manual_cast)
    network = import_module("support.families").randomised(network, weights_seed)
    vae = SimpleNamespace(encode=lambda image: image.mean() + torch.zeros(1, 16, 1, 8, 8))
    held = comfy().model_patcher.ModelPatcher(network, cpu, cpu)
    patch = nodes.DiffSynthCnetPatch(held, vae, random(image_seed, 1, 64, 64 + image_seed, 3), 1.0)
    return flux().patched(lambda model: model.set_model_double_block_patch(patch))


def test_a_patchs_image_is_content_and_its_weights_are_not():
    assert changed(diffsynth(0), diffsynth(8)) == set()
    assert changed(diffsynth(0), diffsynth(0, weights_seed=1)) == {"patches"}
    assert diffsynth(0).inside_run(identity.content) != diffsynth(8).inside_run(identity.content)


def test_content_tells_prompts_hints_and_masks_apart_by_one_value():
    def content(word=0.0, stroke=0.0, hint=0):
        graph, mask = with_control(sd15(), hints=random(hint, 1, 64, 64, 3)), torch.zeros(99, 99)
        graph.positive[0][0][0, 1, 1] += word
        mask[50, 51] = stroke
        return graph.inside_run(lambda guider: identity.content(guider, mask, None))

    assert content() == content()
    assert len({content(), content(word=1.0), content(stroke=1.0), content(hint=1)}) == 4


def test_a_weight_changed_in_place_is_seen_in_inference_mode():
    with torch.inference_mode():
        graph = sd15()
        before = described(graph)
        graph.model.model.diffusion_model.input_blocks[1][0].in_layers[2].weight.mul_(1.5)
    after = described(graph)
    assert after.parts != before.parts
    assert after.released != before.released


def test_a_forward_that_a_pack_assigns_itself_counts():
    graph = sd15()
    network = graph.model.model.diffusion_model
    usual = network.forward
    network.forward = lambda *args, **kwargs: usual(*args, **kwargs)
    assert changed(sd15(), graph) == {"patches"}
    network.forward = usual
    assert changed(sd15(), graph) == set()


def test_the_basic_guider_is_the_usual_one_at_guidance_1():
    node = extra("custom_sampler").BasicGuider
    basic = flux().but(build_guider=lambda g: node.execute(g.model, g.positive)[0])
    assert described(basic) == described(flux())


def deep_shrink(graph):
    node = extra("model_downscale").PatchModelAddDownscale
    return graph.but(model=node.execute(graph.model, 1, 2.0, 0.0, 0.35, True, "area", "area")[0])


@pytest.mark.parametrize(
    ("change", "percents"),
    [
        (lambda g: g, []),
        (lambda g: g.but(negative=ranged(g.negative, 0.1, 0.5)), [(0.1, 0.5)]),
        (lambda g: with_control(g, end=0.03), [(0, 0.03)]),
        (fading_hook, [(0, 0.3), (0.3, 1)]),
        (deep_shrink, [(0, 0.35)]),
    ],
)
def test_windows_are_the_hosts_sigmas(change, percents):
    graph = change(sd15())
    to_sigma = graph.model.get_model_object("model_sampling").percent_to_sigma
    assert graph.inside_run(identity.windows) == [tuple(map(to_sigma, one)) for one in percents]
