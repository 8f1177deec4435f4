"""Sigmas as people paste them: among other text, as timesteps, and from files."""

from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optimized_sigmas.sigmas import NoiseSchedule, parse_sigmas, read_sigmas

CLEAN = torch.tensor([1, 0.8, 0.45, 0])
SD15, WAN = NoiseSchedule.named("sd15"), NoiseSchedule.named("wan", shift=5)
LISTS = [
    "1, 0.8, 0.45, 0",
    "1\n0.8\n0.45\n0",
    "1,0; 0,8; 0,45; 0",
    "[1.0, 0.8,\n 0.45, 0.0]",
    "sigmas:\n  - 1.0\n  - 0.8\n  - 0.45\n  - 0.0",
    "sigmas: 1\n0.8\n0.45\n0",
    "[INFO] sigmas: tensor([1.0000, 0.8000, 0.4500, 0.0000])",
    "2025-03-01 12:00:01,123 - INFO - steps=3 sigmas=[1, 0.8, 0.45, 0] shift=5",
    "[12:00:01] tensor([1.0, 0.8, 0.45, 0.0], device='cuda:0')",
    "Wan 2.2, 3 steps: 1, 0.8, 0.45, 0",
    "sigma,1,0.8,0.45,0",
    "Steps: 1.0, 0.8, 0.45, 0",
    ",sigma\n0,1.0\n1,0.8\n2,0.45\n3,0.0",
    "step,sigma\n1,1\n2,0.8\n3,0.45\n4,0",
    "step,value\n1,1\n2,0.8\n3,0.45\n4,0",
    "step\ttimestep\tSigma\n0\t1000\t1\n1\t800\t0.8\n2\t450\t0.45\n3\t0\t0",
    "Schritt;Sigma\n0;1\n1;0,8\n2;0,45\n3;0",
    '"step","sigma"\n"0","1"\n"1","0.8"\n"2","0.45"\n"3","0"',
    "   sigma\n0   1.00\n1   0.80\n2   0.45\n3   0.00",
    "| step | sigma |\n|---|---|\n| 1 | 1 |\n| 2 | 0.8 |\n| 3 | 0.45 |\n| 4 | 0 |",
    "0\t1\n1\t0.8\n2\t0.45\n3\t0",
    "sigma,,\n1,,\n0.8,,\n0.45,,\n0,,\n,,",
    "timesteps: [1000, 800, 450]\nsigmas: [1, 0.8, 0.45, 0]",
    "step,sigma\nstart,1\n1,0.8\n2,0.45\nend,0",
    "step,timestep,sigma\n-,-,-\n1,1000,1\n2,800,0.8\n3,450,0.45\n4,0,0",
    "sigma\n(unitless)\n1\n0.8\n0.45\n0",
    "sigma,Remarks\n1.0,high\n0.8,\n0.45,checked\n0.0,the end",
    'step,timestep,sigma\n0,"1,000",1\n1,800,"0,8"\n2,450,"0,45"\n3,0,0',
]
BESIDE = [
    "shift: 5",
    "Steps: 20",
    "shift = 5.0",
    "shift 5",
    "shift,5",
    "cfg: 0",
    "20 steps",
    "8-step schedule",
    "Steps: 20, Sampler: Euler, CFG scale: 7",
    "size: 1024, 1024",
    "My sigmas for Wan 2.2 (4 steps)",
    "Schedule for Flux 2",
    "Réglages préférés",
    "---",
    "",
]


@pytest.mark.parametrize("text", LISTS)
def test_words_and_settings_beside_the_list_are_never_sigmas(text):
    for line in BESIDE:
        for layout in ("{line}\n{text}", "{text}\n{line}", "{line}\n\n{text}\n\n{line}"):
            pasted = layout.format(line=line, text=text)
            assert torch.equal(parse_sigmas(pasted), CLEAN), pasted


