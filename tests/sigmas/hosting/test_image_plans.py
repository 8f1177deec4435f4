"""Plans that come with an image, as every host gets them."""

import base64
import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optimized_sigmas.sigmas import calibration_from_text, calibration_to_text, hosting
from optimized_sigmas.sigmas.hosting.image_plans import find_plan, save_plan
from optimized_sigmas.sigmas.store.carried import record_from_text, record_to_text
from support.hosts import Host


def sped_up(host, seed):
    """Seed 1 is rendered with nothing learnt, and then teaches the others."""
    host = host.but(steps=12, seed=seed, run_options={"sampler": "euler"})
    image = host.sped_up(seed)
    if seed in (1, 8) and not host.brought:
        host.sped_up(seed, speed="learn")
    return image


def calibrated(host, seed):
    return host.but(seed=seed).render(seed)


RENDERS = calibrated, sped_up
both = pytest.mark.parametrize("render", RENDERS)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """For each way to render, the images of seeds 1 to 3 with their plans."""
    found = {}
    for render in RENDERS:
        host = Host(tmp_path_factory.mktemp("sender"))
        found[render] = [(render(host, seed), host.saved[-1]) for seed in (1, 2, 3)]
    return found


def files(host):
    return {path: path.read_bytes() for path in host.folder.rglob("*.*")}


def text_of(content):
    return "3." + base64.urlsafe_b64encode(zlib.compress(content)).decode()


@both
def test_a_plan_gives_its_image_whatever_is_stored_and_leaves_that_alone(
    shared, cache_folder, render
):
    host = Host(cache_folder, prompt=1)
    render(host, 8), render(host, 9)
    host = host.but(prompt=0)
    own, stored = render(host, 3), files(host)
    for seed, (image, plan) in enumerate(shared[render], 1):
        assert torch.equal(render(host.but(brought=(plan,)), seed), image)
        assert torch.equal(render(host.but(brought=(host.saved[-1],)), seed), image)
    assert files(host) == stored
    assert torch.equal(render(host, 3), own) and not torch.equal(own, image)


def test_an_image_that_used_the_surrogate_keeps_no_other_seed_from_what_was_learnt(
    shared, cache_folder
):
    sped_up(Host(cache_folder), 8)
    host = Host(cache_folder, brought=(shared[sped_up][0][1],))
    sped_up(host, 1), sped_up(host, 5)
    assert [line.rpartition(". ")[2] for line in host.told] == [
        "Uses the image's plan.",
        "Uses what was learnt.",
    ]
    assert record_from_text(shared[sped_up][0][1]).details["rule"] == 2


@pytest.mark.parametrize("seed", [1, 3], ids=["unlearnt", "learnt"])
def test_with_another_prompt_the_same_seed_reacts_afresh(shared, cache_folder, seed):
    host = Host(cache_folder, prompt=2, brought=(shared[sped_up][seed - 1][1],))
    assert torch.equal(sped_up(host, seed), sped_up(host.but(brought=("",)), seed))
    assert "image's plan" not in host.told[0]


def test_an_outline_is_short_and_gives_the_picture_of_an_unlearnt_plan(shared, cache_folder):
    image, plan = shared[sped_up][0]
    sped_up(Host(cache_folder), 8)
    host = Host(cache_folder, brought=(hosting.outline_of(plan),))
    assert len(host.brought[0]) < 20
    assert torch.equal(sped_up(host, 1), image)


def test_an_outline_gives_the_calls_of_a_learnt_plan_with_nothing_stored(shared, cache_folder):
    plan = shared[sped_up][2][1]
    sped_up(host := Host(cache_folder, brought=(hosting.outline_of(plan),), prompt=2), 3)
    real = (record_from_text(each).details["real"] for each in (plan, host.saved[-1]))
    assert next(real) == next(real) and "Uses the image's plan." in host.told[-1]


@pytest.mark.parametrize("place", [np.s_[:], np.s_[-1]], ids=["every call", "the last call"])
@pytest.mark.parametrize("weight", [0, 1e6])
def test_a_plan_with_senseless_weights_is_passed_over(shared, cache_folder, place, weight):
    record = record_from_text(shared[sped_up][2][1])
    record.tensors["answers"][place] = weight
    host = Host(cache_folder, brought=(record_to_text(record),))
    assert torch.equal(sped_up(host, 3), sped_up(host.but(brought=()), 3))
    assert "passed over: its weights do not fit" in host.told[0]


def test_a_plan_by_a_later_rule_gives_its_image(shared, cache_folder):
    image, plan = shared[sped_up][2]
    record = record_from_text(plan)
    record.details["rule"] += 1
    assert torch.equal(sped_up(Host(cache_folder, brought=(record_to_text(record),)), 3), image)


@pytest.mark.parametrize(
    ("render", "change", "cause"),
    [
        (calibrated, {"cfg": 2}, "cfg changed from 7 to 2"),
        (calibrated, {"lora": 0}, "LoRAs changed"),
        (sped_up, {"cfg": 2}, "or cfg changed"),
    ],
)
def test_the_line_on_a_plan_that_is_passed_over_stays(shared, cache_folder, render, change, cause):
    host = Host(cache_folder, brought=(shared[render][2][1],), **change)
    for _ in range(2):
        line = host.decide().note if render is calibrated else (render(host, 3), host.told[-1])[1]
        assert "The image's plan was passed over" in line and cause in line
    assert files(host) or render is sped_up


