import errno
import multiprocessing
import os
import signal
from dataclasses import replace

import pytest
import torch
from safetensors.torch import save

from optimized_sigmas.sigmas import Cache, NoiseSchedule, optimize_sigmas
from optimized_sigmas.sigmas.legacy.scripts import calibrate_and_store, find_calibration
from optimized_sigmas.sigmas.steps import optimized as schedule
from optimized_sigmas.sigmas.store import records as storage
from optimized_sigmas.sigmas.store.sharing import to_record
from support.calibrations import SD15, SETTING, small_calibration
from support.mixture import Mixture

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="starts processes by fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def obtain(cache, model, setting=SETTING):
    """What a host does for one image."""
    return find_calibration(cache, setting) or calibrate_and_store(
        cache,
        setting,
        [model],
        lambda noise: noise * 14.6,
        device=torch.device("cpu"),
        batch_size=4,
    )


def in_processes(*tasks):
    processes = [multiprocessing.get_context("fork").Process(target=task) for task in tasks]
    for process in processes:
        process.start()
    for process in processes:
        process.join(120)
    return [process.exitcode for process in processes]


def test_a_second_request_is_read_from_disk(cache_folder, monkeypatch):
    first = optimize_sigmas(SD15, 7)
    monkeypatch.delattr(schedule, "optimize_lambdas")
    assert torch.equal(optimize_sigmas(NoiseSchedule.named("sdxl"), 7, p=2), first)
    assert len(list(cache_folder.iterdir())) == 1


def test_each_table_and_option_has_its_own_entry(cache_folder):
    changes = [{}, {"denoise": 0.5}, {"p": 1}, {"order": 2}, {"boundary": 1}, {"sigma_min": 0.1}]
    for change in changes:
        optimize_sigmas(SD15, 5, **change)
    for shift in (1, 3):
        optimize_sigmas(NoiseSchedule.named("flow", shift=shift), 5)
    assert len(list(cache_folder.iterdir())) == len(changes) + 2


def test_the_variable_wins_over_the_hosts_folder(cache_folder, tmp_path, monkeypatch):
    assert Cache.locate(tmp_path / "host").folder == cache_folder
    monkeypatch.delenv("OPTIMIZED_SIGMAS_CACHE")
    assert Cache.locate(tmp_path / "host").folder == tmp_path / "host"
    assert Cache.locate().folder.name == "optimized-sigmas"


@pytest.mark.parametrize(
    "change",
    [
        {"model": "other"},
        {"schedule": NoiseSchedule.named("edm")},
        {"guidance": {"cfg": 4.7}},
        {"shape": (9,)},
        {"steps": 5},
        {"first_sigma": 1.6},
        {"effort": "default"},
        {"prompts": 2},
    ],
)
def test_another_setting_is_a_miss(cache_folder, change):
    cache = Cache(cache_folder)
    cache.write(to_record(small_calibration()))
    assert find_calibration(cache, replace(SETTING, guidance={"cfg": 3.1})) == small_calibration()
    assert find_calibration(cache, replace(SETTING, **change)) is None


def test_format_1_rounds_sizes_of_about_one_area_to_one_key():
    def key(*shape):
        return replace(SETTING, shape=shape).key

    assert key(4, 128, 128) == key(4, 152, 104) != key(4, 96, 96)
    assert key(16, 128, 128) != key(4, 128, 128)
    assert key(16, 21, 60, 104) != key(16, 9, 60, 104)


def test_a_path_with_spaces_and_other_alphabets_works(tmp_path):
    cache, model = Cache(tmp_path / "Мой кэш [é] 模型"), Mixture()
    assert obtain(cache, model) == obtain(cache, None)
    assert len(cache.files("calibration")) == 1


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-1],
        lambda content: content[:-1] + bytes([content[-1] ^ 1]),
        lambda content: b"<html>Not found</html>",
        lambda content: save({"weight": torch.ones(2, dtype=torch.bfloat16)}),
        lambda content: storage.encode(replace(storage.decode(content), key={"steps": 1})),
    ],
    ids=["empty", "half", "last byte", "flipped bit", "text", "foreign", "another key"],
)
def test_an_unreadable_file_is_set_aside_and_the_render_goes_on(cache_folder, damage):
    cache = Cache(cache_folder)
    expected = optimize_sigmas(SD15, 5)
    obtain(cache, Mixture())
    damaged = {path: damage(path.read_bytes()) for path in cache_folder.glob("*.*")}
    for path, content in damaged.items():
        path.write_bytes(content)
    assert torch.equal(optimize_sigmas(SD15, 5), expected)
    assert obtain(cache, Mixture()) == obtain(cache, None)
    kept = [path.read_bytes() for path in cache_folder.glob("*.unreadable")]
    assert sorted(kept) == sorted(damaged.values())


