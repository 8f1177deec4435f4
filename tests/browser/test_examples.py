"""What can be checked of the example workflows without a browser."""

import itertools
import re

import pytest

from .examples import NAMES, corners_of, graphs_of, nodes_of, read_example

each_example = pytest.mark.parametrize("name", NAMES)


@each_example
def test_an_example_has_a_note_and_no_overlap_or_backward_link(name):
    workflow = read_example(name)
    assert [each["type"] for each in workflow["nodes"]].count("Note") == 1
    for graph in graphs_of(workflow):
        corners = corners_of(graph["nodes"])
        for one, other in itertools.combinations(corners, 2):
            (start, end), (other_start, other_end) = corners[one], corners[other]
            assert (end <= other_start).any() or (other_end <= start).any(), (one, other)
        for link in graph["links"]:
            _, source, _, target, *_ = link.values() if isinstance(link, dict) else link
            if {source, target} <= corners.keys():  # not a subgraph's own inputs and outputs
                assert corners[source][1][0] <= corners[target][0][0], (source, target)


@each_example
def test_an_example_says_where_to_download_each_model(name):
    for each in nodes_of(read_example(name)).values():
        files = [v for v in each.get("widgets_values") or [] if str(v).endswith(".safetensors")]
        models = each["properties"].get("models", [])
        assert [model["name"] for model in models] == files
        assert bool(files) == ("Loader" in each["type"])
        for model in models:
            assert re.fullmatch(rf"https://huggingface\.co/.+/{model['name']}", model["url"])
            assert model["directory"] in ("checkpoints", "diffusion_models", "text_encoders", "vae")
