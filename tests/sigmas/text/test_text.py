import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from optimized_sigmas.sigmas import NoiseSchedule, format_sigmas, parse_sigmas
from optimized_sigmas.sigmas.text.lists import MAX_TEXT_LENGTH, decode_text, doubts_about


@pytest.mark.parametrize(
    "text",
    [
        "14.6, 2.3, 0",
        "14.6,2.3,0",
        "14.6,2.3,\n0",
        "[14.6, 23e-1, 0]",
        "tensor([14.6000,  2.3000,  0.0000])",
        "tensor([1.4600e+01, 2.3000e+00,\n  0.0000e+00], device='cuda:0', dtype=torch.float64)",
        "torch.FloatTensor([14.6, 2.3, 0.])",
        "array([14.6,  2.3,  0. ], dtype=float32)",
        "[np.float64(14.6), np.float64(2.3), np.float64(0.0)]",
        "[14.6  2.3  0. ]",
        "14.6\n2.3\n0\n",
        "14.6\r\n2.3\r\n\r\n0",
        "14.6\r2.3\r0",
        "14.6\t2.3\t0",
        "14,6; 2,3; 0",
        "14,6;2,3;0",
        "14,6\n2,3\n0",
        "14,6, 2,3, 0",
        "\ufeff14.6, 2.3, 0",
        "14.6,\u00a02.3,\u200b 0,",
        "１４．６，２．３，０",
        "sigmas = [14.6, 2.3, 0]  # five steps were too many",
        "Sigmas: 14.6 | 2.3 | 0",
        "sigma\n14.6\n2.3\n0",
        "sigma,\n14.6,\n2.3,\n0,",
        '"14.6","2.3","0"',
        '{"steps": 2, "sigmas": [14.6, 2.3, 0.0]}',
        "```python\n[14.6, 2.3, 0]\n```",
    ],
)
def test_pasted_text_reads_as_the_clean_list(text):
    assert torch.equal(parse_sigmas(text), torch.tensor([14.6, 2.3, 0]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "0 values"),
        ("14.6", "1 values"),
        ("14,6,2,3,0", "change direction"),
        ("14,6, 2,1, 0", "'14,6' is ambiguous"),
        ("4,518.76 2.3 0", "ambiguous"),
        ("14.6; 2,3; 0", "ambiguous"),
        ("14.6,2.3,0,5", "change direction"),
        ("14.6\n3,2\n0", "ambiguous"),
        ("1. 14.6\n2. 2.3\n3. 0", "no step numbers"),
        ("tensor([14.6, 9.1,  ..., 0.1, 0.0])", "shortened"),
        ("timesteps=[999, 500, 0]", "timesteps, not sigmas"),
        ("14.6, nan, 0", "Value 2 is 'nan'"),
        ("nan\n2\n0", "Value 1 is 'nan'"),
        ("14.6\n#DIV/0!\n0", "Value 2 is '#DIV/0!'"),
        ("1e999, 0", "finite"),
        ("1, −1", "not negative"),
        ("10², 0", "cannot be read"),
        ("2*7, 0", "not a number"),
        ("__import__('os').getcwd()", "not a number"),
        ('{"steps": 2}', "no valid"),
        pytest.param("1 " * MAX_TEXT_LENGTH, "the limit is 300,000", id="too long"),
        pytest.param("1 " * 10_002, "give 2 to 10,001", id="too many"),
    ],
)
def test_unclear_text_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        parse_sigmas(text)


falling = st.lists(st.floats(0, 8192, width=32), min_size=2, max_size=30).map(
    lambda values: torch.tensor(sorted(values, reverse=True))
)


@given(sigmas=falling, style=st.sampled_from(["list", "lines", "json"]))
def test_what_we_write_reads_back_exactly(sigmas, style):
    assert torch.equal(parse_sigmas(format_sigmas(sigmas, style)), sigmas)


@given(sigmas=falling, separator=st.sampled_from(["; ", ";", "\n", "\t", " "]))
def test_decimal_commas_read_back_exactly(sigmas, separator):
    text = separator.join(repr(value).replace(".", ",") for value in sigmas.tolist())
    assert torch.equal(parse_sigmas(text), sigmas)


@settings(max_examples=400)
@given(text=st.text(max_size=30) | st.text('0123456789.,;e-+ \n[](){}":', max_size=30))
def test_any_text_gives_usable_sigmas_or_a_value_error(text):
    try:
        sigmas = parse_sigmas(text).numpy()
    except ValueError:
        return
    assert len(sigmas) >= 2
    assert np.isfinite(sigmas).all()
    assert sigmas.min() >= 0


def test_small_values_are_written_without_an_exponent():
    assert format_sigmas(torch.tensor([1, 1e-5, 0])) == "1, 0.00001, 0"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_files_are_read_in_their_own_encoding(encoding):
    text = decode_text("# für SD\n14.6, 0".encode(encoding))
    assert torch.equal(parse_sigmas(text), torch.tensor([14.6, 0]))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("146, 6.3, 2.1, 0", ["146 is far above"]),
        ("14.6, 6.3, 2,1, 0.7, 0", ["2,1 was read as two values"]),
        ("14.6, 6.3, 2.1, 0.7", ["ends at 0.7"]),
        ("20, 6.3, 2.1, 0", []),
        ("14.6,6,2,1,0", []),
        ("14,6; 6,3; 2,1; 0", []),
        ("size: 512,512\nsigmas: 14.6, 2, 1, 0", []),
        ("timesteps: 999, 500, 100", []),
        ("0, 2.1, 14.6", []),
    ],
)
def test_a_value_that_is_accepted_but_may_be_a_slip_is_named(text, named):
    schedule = NoiseSchedule.named("sd15")
    doubts = doubts_about(text, parse_sigmas(text, schedule), schedule)
    assert all(words in doubt for words, doubt in zip(named, doubts, strict=True))