def test_a_place_that_samples_often_packs_only_changes_and_finds_each_turns_own(cache_folder):
    host = Host(cache_folder)
    first, second = (host.but(folder=cache_folder / str(n), prompt=n).decide() for n in (0, 1))
    used, saved = [None, None, *[first.as_run] * 70, second.as_run, first.as_run], []

    def run(turn, **image_plans):
        image_plans = replace(host.run.host.image_plans, turn=turn, **image_plans)
        return replace(host.run, host=replace(host.run.host, image_plans=image_plans))

    for turn, learnt in enumerate(used):
        save_plan(run(turn, saved=saved, save=saved.append), learnt)
        saved = list(dict.fromkeys(saved))
    assert len(saved) == 4
    found = [find_plan(run(turn, brought=saved))[0].learnt for turn in range(len(used))]
    assert [each and each.plan for each in found] == [each and each.plan for each in used]


@both
@pytest.mark.parametrize(
    "spoil",
    [lambda text: text[:-40], lambda text: text * 99, lambda _: text_of(bytes(1 << 24))],
    ids=["cut", "long", "swelling"],
)
def test_a_damaged_plan_is_passed_over(shared, cache_folder, render, spoil):
    run = Host(cache_folder, brought=(spoil(shared[render][2][1]),)).run
    plan, line = find_plan(run, "balanced" * (render is sped_up))
    assert plan is None and line.startswith("it is ")


@pytest.mark.parametrize("name", ["cfg\ud800", "cfg\nERROR: forged"])
def test_a_name_in_a_plan_stays_one_line_of_text(shared, cache_folder, name):
    record = record_from_text(shared[calibrated][2][1])
    record.key["guidance"][name] = 2.0
    calibrated(host := Host(cache_folder, brought=(record_to_text(record),)), 3)
    assert "passed over: guidance (cfg " in host.told[0] and host.told[0].isprintable()


@pytest.mark.parametrize("name", ["\ud800", "calibrated\nERROR: forged"])
def test_a_report_with_such_a_name_is_refused(shared, cache_folder, name):
    record = record_from_text(shared[calibrated][2][1])
    record.details["report"]["errors"][name] = 0.1
    run = Host(cache_folder, brought=(record_to_text(record),)).run
    assert find_plan(run) == (None, "a name in its report is not plain text")


def test_a_plan_and_an_exported_text_in_each_others_place_name_the_right_form(shared, cache_folder):
    exported = calibration_to_text(Host(cache_folder).decide().calibration)
    assert "Calibration from Text" in find_plan(Host(cache_folder, brought=(exported,)).run)[1]
    with pytest.raises(ValueError, match="plan of one image"):
        calibration_from_text(shared[calibrated][2][1])


NUMBERS = st.sampled_from([0, 1, -1, 2, 3, 13, 160, 0.5, 1e-42, 1e-9, 1e6, -1e6, 3e38, 10**400])
VALUES = st.recursive(
    st.one_of(NUMBERS, st.sampled_from([None, True, "", "flow", "calibrated"])),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("cfg"), inner),
    max_leaves=4,
)


def change_one(data, fields):
    name = data.draw(st.sampled_from([*sorted(fields), "parts", "turn"]))
    if isinstance(fields.get(name), dict) and data.draw(st.integers(0, 3)):
        change_one(data, fields[name])
    elif data.draw(st.integers(0, 5)):
        fields[name] = data.draw(VALUES)
    else:
        fields.pop(name, None)


@both
@settings(max_examples=80)
@given(st.data())
def test_no_content_under_a_valid_checksum_stops_a_render(shared, tmp_path_factory, render, data):
    record = record_from_text(shared[render][2][1])
    tensors = {name: each.copy() for name, each in record.tensors.items()}
    if render is calibrated and data.draw(st.booleans()):
        tensors["forecasts"] = np.ones((5, 2), np.float32)
    for part in data.draw(st.lists(st.sampled_from("kdtts"), min_size=1, max_size=2)):
        name = data.draw(st.sampled_from(sorted(tensors)))
        if part in "kd":
            change_one(data, record.key if part == "k" else record.details)
        elif part == "t" and tensors[name].size:
            value = data.draw(NUMBERS.filter(lambda n: n < 1e39) | st.just(np.nan))
            tensors[name].flat[data.draw(st.integers(0, tensors[name].size - 1))] = value
        else:
            tensors[name] = tensors[name][data.draw(st.sampled_from([np.s_[:0], np.s_[1:], None]))]
    plan = record_to_text(replace(record, tensors=tensors))
    host = Host(tmp_path_factory.mktemp("receiver"), brought=(plan,))
    if data.draw(st.booleans()):
        host = host.but(options={"windows": [(2.0, 1.0)]} if render is calibrated else {}, cfg=8)
    if render is sped_up:
        assert render(host, 3).shape == shared[render][2][0].shape
    elif decision := hosting.look_up(host.run):
        assert host.render(3, decision).shape == shared[render][2][0].shape
        assert str(decision.calibration and decision.calibration.report)
    else:
        assert "passed over" in host.told[0] if host.told else not find_plan(host.run)[0]