@pytest.mark.parametrize(
    "text",
    [
        ",0\n0,1.0\n1,0.8\n2,0.45\n3,0.0",
        "{'shift': 5, 'sigmas': [1, 0.8, 0.45, 0]}",
        "sigma_max: 14.6\n1, 0.8, 0.45, 0",
        '{"sigmas": ["1", "0.8", "0.45", "0"]}',
        '{"sigmas": [1, 0.8, 0.45, 0,],\n "note": "a, ]",\n}',
        "step,sigma\n0,1\n1,0.8\n2,0.45\n3,0\nTotal,2.25",
        "step,sigma (unitless)\nhigh,1\nupper,0.8\nlower,0.45\nlow,0",
        "My sigmas\n1 0.8\n0.45 0",
        "0    1.00\n1    0.80\n2    0.45\n3    0.00\nName: sigma, dtype: float64",
    ],
)
def test_what_other_programs_print_is_read(text):
    assert torch.equal(parse_sigmas(text), CLEAN)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " | ", " ", ": "])
@pytest.mark.parametrize("header", ["", "step sigma", "step value"])
def test_a_word_for_a_steps_number_or_a_row_of_units_loses_no_value(delimiter, header):
    words = {0: "start", 1: "next", 2: "middle", 3: "end"}
    for start, place, units in product((0, 1), [*words, None], ["", "- -", "(n) [a.u.]", "n σ"]):
        steps = [words[n] if n == place else start + n for n in words]
        rows = [f"{step} {sigma}" for step, sigma in zip(steps, (1, 0.8, 0.45, 0), strict=True)]
        text = "\n".join([header, header and units, *rows]).replace(" ", delimiter)
        assert torch.equal(parse_sigmas(text), CLEAN), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step,sigma\nstart,NaN\n1,0.8\n2,0", "Value 1 is 'NaN'"),
        ("step,sigma\nstart,\n1,0.8\n2,0", "empty place in the row 'start,'"),
        ("step,sigma\n0,1\n1,0.8\n2,#N/A", "#N/A"),
        ("step,sigma\n0,1\n1,0,8\n2,0", "'1,0,8' has more cells"),
        ("mine,2\n1,1\n2,0.8\n3,0", "'mine,2' may be a setting or the first value"),
        ('sigma\n""\n0.8\n0', "empty place"),
        ("start 1\n0.8\n0.45\n0", "'start 1' may be a setting or the first value"),
        ("1\n0.8\n0.45\nend: 0", "'end: 0' may be a setting or the last value"),
        ("1, 0.8,, 0", "empty place after '0.8'"),
        ("1,0.8,,0", "empty place after '0.8'"),
        ("1; 0,8; ; 0", "empty place after '0,8'"),
        ("step,sigma\n0,1\n1,\n2,0", "empty place in the row '1,'"),
        ("step,sigma\n0,1\n1,#N/A\n2,0", "#N/A"),
        ("step,sigma\n0,NaN\n1,0.8\n2,0", "Value 1 is 'NaN'"),
        ("step,sigma\n0,about 1\n1,0.8\n2,0", "Value 1 is 'about'"),
        ("sigma\nabout 1\n0.8\n0", "Value 1 is 'about'"),
        ("step,a,b\n0,1,2\n1,0.5,1\n2,0,0", "name one of them `sigma`"),
        ("start: 1\n0.8\n0.45\n0", "'start: 1' may be a setting or the first value"),
        ("shift:\n5\n1, 0.8, 0", "under 'shift:'"),
        ("1 (start)\n0.8\n0", "Value 2 is 'start'"),
        ("sigma\n1\n0.8\nlost\n0.45\n0", "more than one list"),
        ("1\n0.8\nshift: 5\n0.45\n0", "more than one list"),
        ("high_sigmas: 1, 0.8\nlow_sigmas: 0.8, 0", "more than one list"),
        ("[1, 0.8, 0] * 14.6", "not a number"),
        ("first, 0.8, 0.45, 0", "Value 1 is 'first'"),
        ("-1\n-0.8\n0", "not negative"),
        ("999, 850, 736, 0", "look like timesteps.*set `values` to timesteps"),
    ],
)
def test_what_could_be_read_two_ways_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_sigmas(text)


