"""The key: its stored form, its checks, and the listing that keeps what it has parsed."""

import os
import time
from dataclasses import replace
from pathlib import Path

import pytest

from optimized_sigmas.sigmas import Cache
from optimized_sigmas.sigmas.store import cache as cache_module
from optimized_sigmas.sigmas.store.catalogue import import_learnt, list_stored
from optimized_sigmas.sigmas.store.key import Key
from optimized_sigmas.sigmas.store.records import canonical_json, read_record
from optimized_sigmas.sigmas.store.sharing import to_record
from support.calibrations import small_calibration

RELEASED = Path(__file__).parents[2] / "fixtures" / "format_3_comfyui" / "cache"


def stored_key(kind):
    return dict(read_record(min(RELEASED.glob(f"{kind}-*"))).key)


def test_a_released_key_is_written_back_to_the_letter():
    keys = [read_record(file).key for file in RELEASED.glob("*.safetensors")]
    assert len(keys) == 6
    assert [canonical_json(Key.parse(key).as_json()) for key in keys] == [
        *map(canonical_json, keys)
    ]


@pytest.mark.parametrize("kind", ["calibration", "speed-up"])
@pytest.mark.parametrize(
    "value", [None, [None], {"cfg": "7"}, 10**400], ids=lambda v: type(v).__name__
)
def test_a_faulty_field_is_named(kind, value):
    key = stored_key(kind)
    for name in key.keys() - {"sampler"}:
        with pytest.raises(ValueError, match=f"no valid {name}"):
            Key.parse(key | {name: value})


def test_a_file_with_a_faulty_key_is_not_imported(cache_folder):
    calibration = small_calibration()
    with pytest.raises(ValueError, match="no valid steps"):
        import_learnt(
            Cache(cache_folder), replace(calibration, key=calibration.key | {"steps": "4"})
        )
    assert not list(cache_folder.rglob("*.*"))


def test_a_listing_reads_only_the_files_that_changed(cache_folder, monkeypatch):
    def write(checkpoint, model):
        key = small_calibration().key | {"checkpoint": checkpoint}
        cache.write(
            to_record(replace(small_calibration(), key=key, about={"model": model})), replace=True
        )

    def listed():
        read.clear()
        return sorted(entry.model for entry in list_stored(cache)), len(read)

    cache, read = Cache(cache_folder), []
    monkeypatch.setattr(cache_module, "read_record", lambda *a: read.append(a) or read_record(*a))
    write("a", "one"), write("b", "two")
    assert [listed(), listed()] == [(["one", "two"], 2), (["one", "two"], 0)]
    write("a", "new")
    assert listed() == (["new", "two"], 1)
    list_stored(cache)[-1].path.write_bytes(b"damaged")
    assert len(listed()[0]) == 1


def test_an_old_partial_file_is_cleared_and_one_that_is_being_written_stays(cache_folder):
    cache_folder.mkdir()
    old, new, other = (cache_folder / f".{name}.partial" for name in ("a" * 32, "b" * 32, "mine"))
    for file, hours in [(old, 2), (new, 0), (other, 2)]:
        file.touch()
        os.utime(file, (0, time.time() - 3600 * hours))
    Cache(cache_folder).write(to_record(small_calibration()))
    assert [file.exists() for file in (old, new, other)] == [False, True, True]
