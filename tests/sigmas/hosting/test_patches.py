"""Patches in the styles that packs write them. Each takes a setting, and keeps running state."""

import logging
import uuid
from collections import deque
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from optimized_sigmas.sigmas.hosting.patches import read_patches
from optimized_sigmas.sigmas.hosting.running_state import RunningState
from optimized_sigmas.sigmas.store.digests import read_digests, tensor_digests


def digest(patch):
    return read_patches(patch, RunningState(())).digest


def in_variables(setting):
    count, last = 0, None

    def patch(x):
        nonlocal count, last
        count, last = count + 1, x * setting

    return patch


def in_one_dictionary(setting):
    state = {"threshold": setting, "count": 0}

    def patch(x):
        state["count"] += 1
        state.update(last=x)
        state.setdefault("history", []).append(x * state["threshold"])

    return patch


def in_lists(setting):
    count, history, by_shape, scales = [0], deque(maxlen=2), {}, [setting]

    def patch(x):
        count[0] += 1
        history.append(x * scales[0])
        entry = by_shape.setdefault(x.shape, [])
        entry.append(x)

    return patch


def in_a_default(setting):
    return lambda x, seen=[], setting=setting: seen.append(x * setting)


def advance(held, x):
    held.step += 1
    held.last = x


def through_a_helper(setting):
    return partial(advance, SimpleNamespace(step=0, setting=setting, name=uuid.uuid4().hex))


class Average:
    def __init__(self, momentum):
        self.momentum, self.value = momentum, 0

    def update(self, x):
        self.value = self.value * self.momentum + x


class InAnObject:
    def __init__(self, setting):
        self.average, self.log, self.total = Average(setting), logging.getLogger(), torch.zeros(1)

    def __call__(self, x):
        self.average.update(x)
        self.total.add_(x.sum())
        self._note(x)

    def _note(self, x):
        self.made_late = x.shape[0]


class SetUpByItsNode:
    __slots__ = ("calls", "scale", "scales")

    def __init__(self):
        self.scales, self.calls = [], set()

    def add(self, scale):
        self.scales.append(scale)
        return self

    def clone(self):
        copy = SetUpByItsNode()
        copy.scales = list(self.scales)
        return copy

    def __call__(self, x):
        self.calls.add(len(self.clone().scales))


class WithWeights(torch.nn.Module):
    def __init__(self, setting):
        super().__init__()
        self.weight = torch.full((4, 4), setting)

    def forward(self, x):
        self.weight = self.weight.to(x.device)
        self.last = x


STYLES = [in_variables, in_one_dictionary, in_lists, in_a_default, through_a_helper, InAnObject]
STYLES += [lambda setting: SetUpByItsNode().add(setting), WithWeights]


@pytest.mark.parametrize("make", STYLES)
def test_settings_count_and_running_state_does_not(make):
    used = make(0.25)
    for _ in range(3):
        used(torch.ones(2, 2))
    assert digest(used) == digest(make(0.25)) != digest(make(0.5))


def test_a_setting_that_is_changed_later_is_seen():
    patch = InAnObject(0.25)
    before = digest(patch)
    patch.average.momentum = 0.5
    assert before != digest(patch) == digest(InAnObject(0.5))


def test_state_that_two_patches_share_counts_in_neither():
    def pair():
        state = {"step": 0}

        def count(_):
            state["step"] += 1

        return {"a": state, "b": lambda x: x * state["step"], "c": count}

    used = pair()
    used["c"](None)
    assert digest(used) == digest(pair())


def test_an_adapter_on_every_layer_has_one_strength_and_its_embedding_does_not_count():
    def adapter(weight, image):
        layers = {n: {"weight": weight, "cond": torch.full((1, 4, 8), image)} for n in range(70)}
        return read_patches(layers, RunningState(()))

    one, other = adapter(0.8, 1.0), adapter(0.82, 2.0)
    assert (one.digest, one.strengths, other.strengths) == (other.digest, [0.8], [0.82])


@pytest.mark.parametrize(
    ("name", "shape", "counts"),
    [
        ("projection", (8, 8), True),
        ("scales", (8,), True),
        ("conv_weight", (8, 8, 3, 3), True),
        ("picture", (1, 8, 8, 3), False),
        ("pooled", (1, 8), False),
        ("weight_mask", (8, 8), False),
    ],
)
def test_a_loose_tensor_counts_if_it_is_a_weight(name, shape, counts):
    one, other = (SimpleNamespace(**{name: torch.full(shape, value)}) for value in (1.0, 2.0))
    assert (digest(one) != digest(other)) == counts


def test_a_patch_without_source_still_has_its_attributes_read():
    source = "class Patch:\n def __call__(self): self.count = getattr(self, 'count', 0) + 1"
    exec(source, names := {"__name__": "compiled_pack"})
    used = names["Patch"]()
    used()
    assert digest(used) == digest(names["Patch"]())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float8_e4m3fn])
def test_remembered_digests_follow_a_change_in_place(dtype):
    with torch.inference_mode():
        tensors = [torch.ones(300, 300).to(dtype), torch.ones(7).to(dtype), torch.ones(0)]
        seen = [tensor_digests(tensors)]
        for tensor in tensors[:2]:
            tensor.copy_(torch.full(tensor.shape, 2.0))
            seen.append(tensor_digests(tensors))
    assert len(set(seen)) == 3
    assert seen[-1] == tuple(read_digests([tensor])[0] for tensor in tensors)


def test_a_thousand_tensors_come_from_their_device_together(monkeypatch):
    transfers, usual = [], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda t: transfers.append(t) or usual(t))
    tensors = [torch.full((70, 70), float(n)) for n in range(1000)]
    assert len(set(tensor_digests(tensors))) == 1000
    assert len(transfers) == 2
    tensor_digests(tensors)
    assert len(transfers) == 3
