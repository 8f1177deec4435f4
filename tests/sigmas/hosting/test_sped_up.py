"""Speed Up as every host gets it: what is stored, what is said, and which latents it takes."""

import errno
import os
from dataclasses import replace

import pytest
import torch

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, NoiseSchedule, hosting
from optimized_sigmas.sigmas.store.catalogue import list_stored
from optimized_sigmas.sigmas.store.records import read_record, write_record
from optimized_sigmas.sigmas.store.sharing import read_learnt
from support.hosts import Host
from support.mixture import distance, off


@pytest.fixture
def host(cache_folder):
    return Host(cache_folder, steps=20, run_options={"sampler": "euler"})


def costs(host, *seeds, **options):
    found = []
    for seed in seeds:
        before = host.calls
        host.sped_up(seed, **options)
        found.append(host.calls - before)
    return found


def stored(host):
    return list_stored(Cache(host.folder))


@pytest.mark.parametrize(("steps", "most"), [(4, 4), (8, 6), (20, 10), (50, 16)])
def test_the_first_render_is_sped_up_within_the_cap_and_stores_nothing(host, steps, most):
    host = host.but(steps=steps, schedule=NoiseSchedule.named("sd3"))
    (calls,) = costs(host, 1)
    assert 0.75 * most <= calls <= most
    assert host.told[-1].startswith(f"{calls} of {steps} calls")
    assert not list(host.folder.rglob("*.*"))


def test_with_no_speed_up_stored_the_checkpoint_is_not_identified(host, monkeypatch):
    monkeypatch.setattr(hosting, "Identity", None)
    assert costs(host, 1, calls=9) == [9]
    assert host.saved


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_precision_latent_stays_one(host, dtype):
    host = host.but(schedule=NoiseSchedule.named("sd3"))
    ordinary = host.sped_up(3, speed="off")
    assert costs(host, 3, dtype=dtype) == costs(host, 3)
    image = host.sped_up(3, dtype=dtype)
    assert image.dtype == dtype
    assert distance(image, ordinary) < 0.05