def test_a_newer_format_is_left_alone_and_ours_is_stored_beside_it(cache_folder):
    cache = Cache(cache_folder)
    cache.write(to_record(small_calibration()))
    (path,) = cache.files("calibration")
    newer = path.read_bytes().replace(b'"format_version":"3"', b'"format_version":"9"')
    path.write_bytes(newer)
    assert obtain(cache, Mixture()) == obtain(cache, None)
    assert cache.clear("calibration") == 1
    assert path.read_bytes() == newer


@needs_fork
def test_a_read_only_folder_fails_no_render_and_repeats_no_calibration(cache_folder):
    cache_folder.mkdir()
    expected = optimize_sigmas(SD15, 5, cache=False)
    small_calibration()  # imports everything while the files can still be read
    cache_folder.chmod(0o555)

    def render():
        os.chdir(cache_folder)
        if os.geteuid() == 0:  # root may write anywhere
            os.seteuid(65534)
        cache = Cache(".")
        assert torch.equal(optimize_sigmas(SD15, 5, cache=cache), expected)
        assert obtain(cache, Mixture()) == obtain(cache, None)

    assert in_processes(render) == [0]
    assert not list(cache_folder.iterdir())


def test_a_full_disk_leaves_no_file_and_the_result_is_saved_once_there_is_room(
    cache_folder, monkeypatch, caplog
):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cache = Cache(cache_folder)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert len(optimize_sigmas(SD15, 5)) == 6
        first = obtain(cache, Mixture())
        assert not list(cache_folder.rglob("*.*"))
        assert "No space left" in caplog.text
    assert obtain(cache, None) == first
    assert len(cache.files("calibration")) == 1


def test_a_file_in_place_of_the_folder_fails_no_render(cache_folder):
    cache_folder.write_text("mine")
    assert len(optimize_sigmas(SD15, 5)) == 6
    assert cache_folder.read_text() == "mine"


def test_a_disk_without_hard_links_works(cache_folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert Cache(cache_folder).write(to_record(small_calibration()))
    assert len(list(cache_folder.iterdir())) == 1


@needs_fork
def test_a_kill_during_a_write_loses_nothing(cache_folder):
    cache = Cache(cache_folder)
    earlier = obtain(cache, Mixture())
    other = replace(SETTING, steps=3)

    def killed_with_half_a_file():
        def die(descriptor):
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)

        os.fsync = die
        obtain(cache, Mixture(), other)

    assert in_processes(killed_with_half_a_file) == [-signal.SIGKILL]
    assert len(cache.files("calibration")) == 1
    assert obtain(cache, None) == earlier
    assert obtain(cache, Mixture(), other) == obtain(cache, None, other)


@needs_fork
def test_eight_processes_at_once_agree_and_lose_nothing(cache_folder):
    context, cache = multiprocessing.get_context("fork"), Cache(cache_folder)
    together, shared = context.Barrier(8), context.SimpleQueue()

    def worker(number):
        together.wait()
        optimize_sigmas(SD15, 5)
        # Each would find other weights for the shared key, yet all must render with one.
        shared.put(obtain(cache, Mixture(seed=number)).plan)
        obtain(cache, Mixture(), replace(SETTING, model=f"model {number}"))

    assert in_processes(*(lambda n=n: worker(n) for n in range(8))) == [0] * 8
    assert {shared.get() for _ in range(8)} == {find_calibration(cache, SETTING).plan}
    assert len(cache.records("calibration")) == 9
    assert len(list(cache_folder.glob("*.*"))) == 10
