import textwrap
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optimized_sigmas.sigmas import (
    calibration_from_text,
    calibration_to_text,
    load_calibration,
    save_calibration,
)
from optimized_sigmas.sigmas.store.records import decode, encode
from optimized_sigmas.sigmas.store.sharing import from_record, read_learnt, to_record
from support.calibrations import small_calibration


def test_a_file_and_a_text_hold_the_whole_calibration(tmp_path):
    original, path = small_calibration(), tmp_path / "mine.safetensors"
    save_calibration(original, path)
    assert (
        load_calibration(path) == original == calibration_from_text(calibration_to_text(original))
    )
    assert safetensors.safe_open(path, "np").metadata()["format_version"] == "3"


def test_saving_does_not_overwrite_unasked(tmp_path):
    path = tmp_path / "mine.safetensors"
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        save_calibration(small_calibration(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_text_survives_a_forum():
    wrapped = "\r\n  ".join(textwrap.wrap(calibration_to_text(small_calibration()), 60))
    assert calibration_from_text(f"\ufeff“{wrapped}”\n") == small_calibration()
    assert calibration_from_text(f"```text\n{wrapped}\n```") == small_calibration()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "starts with"),
        (lambda text: "14.6, 0", "Paste the `text` output"),
        (lambda text: text[:-40], "cut short"),
        (lambda text: text[:-3], "cut short"),
        (lambda text: text + "é", "cut short or changed"),
        (lambda text: text * 2, "more than one"),
        (lambda text: text * 40, "the limit is"),
    ],
)
def test_bad_text_names_its_fault(change, message):
    with pytest.raises(ValueError, match=message):
        calibration_from_text(change(calibration_to_text(small_calibration())))


MESSAGES = [
    "My calibration for SDXL, 5 steps\n\n{text}\n",
    "[12:01] me: try {text} and tell me how it goes",
    "For optimized-sigmas: paste this.\n```\n{wrapped}\n```\nThanks",
    "> {quoted}\n\nDoes it work for you?",
    '{{"calibration": "{text}", "steps": 4}}',
]


def message(layout, calibration=None):
    text = calibration_to_text(calibration or small_calibration())
    lines = textwrap.wrap(text, 70)
    return layout.format(text=text, wrapped="\n".join(lines), quoted="\n> ".join(lines))


@pytest.mark.parametrize("layout", MESSAGES)
@pytest.mark.parametrize("length", [0, 8, 16], ids="base64 ending {}".format)
def test_text_is_found_inside_a_message(layout, length):
    calibration = replace(small_calibration(), key={"name": "a" * length})
    assert calibration_from_text(message(layout, calibration)) == calibration


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
def test_a_text_file_is_read_and_named_if_refused(tmp_path, encoding):
    path, text = tmp_path / "notes.txt", "Déjà vu. " * 40 + message(MESSAGES[0])
    path.write_text(text, encoding)
    assert read_learnt(path) == small_calibration()
    for damaged in (text[:-40], "Nothing here"):
        path.write_text(damaged, encoding)
        with pytest.raises(ValueError, match=r"notes\.txt"):
            read_learnt(path)


@settings(max_examples=300)
@given(
    layout=st.sampled_from(MESSAGES),
    place=st.floats(0, 1),
    removed=st.integers(0, 5),
    inserted=st.text(max_size=4) | st.text("Aa0+/=\n", max_size=4),
)
def test_a_changed_text_is_refused_or_reads_the_same(layout, place, removed, inserted):
    text = message(layout)
    at = int(place * len(text))
    try:
        found = calibration_from_text(text[:at] + inserted + text[at + removed :])
    except ValueError:
        return
    assert found == small_calibration()


def test_a_checkpoint_picked_by_mistake_is_not_read_whole(tmp_path):
    with (tmp_path / "model.safetensors").open("wb") as file:
        file.truncate(1 << 26)
    with pytest.raises(ValueError, match=r"model\.safetensors.*larger than 1 MiB"):
        load_calibration(tmp_path / "model.safetensors")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("weights", np.full((4, 5), np.nan), "not a number within"),
        ("weights", np.full((4, 5), 1e9), "not a number within"),
        ("weights", np.ones((3, 5)), "do not fit"),
        ("weights", np.ones((4, 500)), "do not fit"),
        ("sigmas", np.arange(5), "do not fall"),
        ("first_call", np.array([99, 1]), "do not fall"),
    ],
)
def test_a_well_formed_file_with_bad_values_is_refused(name, value, message):
    record = to_record(small_calibration())
    record = replace(record, tensors={**record.tensors, name: value.astype(np.float32)})
    with pytest.raises(ValueError, match=message):
        from_record(decode(encode(record)))


@settings(max_examples=400)
@given(place=st.floats(0, 1), removed=st.integers(0, 3), inserted=st.binary(max_size=3))
def test_a_changed_file_is_refused_or_reads_the_same(place, removed, inserted):
    content = encode(to_record(small_calibration()))
    at = int(place * len(content))
    try:
        found = from_record(decode(content[:at] + inserted + content[at + removed :]))
    except ValueError:
        return
    assert found == small_calibration()


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e9, 1e9) | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=4,
)


@settings(max_examples=200)
@given(
    field=st.sampled_from(["steps", "winner", "errors", "evaluations", "seconds"]),
    value=json_values,
)
def test_any_report_is_refused_or_can_be_shown_and_run(field, value):
    record = to_record(small_calibration())
    details = {"flow": False, "report": record.details["report"] | {field: value}}
    try:
        found = from_record(decode(encode(replace(record, details=details))))
    except ValueError:
        return
    assert "Cost" in str(found.report)
    assert found.sample(lambda x, sigma: x / 2, torch.ones(1, 2), found.sigmas).isfinite().all()
