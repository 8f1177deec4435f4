"""Speed Up as every host gets it: what is stored, what is said, and which latents it takes."""

import errno
import os
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from optimized_sigmas.commands.cli import main
from optimized_sigmas.sigmas import Cache, NoiseSchedule, hosting
from optimized_sigmas.sigmas.store.records import read_record, write_record
from support.hosts import Host
from support.mixture import distance

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def host(cache_folder):
    return Host(cache_folder, steps=20, run_options={"sampler": "euler"})


def costs(host, *seeds, **pace):
    found = []
    for seed in seeds:
        before = host.calls
        host.sped_up(seed, **pace)
        found.append(host.calls - before)
    return found


def stored(host):
    return hosting.list_stored(Cache(host.folder))


@pytest.mark.parametrize(("steps", "calls"), [(4, 4), (8, 6), (20, 10), (50, 16)])
def test_balanced_makes_the_calls_that_the_manual_gives(host, steps, calls):
    extra = calls if calls < steps else 0
    assert costs(host.but(steps=steps), 1, 2, 3) == [steps, steps + extra, calls]
    assert host.told[-1].startswith(f"{calls} of {steps} calls")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_precision_latent_stays_one(host, dtype):
    host = host.but(schedule=NoiseSchedule.named("sd3"))
    ordinary = host.sped_up(3, calls=20)
    assert costs(host, 1, 2, 3, dtype=dtype)[-1] == 10
    image = host.sped_up(3, dtype=dtype)
    assert image.dtype == dtype
    assert distance(image, ordinary) < 0.05


def jumpy(host, denoised):
    """Under a mask, only at its faint rim."""
    sigma, where = host.runs[-1][1][-1], 1 if host.mask is None else host.mask < 1
    generator = torch.Generator().manual_seed(round(sigma * 1e4) + host.seed)
    return denoised + 5 * sigma * where * torch.randn(denoised.shape, generator=generator)


@pytest.mark.parametrize("mask", [None, torch.tensor([1.0, 1e-4]).repeat(4)])
def test_where_the_image_would_change_it_makes_more_calls_unless_they_are_typed(host, mask):
    host = host.but(mask=mask)
    for seed in (1, 2, 3):
        (calls,) = costs(host.but(fault=jumpy, seed=seed), seed)
    assert calls > 10
    assert "would change the image" in host.told[-1]
    assert costs(host.but(fault=jumpy), 3, calls=4) == [4]
    assert "visibly different" in host.told[-1]


def test_too_few_typed_calls_are_raised_and_that_is_said(host):
    ranged = host.but(options={"windows": [(sigma, sigma) for sigma in host.run.levels[2:12:2]]})
    assert costs(ranged, 1, 2, 3, calls=3)[-1] == 6
    assert host.told[-1].endswith("It can make no fewer.")


def test_it_is_listed_exported_imported_redone_and_removed(host, tmp_path, capsys):
    costs(host, 1, 2)
    image, (entry,) = host.sped_up(3), stored(host)
    assert not list(host.folder.glob("paths/*"))
    main(["cache", "list"])
    assert f"{entry.id}  speed-up     mixture, 20 calls, guidance 7" in capsys.readouterr().out

    other = host.but(folder=tmp_path / "other")
    main(["export", entry.id])
    (tmp_path / "shared.txt").write_text(capsys.readouterr().out)
    assert main(["import", str(tmp_path / "shared.txt"), "--cache", str(other.folder)]) == 0
    assert torch.equal(other.sped_up(3), image)

    main(["cache", "redo", entry.id])
    assert (costs(host, 4), len(stored(host))) == ([20], 1)
    assert (costs(host, 5, 6), len(stored(host))) == ([30, 10], 1)
    assert not torch.equal(host.sped_up(3), image)
    main(["cache", "remove", entry.id])
    assert costs(host, 7) == [20]


def test_on_a_full_disk_it_learns_all_the_same(host, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert costs(host, 1, 2, 3) == [20, 30, 10]
    monkeypatch.undo()
    assert costs(host, 4) == [10]
    assert list(host.folder.glob("speed-up-*"))


@pytest.mark.parametrize("pattern", ["paths/lesson-*", "speed-up-*"])
def test_a_damaged_file_is_learnt_again(host, pattern):
    costs(host, *range(1 + pattern.startswith("speed")))
    (file,) = host.folder.glob(pattern)
    file.write_bytes(file.read_bytes()[:-9])
    assert costs(host, 5, 6, 7) == [20, 30, 10]


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("steps", (0, 0), 1),
        ("steps", (1, 0), 25),
        ("steps", (0, 5), float("nan")),
        ("rungs", (0, 0), 7),
    ],
)
def test_a_file_with_a_good_checksum_and_bad_numbers_is_refused(host, tmp_path, name, place, value):
    costs(host, 1, 2)
    record = read_record(stored(host)[0].path)
    changed = record.tensors[name].copy()
    changed[place] = value
    write_record(replace(record, tensors={**record.tensors, name: changed}), tmp_path / "bad")
    with pytest.raises(ValueError, match="Cannot load bad"):
        hosting.read_learnt(tmp_path / "bad")


@pytest.mark.parametrize("pace", [{"speed": "warp"}, {"calls": -1}, {"calls": 2.5}])
def test_a_bad_pace_is_named(pace):
    with pytest.raises(ValueError, match=next(iter(pace))):
        hosting.Pace(**pace)
