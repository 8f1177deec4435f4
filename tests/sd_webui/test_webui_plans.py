"""A sped-up image has a short infotext and its full plans, and they serve that image alone."""

import json
import shutil
import sys

import pytest
import torch

from support.webui.stand_in import ROOT, Job, picture

ON = {"sampler": "Euler", "steps": 12, "speed_up": ("fast", 5)}
KEY, FOLLOWS = "Speed Up data", "Uses the image's plan"
KEEP_HALF = (picture() > 0).float()


@pytest.fixture
def elsewhere(new_webui, cache_folder):
    """Returns a WebUI that remembers nothing, and has learnt nothing."""

    def start():
        shutil.rmtree(cache_folder, ignore_errors=True)
        return new_webui("forge")

    return start


def real_steps(webui):
    return [call.step for call in webui.calls if call.passes]


def sources(webui):
    return [each["source"] for each in webui.api_keys["Speed Up report"]["passes"]]


def learnt_image(webui, **job):
    """Its weights are in its full plan alone."""
    webui.generate(**ON | job | {"seed": 7, "speed_up": ("learn", 0)})
    return webui.generate(**ON | job)


@pytest.mark.parametrize("controls", [("balanced", 0), ("balanced", 0, 0.15), ("fast", 12)])
def test_our_part_of_an_infotext_is_short(forge, controls):
    forge.shared.sd_model.mixture.means *= 0.4
    learnt_image(forge, steps=30, speed_up=controls)
    text = ", ".join(f"{key}: {value}" for key, value in forge.infotext.items())
    assert len(text) + len('""') <= 150 and "% off" in text and KEY in text


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp"])
def test_the_file_gives_its_picture_anywhere_and_the_text_its_calls(forge, elsewhere, name):
    image, steps = learnt_image(forge, enable_hr=True), real_steps(forge)
    forge.save(name)
    (reader := elsewhere()).paste(forge.infotext)
    assert not torch.equal(reader.generate(enable_hr=True, **ON), image)
    assert real_steps(reader) == steps and sources(reader) == ["image", "image"]
    for _ in range(2):
        (reader := elsewhere()).open(name)
        assert torch.equal(reader.generate(enable_hr=True, **ON), image)
        reader.save(name)
    assert [file.name for file in reader.folder.glob("a.*")] == [name]


def test_the_apis_image_has_its_plans_and_they_serve_as_an_override(forge, elsewhere):
    image = learnt_image(forge)
    (reader := elsewhere()).set(speed_up_data=forge.returned[0].info["Speed Up plans"])
    assert torch.equal(reader.generate(**ON), image)


def test_the_manuals_recipe_repeats_an_img2img_image(forge):
    """Forge's img2img route reads none of these from an infotext, and has these defaults."""
    fields = {
        "prompt": ("prompts", [[0.25]], [[0.0]]),
        "negative_prompt": ("negative", [0.5], [0.0]),
        "cfg_scale": ("cfg", 2.0, 7.0),
        "denoising_strength": ("denoise", 0.5, 0.75),
    }
    recipe = (ROOT / "docs" / "webui.md").read_text("utf-8").partition("In img2img, add")[2]
    made = {name: value for name, value, _ in fields.values()}
    sent = {
        name: v if f"`{field}`" in recipe else usual for field, (name, v, usual) in fields.items()
    }
    image = forge.generate(image=picture(), **ON | made)
    forge.set(speed_up_data=forge.infotext[KEY])
    assert torch.equal(forge.generate(image=picture(), **ON | sent), image)
    assert sources(forge) == ["image"]


def test_text_alone_gives_its_picture_after_a_restart_whatever_was_learnt_since(forge, new_webui):
    made = []
    for seed, speed in enumerate(["fast", "learn", "off"]):
        image = forge.generate(**ON | {"seed": seed, "speed_up": (speed, 0), "enable_hr": True})
        made.append((seed, image, forge.infotext))
    restarted = new_webui("forge")
    for seed, image, infotext in made:
        restarted.paste(infotext)
        job = {"seed": seed, "speed_up": restarted.pasted_controls(infotext), "enable_hr": True}
        assert torch.equal(restarted.generate(**ON | job), image)