@pytest.mark.parametrize("refusing", ["fsync", "replace"])
def test_learning_again_on_a_full_disk_is_kept_and_saved_once_there_is_room(
    host, monkeypatch, caplog, refusing
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    roomy = host.but(folder=host.folder.with_name("roomy"))
    for seed in (1, 2, 3):
        roomy.sped_up(seed, speed="learn")
    expected = roomy.sped_up(4)
    host.sped_up(1, speed="learn")
    (file,) = host.folder.glob("*.safetensors")
    with monkeypatch.context() as patch:
        patch.setattr(os, refusing, full)
        host.sped_up(2, speed="learn"), host.sped_up(3, speed="learn")
        assert "Learnt from 3 renders" in host.told[-1] and "No space left" in caplog.text
        assert [each.learnt.renders for each in stored(host)] == [3]
        assert read_learnt(file).renders == 1
        assert torch.equal(host.sped_up(4), expected)
    assert torch.equal(host.sped_up(4), expected)
    assert [read_learnt(each).renders for each in host.folder.glob("*.safetensors")] == [3]


def jumpy(host, denoised):
    sigma = host.runs[-1][1][-1]
    generator = torch.Generator().manual_seed(round(sigma * 1e4) + host.seed)
    return denoised + sigma * torch.randn(denoised.shape, generator=generator)


def test_the_figure_is_of_this_render_and_a_large_one_is_a_warning(host):
    host.sped_up(3), host.but(fault=jumpy).sped_up(3), host.sped_up(3)
    assert ["visibly different" in line for line in host.told] == [False, True, False]
    assert host.told[0] == host.told[2]


@pytest.mark.parametrize(
    ("calls", "made", "words"),
    [(1, 2, "calls is 1, and it needs 2"), (30, 20, "calls is 30, and this run has only 20")],
)
def test_a_number_of_calls_that_cannot_be_made_is_named(host, calls, made, words):
    assert costs(host, 3, calls=calls) == [made]
    assert words in host.told[-1] and "speed" not in host.told[-1]


def test_learn_is_the_ordinary_render_and_serves_every_speed_from_then_on(host):
    host = host.but(batch=4)
    ordinary, before = host.sped_up(3, speed="off"), host.sped_up(3, speed="fast")
    assert costs(host, 1, speed="learn", calls=5) == [20]
    assert host.told[-1] == "20 of 20 calls. Learnt from this render."
    for speed in ("gentle", "balanced", "fast"):
        after = host.sped_up(3, speed=speed)
        assert host.told[-1].endswith("Uses what was learnt.")
    assert off(after, ordinary) < off(before, ordinary)
    assert torch.equal(host.sped_up(3, speed="learn"), ordinary)


def test_each_render_counts_whatever_its_seed_and_nothing_else_changes_the_plan(host):
    for prompt in range(3):
        host.but(prompt=prompt).sped_up(1, speed="learn")
    assert host.told[-1].endswith("Learnt from 3 renders.")
    image = host.sped_up(3)
    for seed in (3, 4, 5):
        host.but(fault=jumpy, lora=0.1).sped_up(seed)
    assert torch.equal(host.sped_up(3), image)
    assert [entry.learnt.renders for entry in stored(host)] == [3]


def test_learning_on_a_seed_that_was_just_sped_up_tells_the_real_distance(host):
    image = host.sped_up(41, calls=6)
    host.but(prompt=1).sped_up(41, speed="learn")
    assert "This seed" not in host.told[-1]
    real = off(image, host.sped_up(41, speed="learn"))
    assert host.told[-1].endswith(f"This seed in 6 calls was {100 * real:.2g}% off.")


def test_it_is_listed_exported_imported_redone_and_removed(host, tmp_path, capsys):
    unlearnt = host.sped_up(3)
    costs(host, 1, 2, speed="learn")
    image, (entry,) = host.sped_up(3), stored(host)
    assert not torch.equal(image, unlearnt)
    main(["cache", "list"])
    assert f"{entry.id}  speed-up     mixture, 20 calls, guidance 7" in capsys.readouterr().out

    other = host.but(folder=tmp_path / "other")
    main(["export", entry.id])
    (tmp_path / "shared.txt").write_text(capsys.readouterr().out)
    assert main(["import", str(tmp_path / "shared.txt"), "--cache", str(other.folder)]) == 0
    assert torch.equal(other.sped_up(3), image)

    main(["cache", "redo", entry.id])
    assert torch.equal(host.sped_up(3), image)
    host.sped_up(4, speed="learn")
    assert [each.learnt.renders for each in stored(host)] == [1]
    main(["cache", "remove", entry.id])
    assert torch.equal(host.sped_up(3), unlearnt)


def test_what_the_longest_run_teaches_can_be_exported_as_text(host, tmp_path, capsys):
    host.but(steps=160, batch=4).sped_up(1, speed="learn")
    main(["export", stored(host)[0].id])
    (tmp_path / "shared.txt").write_text(capsys.readouterr().out)
    assert main(["import", str(tmp_path / "shared.txt"), "--cache", str(tmp_path / "other")]) == 0


def test_on_a_full_disk_it_learns_all_the_same(host, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No soptions left on device")

    monkeypatch.setattr(os, "fsync", full)
    host.sped_up(1, speed="learn")
    image = host.sped_up(3)
    assert host.told[-1].endswith("Uses what was learnt.")
    monkeypatch.undo()
    assert torch.equal(host.sped_up(3), image)
    assert list(host.folder.glob("speed-up-*"))


def test_a_damaged_file_stops_no_render(host):
    unlearnt = host.sped_up(3)
    host.sped_up(1, speed="learn")
    (file,) = host.folder.glob("speed-up-*")
    file.write_bytes(file.read_bytes()[:-9])
    assert torch.equal(host.sped_up(3), unlearnt)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [("factors", (0, 0, 0), float("nan")), ("bands", (0, 1), 0), ("bands", (1, 0), -1)],
)
def test_a_file_with_a_good_checksum_and_bad_numbers_is_refused(host, tmp_path, name, place, value):
    host.sped_up(1, speed="learn")
    record = read_record(stored(host)[0].path)
    changed = record.tensors[name].copy()
    changed[place] = value
    write_record(replace(record, tensors={**record.tensors, name: changed}), tmp_path / "bad")
    with pytest.raises(ValueError, match="Cannot load bad"):
        read_learnt(tmp_path / "bad")


@pytest.mark.parametrize("options", [{"speed": "warp"}, {"calls": -1}, {"calls": 2.5}])
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        hosting.SpeedUpOptions(**options)