@settings(max_examples=500)
@given(
    text=st.sampled_from(LISTS),
    beside=st.sampled_from(BESIDE),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 4), st.text('01.,;:=-e \t\n|[](){}"#σ', max_size=3)
        ),
        max_size=4,
    ),
    values=st.sampled_from(["sigmas", "timesteps", "timesteps_before_shift"]),
    schedule=st.sampled_from([None, SD15, WAN]),
)
def test_changed_text_gives_sigmas_or_a_value_error(text, beside, edits, values, schedule):
    text = f"{beside}\n{text}"
    for place, removed, inserted in edits:
        at = int(place * len(text))
        text = text[:at] + inserted + text[at + removed :]
    try:
        sigmas = parse_sigmas(text, schedule, values)
    except ValueError:
        return
    assert len(sigmas) >= 2
    assert sigmas.isfinite().all()
    assert (sigmas.diff() <= 0).all() or (sigmas.diff() >= 0).all()


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-8-sig"])
def test_a_file_needs_no_byte_order_mark(tmp_path, encoding):
    path = tmp_path / "list.txt"
    path.write_bytes("Été\r\n# déjà vu\r\n1,\u00a00.8, 0.45, 0\r\n".encode(encoding))
    assert torch.equal(read_sigmas(path), CLEAN)


@pytest.mark.parametrize(
    "content", [b"", b"1, 0.8,, 0", bytes(range(256)), b"1 " * 200_000], ids=len
)
def test_a_refusal_names_the_file(tmp_path, content):
    (tmp_path / "theirs.csv").write_bytes(content)
    with pytest.raises(ValueError, match=r"theirs\.csv"):
        read_sigmas(tmp_path / "theirs.csv")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("999, 850, 736, 0", "timesteps"),
        ("999, 850, 736", "timesteps_before_shift"),
        ("timesteps=[999, 850, 736]", "sigmas"),
    ],
)
def test_timesteps_become_the_sigmas_that_align_your_steps_lists_beside_them(text, values):
    expected = [14.615, 6.475, 3.861, 0]
    assert parse_sigmas(text, SD15, values).tolist() == pytest.approx(expected, rel=3e-3)


def test_a_flow_models_timesteps_are_shifted_only_when_asked():
    text = "1000, 750, 500, 250"
    assert parse_sigmas(text, WAN, "timesteps").tolist() == [1, 0.75, 0.5, 0.25, 0]
    shifted = parse_sigmas(text, WAN, "timesteps_before_shift")
    assert shifted.tolist() == pytest.approx([1, 15 / 16, 5 / 6, 5 / 8, 0])


@pytest.mark.parametrize(
    ("text", "schedule", "values", "message"),
    [
        ("999, 850, 736, 0", SD15, "sigmas", "far above .* 14.61. These look like timesteps"),
        ("sigmas: 99, 50, 0", SD15, "sigmas", "look like timesteps"),
        ("999, 850, 736, 0", NoiseSchedule.named("sdxl_ztsnr"), "sigmas", "look like timesteps"),
        ("14.6, 2.3, 0", WAN, "sigmas", "made for this model"),
        ("1, 0.8, 0", WAN, "timesteps", "Set `values` to sigmas"),
        ("4000, 2000", SD15, "timesteps", "from 0 to 1,000"),
        ("999, 500", None, "timesteps", "link the model"),
    ],
)
def test_values_that_do_not_suit_the_model_are_refused(text, schedule, values, message):
    with pytest.raises(ValueError, match=message):
        parse_sigmas(text, schedule, values)


def test_a_raised_highest_sigma_is_still_taken():
    assert parse_sigmas("80, 2.5, 0", SD15).tolist() == [80, 2.5, 0]
