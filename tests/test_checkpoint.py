"""The public checkpoint: its download, and the free pair on it."""

import json
import sys

import pytest
import torch
from huggingface_hub.errors import LocalEntryNotFoundError

from benchmarks import demo
from benchmarks.judges.scorebook import converged_method
from benchmarks.models.subject import Subject
from benchmarks.models.zoo import PUBLISHED
from benchmarks.ours import robust_method
from benchmarks.peers.stock import stock_method
from tools import checkpoint
from tools.comfy.playground import REAL_WORKFLOW, playground


@pytest.fixture
def subject():
    try:
        checkpoint.download()
    except checkpoint.DownloadError as error:
        pytest.skip(str(error))
    return Subject(PUBLISHED, 1)


def test_the_free_pair_halves_eulers_error_at_five_steps(subject):
    alphas = (1 - torch.linspace(1e-4, 0.02, 1000).double()).cumprod(0)
    torch.testing.assert_close(subject.model_sampling.sigmas, (1 / alphas - 1).sqrt().float())
    methods = robust_method(subject, 5), stock_method(subject, "euler/simple", 5)
    converged = subject.render(*converged_method(subject, 16), [9000])
    ours, euler = ((subject.render(*each, [9000]) - converged).norm() for each in methods)
    assert ours < euler / 2


def test_a_file_that_is_there_is_not_asked_for_again(monkeypatch, tmp_path):
    asked = []

    def hub(_, name, local_files_only=False):
        if not local_files_only:
            asked.append(name)
        elif name not in asked:
            raise LocalEntryNotFoundError("not in the cache")
        return tmp_path / name

    monkeypatch.setattr(checkpoint, "hf_hub_download", hub)
    assert checkpoint.download() == checkpoint.download() == tmp_path
    assert asked == ["config.json", "diffusion_pytorch_model.safetensors"]


def test_the_demo_says_why_a_download_failed_and_offers_the_embedded_model(monkeypatch):
    def hub(*_, **__):
        raise LocalEntryNotFoundError("An error happened") from OSError("Network is unreachable")

    monkeypatch.setattr(checkpoint, "hf_hub_download", hub)
    monkeypatch.setattr(sys, "argv", ["demo"])
    with pytest.raises(SystemExit, match=r"ddpm-cifar10-32.*unreachable\n.*--model cifar-eps"):
        demo.main()


def test_the_playground_has_a_workflow_for_it_at_cfg_1(tmp_path):
    playground(tmp_path, {})
    saved = tmp_path / "user" / "default" / "workflows" / f"{REAL_WORKFLOW}.json"
    values = {n["type"]: n.get("widgets_values") for n in json.loads(saved.read_text())["nodes"]}
    assert values["SmallCheckpoint"] == [PUBLISHED.name]
    _seed, _after, _steps, cfg, *_ = values["KSampler"]
    assert cfg == 1