def test_an_image_of_a_batch_has_its_own_detailers_plans_and_comes_back_alone(forge, elsewhere):
    # The two detailers share a seed and a prompt.
    first = Job(mask=KEEP_HALF, detail=Job(mask=1 - KEEP_HALF, **ON), **ON)
    batch = forge.generate(prompts=[[0.25], [-1.0]], detail=first, **ON)
    words = [forge.infotext_of(index)[KEY].split() for index in range(2)]
    assert [len(each) for each in words] == [3, 3] and not {*words[0]} & {*words[1]}
    forge.save("second.png", 1)
    (reader := elsewhere()).open("second.png")
    alone = reader.generate(prompts=[[-1.0]], seed=2, detail=first, **ON)
    assert torch.allclose(alone, batch[1:], atol=1e-5) and sources(reader) == ["image"] * 3


@pytest.mark.parametrize(
    ("job", "change", "served"),
    [
        ({}, {}, [True]),
        ({}, {"seed": 2}, [False]),
        ({}, {"prompts": [[0.5]]}, [False]),
        ({}, {"negative": [0.5]}, [False]),
        ({}, {"subseed_strength": 0.1}, [False]),
        ({}, {"checkpoint": b"other"}, [False]),
        ({"image": picture()}, {"image": -picture()}, [False]),
        ({"image": picture(), "mask": KEEP_HALF}, {"mask": 1 - KEEP_HALF}, [False]),
        ({"enable_hr": True}, {"hr_prompt": "sharp"}, [True, False]),
    ],
    ids=lambda value: "+".join(map(str, value)),
)
def test_a_plan_serves_its_own_image_only_even_through_the_api(forge, job, change, served):
    forge.generate(**ON | job)
    # The API sets this override, and announces no paste.
    forge.set(speed_up_data=forge.api_keys[KEY])
    changed = job | change
    if "checkpoint" in changed:
        forge.shared.sd_model = forge.checkpoint(content=changed.pop("checkpoint"))
    forge.generate(**ON | changed)
    assert [source == "image" for source in sources(forge)] == served
    assert "passed over" not in forge.notes


def test_a_saved_mark_keeps_its_meaning(forge):
    job = {"image": (picture() > 0).float(), "mask": KEEP_HALF, "enable_hr": True}
    forge.generate(detail=Job(**ON), **ON | job)
    marks = [word.partition("@")[2][:4] for word in forge.infotext[KEY].split()]
    assert marks == ["aa3a", "5a3f", "7574"]


def test_a_damaged_chunk_leaves_the_outline(forge, elsewhere):
    image = forge.generate(**ON)
    (opened,) = forge.returned
    opened.info["Speed Up plans"] = opened.info["Speed Up plans"][:-9] + " \0 " * 100
    reader = elsewhere()
    reader.paste(json.loads(reader.images.read_info_from_image(opened)[0]))
    assert torch.equal(reader.generate(**ON), image) and FOLLOWS in reader.notes


def test_a_jpeg_that_cannot_take_its_plans_is_kept(forge, capsys):
    def refuse(*_):
        raise ValueError("too long")

    forge.generate(**ON)
    sys.modules["piexif"].insert = refuse
    forge.save("a.jpg")
    assert forge.open("a.jpg") == forge.infotext
    assert "a.jpg holds only the outline" in capsys.readouterr().out


def test_more_plans_than_an_infotext_takes_keep_the_first_and_say_so(forge):
    sys.modules["optimized_sigmas_extension.sd_webui.image_plans"].MOST_PLANS = 2
    forge.generate(**ON)
    alone = forge.infotext[KEY]
    forge.generate(detail=Job(detail=Job(**ON), **ON), **ON)
    assert forge.infotext[KEY].split()[:-1] == [alone] and "too long" in forge.notes
